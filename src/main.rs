use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: keylatch::Allocator = keylatch::Allocator;

fn main() -> ExitCode {
    keylatch::run()
}
