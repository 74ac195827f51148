//! The values that keys hold, as plain data structures. Nothing here knows of keys.

pub mod array;
mod blob;
mod collection;
pub mod hash;
pub mod hyperloglog;
pub mod list;
mod packed;
mod piece;
pub mod set;
pub mod sorted_set;
pub mod stream;
#[cfg(test)]
mod tests;
mod value;
mod walk;

pub use array::Array;
pub use blob::Blob;
pub use collection::{Collection, Depth, Feature, Repeated};
pub use hash::Hash;
pub use list::List;
pub use packed::{Either, Element, Text};
pub use piece::Piece;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use value::{Value, Variant};
pub use walk::Ticket;
