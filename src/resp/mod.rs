//! The Redis protocol: requests in, replies out. Knows no command.

mod args;
mod decode;
mod encode;
mod reply;
mod request;

pub use args::{Args, OwnedArgs};
pub use decode::{Element, decode};
pub use encode::write_command;
pub use reply::{MIN_SHARED, Mark, Protocol, Reply};
pub use request::{Batch, Limits, Parser, ProtocolError, parse_ahead};
