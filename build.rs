//! Refuses the systems that keylatch does not run on, and builds the program's allocator.

use std::env;
use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let (system, bits) = (
        variable("CARGO_CFG_TARGET_OS"),
        variable("CARGO_CFG_TARGET_POINTER_WIDTH"),
    );
    if matches!(system.as_str(), "linux" | "macos") && bits == "64" {
        build_allocator();
    } else {
        println!(
            "cargo::error=keylatch runs only on 64-bit Linux and macOS, not on {bits}-bit {system}"
        );
    }
}

/// mimalloc with a size class every 8 bytes, not every 16, which is 8 bytes less for many keys.
///
/// `libmimalloc-sys` has no feature for that, and a `CFLAGS` in `.cargo` would not reach an install
/// from git or a registry. So its source is compiled again here, and `main.rs` links this copy
/// first. The library does not, since another program's C code may count on 16 bytes.
fn build_allocator() {
    let include = PathBuf::from(variable("DEP_MIMALLOC_INCLUDE_DIR"));
    cc::Build::new()
        .file(include.with_file_name("src/static.c"))
        .include(&include)
        .define("MI_MAX_ALIGN_SIZE", "8")
        .define("MI_DEBUG", "0")
        .define("MI_BUILD_RELEASE", None)
        .define("NDEBUG", None)
        .flag("-ftls-model=initial-exec")
        .warnings(false)
        .cargo_metadata(false)
        .compile("mimalloc_by_words");
    println!("cargo::rustc-link-search=native={}", variable("OUT_DIR"));
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}
