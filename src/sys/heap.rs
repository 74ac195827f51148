//! What is known and asked of mimalloc, which the program allocates with. In another program, which
//! has an allocator of its own, no block is called sparse and nothing is released.

#![allow(unsafe_code)]

use std::sync::Mutex;

use libmimalloc_sys as mi;

/// The percentage of use up to which a page is worth emptying.
const SPARSE: usize = 90;

/// What a request for `size` bytes takes. Small sizes go by words, and others in four steps to
/// each doubling, as with most allocators. Large blocks take only the pages that they use.
#[inline]
pub fn block_size(size: usize) -> usize {
    let step = 1 << ((size | 32).ilog2() - 2).min(12);
    (size + step - 1) & !(step - 1)
}

pub fn is_mimalloc() -> bool {
    let probe = Box::new(0_u8);
    // SAFETY: it takes any pointer.
    unsafe { mi::mi_is_in_heap_region(std::ptr::from_ref(&*probe).cast()) }
}

/// Whether moving a block would help to empty its page.
#[inline]
pub fn is_sparse(block: &[u8]) -> bool {
    // SAFETY: it takes any pointer, and reads only the counts of the page, which the borrow keeps
    // alive. If another thread is freeing into that page, the answer is merely out of date.
    !block.is_empty()
        && unsafe {
            mi::mi_unsafe_heap_page_is_under_utilized(
                std::ptr::null_mut(),
                block.as_ptr().cast_mut().cast(),
                SPARSE,
            )
        }
}

/// Frees this thread's empty pages, and gives the system what has been free for a while; or all
/// that is free, if it `is_urgent`.
pub fn release(is_urgent: bool) {
    // SAFETY: it has no precondition.
    unsafe { mi::mi_collect(is_urgent) }
}

/// The process's physical memory, which mimalloc asks macOS for. On Linux it only estimates.
#[cfg(target_os = "macos")]
pub fn resident_memory() -> usize {
    let (mut bytes, no) = (0, std::ptr::null_mut());
    // SAFETY: it writes through the pointers that are not null.
    unsafe { mi::mi_process_info(no, no, no, &raw mut bytes, no, no, no, no) };
    bytes
}

/// Held while a thread takes blocks back.
static TAKING_BACK: Mutex<()> = Mutex::new(());

/// Takes back the blocks of this thread's that others have freed. That is slower than freeing them,
/// so `drop_paced` waits meanwhile, or each call would find more than the last.
pub fn take_back() {
    let _guard = TAKING_BACK.lock();
    release(false);
}

/// Drops the parts of a structure that may have millions of blocks, a part at a time.
pub fn drop_paced<T>(parts: Vec<T>) {
    for (index, _part) in parts.into_iter().enumerate() {
        // Only a structure that went to another thread has this many. It may share a core.
        if index % 32 == 31 {
            std::thread::yield_now();
        }
        drop(TAKING_BACK.lock());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_rounded_as_by_mimalloc() {
        for size in 33..16_384 {
            // SAFETY: it takes any size.
            let actual = unsafe { mi::mi_good_size(size) };
            // Unless it is built for words, its smallest sizes go by two.
            assert!(
                [block_size(size), block_size(size).next_multiple_of(16)].contains(&actual),
                "{size}"
            );
        }
    }

    #[test]
    fn another_allocator_s_blocks_are_left_alone() {
        assert!(!is_mimalloc() && !is_sparse("x".repeat(100).as_bytes()));
    }
}
