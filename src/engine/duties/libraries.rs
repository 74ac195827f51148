//! Loading a function library, which runs its body.

use crate::commands::Outcome;
use crate::engine::context::Host;
use crate::lua::{self, Functions};
use crate::resp::{Args, Reply};

/// How long the body of a library may run.
const LOAD_MICROS: i64 = 500_000;

/// What the body of a library sees of the server: only a clock.
struct Loader<'a> {
    host: &'a mut dyn Host,
    until: i64,
}

impl lua::Host for Loader<'_> {
    fn call(&mut self, _: Args, reply: &mut Reply) {
        reply.error("ERR redis.call can only be called inside a script invocation");
    }

    fn is_permitted(&mut self, _: Args) -> Option<bool> {
        Some(false)
    }

    fn must_stop(&mut self) -> bool {
        self.host.now().micros > self.until
    }
}

/// Returns the library's name.
pub fn load_library(
    functions: &mut Functions,
    code: &[u8],
    replaces: bool,
    host: &mut dyn Host,
) -> Outcome<Vec<u8>> {
    let until = host.now().micros + LOAD_MICROS;
    Ok(functions.load(code, replaces, &mut Loader { host, until })?)
}
