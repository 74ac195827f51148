//! The group's time.
//!
//! Deadlines lie on one timeline, which the leader's monotonic clock drives and each entry carries.
//! A follower that applies an entry knows that the timeline has got at least that far, and counts on
//! from there with its own monotonic clock. So a new leader's time may be behind, which stretches a
//! lease, but is never ahead. A wall clock only turns the timeline into Unix times at the edges.

use crate::consensus::Position;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::state::group::Group;
use crate::time::Now;

/// A follower's clock is kept behind the timeline by no more than this, so that it is seldom moved.
const SLACK_MILLIS: i64 = 500;

/// How far the timeline is ahead of the host's clock at least, if it has been at this position.
pub fn skew_at(position: Position, host: &mut dyn Host) -> i64 {
    (position.micros - host.now().micros).div_euclid(1000)
}

/// What the engine's clock would read if this node led.
pub fn group_now(group: &Group, host: &mut dyn Host) -> Now {
    let now = host.now();
    Now {
        micros: now.micros + group.skew_millis * 1000,
        unix_offset: now.unix_offset - group.skew_millis,
    }
}

/// For a follower, in every turn.
pub fn keep_up(engine: &mut Engine, host: &mut dyn Host) {
    let (own, target) = (engine.clock.skew_millis, engine.group().skew_millis);
    let is_near = (target - SLACK_MILLIS..=target).contains(&own);
    set_clock(
        engine,
        host,
        if is_near {
            own
        } else {
            target - SLACK_MILLIS / 2
        },
    );
}

/// Moves the engine's clock, and with it the times that only this node keeps.
pub fn set_clock(engine: &mut Engine, host: &mut dyn Host, skew_millis: i64) {
    let by = skew_millis - std::mem::replace(&mut engine.clock.skew_millis, skew_millis);
    if by != 0 {
        engine.clients.shift_times(by);
        engine.stats.shift_times(by);
        engine.persistence.shift_times(by);
        let ends = engine
            .pause
            .current
            .as_mut()
            .map(|(_, end)| end)
            .into_iter();
        ends.chain(engine.shutdown.as_mut().map(|it| &mut it.deadline))
            .for_each(|end| *end = end.plus_millis(by));
    }
    follow_wall_clock(engine, host);
    engine.store.now = engine.clock.at(host.now());
}

/// On the leader, no effects may be waiting for their entry: they have Unix times in them.
pub fn follow_wall_clock(engine: &mut Engine, host: &mut dyn Host) {
    let offset = host.now().unix_offset - engine.clock.skew_millis;
    (engine.clock.unix_offset, engine.store.now.unix_offset) = (Some(offset), offset);
}
