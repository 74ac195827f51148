//! `keylatch lock`: runs a command while it holds a lock.
//!
//! There are three processes. The *wrapper* talks to the server. Its child, the *guard*, starts the
//! command, and ends it unless the wrapper reports a renewal in time. The guard never touches the
//! network or the terminal, so neither a stalled server nor a stopped or killed wrapper delays it.
//!
//! The command stays in the wrapper's process group, as under `flock`. So the terminal, job control
//! and pipelines work with no help from us.

mod channel;
mod guard;
mod holder;
mod lease;
mod wrapper;

pub use holder::Request;
pub use wrapper::run;
