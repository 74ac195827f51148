//! Commands, filters and hooks of your own, in safe Rust. `docs/extensions.md` is the guide.
//!
//! Describe an [`Extension`], and give it to a [`Builder`](crate::Builder):
//!
//! ```
//! use keylatch::extension::{Command, Extension, Flag};
//!
//! let twice = Command::new("TWICE", 2).flag(Flag::Write).keys(1, 1, 1);
//! let extension = Extension::new("counters", ()).command(twice, |_, server, request| {
//!     server.call(&[b"INCR", request.arg(1)?])?;
//!     server.call(&[b"INCR", request.arg(1)?])
//! });
//!
//! let server = keylatch::Builder::new().extension(extension).start()?;
//! let mut client = redis::Client::open(server.url())?;
//! assert_eq!(redis::cmd("TWICE").arg("n").query::<i64>(&mut client)?, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! In the other examples, `ask` sends a line to such a server, and returns the reply as text:
//! `:2` is an integer, and `"two"` a string.

mod command;
mod context;
mod definition;
mod events;
mod hooks;
mod parts;
mod request;
mod value;

pub use command::{Command, Flag};
pub use context::{Context, Info};
pub use definition::Extension;
pub use events::{ClientEvent, KeyEvent, LockEvent, Role};
pub use request::{Request, Verdict};
pub use value::{Error, Value};

pub(crate) use context::Calls;
pub(crate) use parts::{Notice, Parts, Topic};
