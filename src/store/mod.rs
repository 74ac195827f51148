//! The databases: keys, deadlines, memory accounting and the change journal. Knows no protocol.
//!
//! A key past its deadline is never seen: it is removed when it is looked up, or else by
//! [`Store::expire_some`]. Every change goes through an [`Entry`], an [`Edit`] or a method of
//! [`Db`], which record it in the [`Journal`], so no command can forget to.

mod capture;
mod census;
mod databases;
mod db;
mod edit;
mod entry;
mod event;
mod expiry;
mod field_expiry;
mod index;
mod journal;
mod keyspace;
mod replay;
mod slot_index;
mod slots;
mod snapshot;
#[cfg(test)]
mod tests;
mod upkeep;
mod usage;
mod view;

pub use capture::{Format, Slicer};
pub use databases::{Garbage, Limits, Store};
use databases::{discard, discard_value};
pub use db::{Db, Manner};
pub use edit::Edit;
pub use entry::Entry;
pub use event::{Class, Event};
pub use index::DbIndex;
pub use journal::{Change, Journal};
pub use replay::Recorder;
pub use usage::Counting;
use view::object_size;
pub use view::{Str, View, WrongType};
