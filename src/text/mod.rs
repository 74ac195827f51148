//! Redis's dialects of text: numbers, glob patterns and quoted words. Nothing here assumes UTF-8.

pub mod double;
pub mod extended;
pub mod glob;
pub mod number;
pub mod regex;
pub mod slot;
pub mod words;

use std::cell::Cell;

/// XXH3-64, as `DIGEST` gives it.
#[inline]
pub fn digest(text: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(text)
}

thread_local! {
    /// Each server has a thread of its own, so this is one server's setting.
    static HIDES_USER_DATA: Cell<bool> = const { Cell::new(false) };
}

/// Sets whether a [`Quoted`] that this thread formats keeps its bytes to itself.
pub fn hide_user_data(hides: bool) {
    HIDES_USER_DATA.set(hides);
}

/// A user's bytes as they go into the log: in quotes, escaped, and cut short if they are many.
pub struct Quoted<'a>(pub &'a [u8]);

impl std::fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if HIDES_USER_DATA.get() {
            return out.write_str("*redacted*");
        }
        let (shown, rest) = self.0.split_at(self.0.len().min(200));
        write!(
            out,
            "\"{}\"{}",
            shown.escape_ascii(),
            if rest.is_empty() { "" } else { "..." }
        )
    }
}
