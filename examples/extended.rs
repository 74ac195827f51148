//! The whole `keylatch` program, with one command, one filter and one hook of its own.
//!
//! ```console
//! $ cargo run --example extended -- --port 7000 &
//! $ redis-cli -p 7000 RATE.LIMIT user:1 100 60000
//! (integer) 1
//! $ redis-cli -p 7000 INFO guard
//! ```

use std::process::ExitCode;

use keylatch::extension::{
    Command, Context, Error, Extension, Flag, LockEvent, Request, Value, Verdict,
};

#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: keylatch::Allocator = keylatch::Allocator;

/// It starts anew with the server. What must last belongs in keys.
#[derive(Default)]
pub struct Guard {
    expired_leases: u64,
}

/// `RATE.LIMIT key limit window-ms` allows `limit` calls in a window, which the first one opens.
fn rate_limit(_: &mut Guard, server: &mut Context, request: &Request) -> Result<Value, Error> {
    // An error takes back no write, so everything is checked first.
    let (key, limit, window) = (request.arg(1)?, request.integer(2)?, request.integer(3)?);
    if limit < 0 || window <= 0 {
        return Err(Error::new(
            "the limit must be 0 or more, and the window 1 or more",
        ));
    }
    let used = match server.call(&[b"GET", key])? {
        Value::Null => None,
        count => Some(count.integer()?),
    };
    // The AOF and the replicas get these writes, so they need not know RATE.LIMIT.
    match used {
        _ if used.unwrap_or(0) >= limit => return Ok(Value::Integer(0)),
        None => server.call(&[b"SET", key, b"1", b"PX", request.arg(3)?])?,
        Some(_) => server.call(&[b"INCR", key])?,
    };
    Ok(Value::Integer(1))
}

fn refuse_keys(_: &mut Guard, request: &Request) -> Verdict {
    match request.command() {
        Some("keys") => Verdict::Refuse(Error::new("ERR KEYS is refused here: use SCAN")),
        _ => Verdict::Pass,
    }
}

fn count_expired(guard: &mut Guard, _: &mut Context, event: LockEvent) -> Result<(), Error> {
    if let LockEvent::Expired { .. } = event {
        guard.expired_leases += 1;
    }
    Ok(())
}

/// A test calls `start` on this, where `main` calls `run`.
pub fn server() -> keylatch::Builder {
    let command = Command::new("RATE.LIMIT", 4)
        .flag(Flag::Write)
        .flag(Flag::Fast)
        .keys(1, 1, 1)
        .summary("Counts a call, and tells whether it is within the limit.");
    let guard = Extension::new("guard", Guard::default())
        .command(command, rate_limit)
        .filter(refuse_keys)
        .on_lock(count_expired)
        .info(|guard, info| info.field("expired_leases", guard.expired_leases));
    keylatch::Builder::new().extension(guard)
}

fn main() -> ExitCode {
    server().run()
}
