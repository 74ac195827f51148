//! Hands libFuzzer's inputs to the target that `FUZZ_TARGET` names. With `FUZZ_SEEDS`, it only
//! writes that target's seeds into that folder. `fuzz/run` builds and starts it.

#![no_main]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::LazyLock;
use std::{env, fs, path::Path, process};

use keylatch::fuzz::{TARGETS, Target};

/// No input of a few kilobytes has a use for more at once.
const MAX_ALLOCATION: usize = 256 << 20;

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| {
        let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
        eprintln!("The targets are: {}", names.join(" "));
        process::exit(2)
    })
});

libfuzzer_sys::fuzz_target!(init: start(), |input: &[u8]| (TARGET.run)(input));

fn start() {
    let target = *TARGET;
    if let Some(folder) = env::var_os("FUZZ_SEEDS") {
        fs::create_dir_all(&folder).unwrap();
        for (number, seed) in (target.seeds)().iter().enumerate() {
            fs::write(Path::new(&folder).join(format!("seed-{number}")), seed).unwrap();
        }
        process::exit(0);
    }
}

/// Refuses a huge allocation, which aborts. libFuzzer's own limit misses memory that is never touched.
struct Limited;

#[global_allocator]
static ALLOCATOR: Limited = Limited;

// SAFETY: every block comes from `System` and goes back to it, and null is a valid answer.
unsafe impl GlobalAlloc for Limited {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > MAX_ALLOCATION {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(block, layout) }
    }
}
