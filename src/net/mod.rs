//! The reactor: one thread that waits for sockets and deadlines, and feeds the engine.
//!
//! ```text
//! poll -> accept -> read and run each ready client -> timers, cron -> flush -> poll
//! ```
//!
//! Replies are written just before the loop sleeps, so a client gets one write per turn however
//! many commands it sent. Nothing here knows a command.

mod acceptor;
mod bus;
mod bus_link;
mod connection;
mod dial;
mod error;
mod group;
mod handshakes;
mod host;
mod link;
mod listener;
mod members;
mod metrics;
mod parcel;
mod reactor;
mod relays;
mod remote;
mod route;
mod sockets;
mod stream;
mod sweeper;
mod tls;
mod transfer;
mod workers;

pub use error::NetError;
pub use reactor::Reactor;
pub use remote::Remote;
pub use sockets::ConfigHook;
pub use tls::client_of_program;
#[cfg(any(test, feature = "fuzz"))]
pub use tls::read_anything;
