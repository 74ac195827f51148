//! mimalloc, as the program's allocator. The library installs none.
//!
//! The `mimalloc` crate asks for every block as an aligned one, which mimalloc often pads into the
//! next size class. Every block is aligned to a word anyway, so only more than that is asked for;
//! and then in a size whose class has that alignment too.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys as mi;

/// The allocator of the `keylatch` program. A program with extensions needs it to be as fast, and
/// to defragment its memory.
///
/// ```standalone_crate
/// #[global_allocator]
/// static ALLOCATOR: keylatch::Allocator = keylatch::Allocator;
///
/// let server = keylatch::Server::start()?;
/// let info: String = redis::cmd("INFO").query(&mut redis::Client::open(server.url())?)?;
/// assert!(info.contains("mem_allocator:mimalloc"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Allocator;

const WORD: usize = size_of::<usize>();

// SAFETY: each method passes its caller's promises on to the function of mimalloc that does the
// same, and takes the plain one only where that gives the alignment.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: any size is allowed, and a layout's alignment is a power of two.
        unsafe {
            if align <= WORD {
                mi::mi_malloc(size)
            } else {
                mi::mi_malloc_aligned(size.next_multiple_of(align), align)
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: as for `alloc`.
        unsafe {
            if align <= WORD {
                mi::mi_zalloc(size)
            } else {
                mi::mi_zalloc_aligned(size.next_multiple_of(align), align)
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the block came from this allocator.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (block, align) = (block.cast(), layout.align());
        // SAFETY: the block came from this allocator.
        unsafe {
            if align <= WORD {
                mi::mi_realloc(block, size)
            } else {
                mi::mi_realloc_aligned(block, size.next_multiple_of(align), align)
            }
        }
        .cast()
    }
}
