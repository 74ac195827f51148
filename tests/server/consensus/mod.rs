//! A consensus group, as its clients and its operator see it.

mod clients;
#[cfg(target_os = "linux")]
mod faults;
#[cfg(target_os = "linux")]
mod history;
mod operating;
#[cfg(target_os = "linux")]
mod proxy;

use std::io::Write;

use keylatch::testing::process::{Server, wait_until};
use keylatch::testing::wire;

/// On a busy machine, a quick timeout would bring elections that no test has asked for.
const CALM: &[&str] = &["--consensus-timeout", "2000"];

/// The reply to a command that may be sent twice, once there is a leader.
fn ask(node: &Server, line: &str) -> String {
    let mut reply = None;
    wait_until("a leader answers", || {
        let mut client = node.connect();
        let _ = client.stream.write_all(&wire::encode(&wire::words(line)));
        reply = client.try_receive().ok().flatten().map(|it| it.to_string());
        reply
            .as_ref()
            .is_some_and(|it| !it.starts_with("(error) MASTERDOWN"))
    });
    reply.unwrap()
}
