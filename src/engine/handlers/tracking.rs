//! `CLIENT TRACKING` and its companions.

use std::collections::BTreeSet;
use std::ops::Bound;

use crate::commands::{Error, Outcome, Parse, ReplyError, Stop};
use crate::engine::context::Call;
use crate::engine::state::queues::Key;
use crate::engine::state::tracking::{Mode, Tracker};
use crate::resp::{Args, Reply};

#[derive(Debug, thiserror::Error)]
enum TrackingError {
    #[error("ERR A client can only redirect to a single other client")]
    TwoRedirects,
    #[error("ERR The client ID you want redirect to does not exist")]
    NoSuchTarget,
    #[error("ERR PREFIX option requires BCAST mode to be enabled")]
    PrefixWithoutBroadcast,
    #[error(
        "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode."
    )]
    SwitchingBroadcast,
    #[error("ERR OPTIN and OPTOUT are not compatible with BCAST")]
    OptingWithBroadcast,
    #[error("ERR You can't specify both OPTIN mode and OPTOUT mode")]
    InAndOut,
    #[error(
        "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode."
    )]
    SwitchingOpting,
    #[error(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
    )]
    NotTracking,
    #[error("ERR CLIENT CACHING {0} is only valid when tracking is enabled in {1} mode.")]
    WrongMode(&'static str, &'static str),
}

impl ReplyError for TrackingError {}

/// `CLIENT TRACKING ON|OFF [REDIRECT id] [PREFIX prefix ...] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]`
pub fn tracking(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (switch, mut new, mut prefixes) = (args.keyword(), Tracker::default(), Vec::new());
    let (mut broadcast, mut opt_in, mut opt_out) = (false, false, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REDIRECT" if new.redirect.is_some() => return Err(TrackingError::TwoRedirects.into()),
            b"REDIRECT" => {
                new.redirect = Some(
                    call.engine
                        .clients
                        .find(args.integer()?)
                        .ok_or(TrackingError::NoSuchTarget)?,
                )
            }
            b"PREFIX" => prefixes.push(args.bytes()?),
            b"BCAST" => broadcast = true,
            b"OPTIN" => opt_in = true,
            b"OPTOUT" => opt_out = true,
            b"NOLOOP" => new.skips_own_writes = true,
            _ => return Err(Error::Syntax.into()),
        }
    }
    let tracking = &mut call.engine.tracking;
    match switch.as_deref() {
        Some(b"OFF") => tracking.forget(call.id, &mut call.engine.store),
        Some(b"ON") if !broadcast && !prefixes.is_empty() => {
            return Err(TrackingError::PrefixWithoutBroadcast.into());
        }
        Some(b"ON") => {
            let old = tracking.get(call.id);
            new.mode = choose_mode(old.map(|old| old.mode), broadcast, opt_in, opt_out)?;
            new.prefixes = old.map(|old| old.prefixes.clone()).unwrap_or_default();
            check_prefixes(&new.prefixes, &prefixes)?;
            if broadcast && prefixes.is_empty() {
                prefixes.push(b"");
            }
            for prefix in prefixes {
                new.prefixes.insert(prefix.into());
                tracking
                    .broadcasts
                    .entry(prefix.into())
                    .or_default()
                    .clients
                    .insert(call.id);
            }
            tracking.trackers.insert(call.id, new);
        }
        _ => return Err(Error::Syntax.into()),
    }
    reply.ok();
    Ok(())
}

fn choose_mode(
    old: Option<Mode>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
) -> Result<Mode, TrackingError> {
    match (broadcast, opt_in, opt_out) {
        _ if old.is_some_and(|old| (old == Mode::Broadcast) != broadcast) => {
            Err(TrackingError::SwitchingBroadcast)
        }
        (true, false, false) => Ok(Mode::Broadcast),
        (true, ..) => Err(TrackingError::OptingWithBroadcast),
        (_, true, true) => Err(TrackingError::InAndOut),
        (_, true, _) if old != Some(Mode::OptOut) => Ok(Mode::OptIn),
        (_, _, true) if old != Some(Mode::OptIn) => Ok(Mode::OptOut),
        (_, false, false) => Ok(Mode::Reads),
        _ => Err(TrackingError::SwitchingOpting),
    }
}

/// No prefix of a client may begin with another, or it would hear of some keys twice.
fn check_prefixes(existing: &BTreeSet<Key>, added: &[&[u8]]) -> Outcome {
    // In sorted order, a string that overlaps any other overlaps one of its neighbours.
    let overlapping = |set: &BTreeSet<Key>, prefix: &[u8]| {
        let before = set
            .range::<[u8], _>((Bound::Unbounded, Bound::Included(prefix)))
            .next_back();
        let after = set
            .range::<[u8], _>((Bound::Excluded(prefix), Bound::Unbounded))
            .next();
        before
            .filter(|other| prefix.starts_with(other))
            .or(after.filter(|other| other.starts_with(prefix)))
            .cloned()
    };
    let refuse = |which, prefix: &[u8], other: &[u8]| {
        let template = format!(
            "ERR Prefix '{{}}' overlaps with {which} prefix '{{}}'. Prefixes for a single client must not overlap."
        );
        Err(Stop::quoting(&template, &[prefix, other]))
    };
    let mut earlier = BTreeSet::new();
    for &prefix in added {
        if let Some(other) = overlapping(existing, prefix) {
            return refuse("an existing", prefix, &other);
        } else if let Some(other) = overlapping(&earlier, prefix) {
            return refuse("another provided", &other, prefix);
        }
        earlier.insert(prefix.into());
    }
    Ok(())
}

/// `CLIENT CACHING YES|NO`
pub fn caching(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let tracker = call
        .engine
        .tracking
        .trackers
        .get_mut(&call.id)
        .ok_or(TrackingError::NotTracking)?;
    match (args.keyword().as_deref(), tracker.mode) {
        (Some(b"YES"), Mode::OptIn) | (Some(b"NO"), Mode::OptOut) => tracker.has_opted = true,
        (Some(b"YES"), _) => return Err(TrackingError::WrongMode("YES", "OPTIN").into()),
        (Some(b"NO"), _) => return Err(TrackingError::WrongMode("NO", "OPTOUT").into()),
        _ => return Err(Error::Syntax.into()),
    }
    reply.ok();
    Ok(())
}

/// `CLIENT GETREDIR`
pub fn getredir(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.integer(call.engine.tracking.redirection(call.id));
    Ok(())
}

/// `CLIENT TRACKINGINFO`
pub fn trackinginfo(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (found, none) = (call.engine.tracking.get(call.id), Tracker::default());
    let tracker = found.unwrap_or(&none);
    let flags = [
        (if found.is_some() { "on" } else { "off" }, true),
        ("bcast", tracker.mode == Mode::Broadcast),
        ("optin", tracker.mode == Mode::OptIn),
        (
            "caching-yes",
            tracker.mode == Mode::OptIn && tracker.has_opted,
        ),
        ("optout", tracker.mode == Mode::OptOut),
        (
            "caching-no",
            tracker.mode == Mode::OptOut && tracker.has_opted,
        ),
        ("noloop", tracker.skips_own_writes),
        ("broken_redirect", tracker.is_redirect_broken),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    reply.map(3);
    reply.field("flags").set(flags.clone().count());
    flags.for_each(|(name, _)| reply.bulk(name));
    reply
        .field("redirect")
        .integer(call.engine.tracking.redirection(call.id));
    reply.field("prefixes").bulks(tracker.prefixes.iter());
    Ok(())
}
