//! The limit on calls that nest through C, which LuaJIT lacks.
//!
//! A call is known by its address on the thread's stack, which grows downwards. One that has ended,
//! by returning, failing or yielding, is dropped when another is made at its depth or above. So
//! nothing has to be undone on the way out.

use arrayvec::ArrayVec;

/// Lua 5.1's limit.
const MAX_CALLS: usize = 200;
/// `string.gsub` takes 9 KB a call. This leaves half of a 2 MB stack to the innermost function.
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Nesting(ArrayVec<usize, MAX_CALLS>);

impl Nesting {
    /// Notes a call at the present depth, unless that is too deep.
    #[inline]
    pub fn try_enter(&mut self) -> bool {
        let marker = 0u8;
        let here = std::hint::black_box(&raw const marker).addr();
        while self.0.last().is_some_and(|&call| call <= here) {
            self.0.pop();
        }
        let used = self.0.first().map_or(0, |outermost| outermost - here);
        used < MAX_BYTES && self.0.try_push(here).is_ok()
    }

    #[inline]
    pub fn reset(&mut self) {
        self.0.clear();
    }
}
