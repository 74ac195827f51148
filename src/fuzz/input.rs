//! How targets take an input apart.

/// A request's name and arguments.
pub type Words = Vec<Vec<u8>>;

/// What comes before the first `separator`, and what comes after it, if anything.
pub fn split_once<'a>(input: &'a [u8], separator: &[u8]) -> (&'a [u8], &'a [u8]) {
    memchr::memmem::find(input, separator).map_or((input, &[]), |at| {
        (&input[..at], &input[at + separator.len()..])
    })
}
