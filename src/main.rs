use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: keylatch::Allocator = keylatch::Allocator;

// SAFETY: it declares nothing. It links the mimalloc of `build.rs` ahead of the stock one, which
// has the same functions.
#[allow(unsafe_code)]
#[link(
    name = "mimalloc_by_words",
    kind = "static",
    modifiers = "+whole-archive"
)]
unsafe extern "C" {}

fn main() -> ExitCode {
    keylatch::run()
}

#[test]
fn a_block_of_56_bytes_takes_no_more() {
    let blocks: Vec<_> = (0..1000).map(|_| Box::new([0_u8; 56])).collect();
    let distance =
        |pair: &[Box<[u8; 56]>]| pair[0].as_ptr().addr().abs_diff(pair[1].as_ptr().addr());
    assert_eq!(blocks.windows(2).map(distance).min(), Some(56));
}
