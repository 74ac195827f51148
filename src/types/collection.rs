//! What every kind of collection can tell of itself.

/// The most recent thing about a value that a file must be able to hold, from oldest to newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Plain,
    Stream,
    FieldDeadlines,
    /// A stream that has been used with idempotent IDs, or set up for them.
    Idempotence,
    /// A stream with entries that are pending for no consumer.
    ReleasedEntries,
    Array,
}

/// What the store asks of every type but strings.
pub trait Collection: Clone + Default {
    /// Bytes that it points to. Takes constant time.
    fn heap_size(&self) -> usize;
    /// Whether its key should be deleted, which for all but streams is when it is empty.
    fn is_spent(&self) -> bool;
    /// Redis's name for the nearest of its own encodings.
    fn encoding(&self) -> &'static str;
    /// Takes constant time.
    #[inline]
    fn feature(&self) -> Feature {
        Feature::Plain
    }
    /// Its elements' one allocation, if it is small enough to have only one.
    fn small_block(&self) -> Option<&[u8]> {
        None
    }
}

/// A builder was given the same member twice. It may find that out later, up to when it finishes.
#[derive(Debug)]
pub struct Repeated;
