//! Agreement among the members of a group, by the openraft library on a thread of its own.
//!
//! The engine gives this thread [`Order`]s and hears [`News`]: append this, these are committed, my
//! role has changed. To this module an entry is only bytes. `docs/consensus.md` is the user's side.

#![cfg_attr(not(feature = "consensus"), allow(dead_code))]

#[cfg(not(feature = "consensus"))]
mod absent;
mod messages;
#[cfg(feature = "consensus")]
mod raft;
mod setup;

#[cfg(not(feature = "consensus"))]
pub use absent::Member;
pub use messages::{Change, Committed, Entry, News, Order, Position, Restored, Status};
#[cfg(feature = "consensus")]
pub use raft::Member;
#[cfg(all(feature = "consensus", any(test, feature = "fuzz")))]
pub use raft::decode_anything;
pub use setup::{Duplex, LINK_VERSION, REFUSED, Setup, snapshot_path};
