//! A small blocking client, for `keylatch lock`, `locks` and `ping`.

mod connection;
mod escape;
mod session;
mod topology;
mod url;

pub use connection::{Error, Value};
pub use escape::{Json, Printable};
pub use session::{Client, Tls};
pub use url::{Address, DEFAULT_URL, Url};
