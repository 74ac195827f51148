//! What every kind of collection can tell of itself.

use super::walk::Ticket;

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

/// How far into a collection to prefetch. The far step reads what the near one has loaded.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Near,
    Far,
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
    /// Starts loading the place of a member, if it is large.
    fn prefetch_member(&self, _name: &[u8], _depth: Depth) {}
    /// Whether it is in a form that can be walked a part at a time.
    fn has_parts(&self) -> bool;
    /// Begins such a walk, in constant time or nearly. It must have none already.
    fn begin_walk(&mut self, ticket: Ticket);
    /// That of its walk, until the walk has ended.
    fn ticket(&self) -> Option<Ticket>;
}

/// A builder was given the same member twice. It may find that out later, up to when it finishes.
#[derive(Debug)]
pub struct Repeated;
