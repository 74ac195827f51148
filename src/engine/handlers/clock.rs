//! `CLOCK.ADVANCE`, for tests.

use super::row::row;
use crate::commands::{Family, Outcome, Parse};
use crate::engine::context::{Call, Handler};
use crate::engine::duties::timers::{self, ClockError};
use crate::resp::{Args, Reply};

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[row(
        "clock.advance",
        2,
        "admin noscript loading stale no_multi lone_server",
        clock_advance,
    )
    .doc(
        "milliseconds",
        "Moves the server's time forward. It needs `test-clock yes`.",
    )],
};

/// `CLOCK.ADVANCE milliseconds`
fn clock_advance(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !call.engine.config.test_clock {
        return Err(ClockError::NotEnabled.into());
    }
    timers::advance(call.engine, call.host, args.integer()?)?;
    call.client_mut().active_at = call.engine.store.now.instant();
    reply.ok();
    Ok(())
}
