//! The `ask` of the examples in the docs of extensions.

use super::process::Connection;
use crate::builder::Builder;
use crate::extension::Extension;

/// Starts a server, which lasts as long as the result. That sends a line, and returns the reply.
pub fn serve<S>(extension: Extension<S>) -> impl FnMut(&str) -> String {
    let server = Builder::new().extension(extension).start().unwrap();
    let mut client = Connection::to(server.address()).unwrap();
    move |line| {
        let _kept = &server;
        client.call(line)
    }
}
