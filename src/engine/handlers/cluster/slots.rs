//! The commands that assign and move slots, and those about a slot's keys.

use super::arguments::{ClusterError, done, membership, node, ranges, slot};
use crate::cluster::{Flags, ME, Membership, SlotChange, SlotSet};
use crate::commands::{Outcome, Parse, ReplyError, Stop, flush_mode};
use crate::engine::context::Call;
use crate::engine::duties::cluster;
use crate::resp::{Args, Reply};
use crate::text::slot::{SLOTS, slot_of};

#[derive(Debug, thiserror::Error)]
enum SlotError {
    #[error("ERR Invalid slot")]
    Slot,
    #[error("ERR Invalid slot or number of keys")]
    SlotOrCount,
    #[error("ERR DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    HasKeys,
    #[error("ERR Please use SETSLOT only with masters.")]
    OnReplica,
    #[error("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")]
    Action,
    #[error("ERR missing ranges argument")]
    NoRanges,
    #[error("ERR invalid number of ranges")]
    RangeCount,
    #[error("ERR the slot {0} is served by this node")]
    Served(u16),
}

impl ReplyError for SlotError {}

/// `CLUSTER KEYSLOT key`
pub fn key_slot(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?;
    reply.integer(slot_of(args.bytes()?));
    Ok(())
}

/// `CLUSTER COUNTKEYSINSLOT slot`
pub fn count_keys(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?;
    args.clone().integer()?;
    reply.count(
        call.engine
            .store
            .count_in_slot(slot(&mut args).or(Err(SlotError::Slot))?),
    );
    Ok(())
}

/// `CLUSTER GETKEYSINSLOT slot count`
pub fn get_keys(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?;
    let (slot, count) = (args.integer()?, args.integer()?);
    let (true, Ok(count)) = ((0..SLOTS as i64).contains(&slot), usize::try_from(count)) else {
        return Err(SlotError::SlotOrCount.into());
    };
    reply.bulks(
        call.engine
            .store
            .keys_in_slot(slot as u16, count)
            .into_iter(),
    );
    Ok(())
}

fn list(mut args: Args) -> Result<Vec<u16>, ClusterError> {
    (0..args.len()).map(|_| slot(&mut args)).collect()
}

/// `CLUSTER ADDSLOTS slot [slot ...]`
pub fn add(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?.add_slots(list(args)?.into_iter())?;
    clear_regained(call, reply)
}

/// `CLUSTER ADDSLOTSRANGE start-slot end-slot [start-slot end-slot ...]`
pub fn add_ranges(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?.add_slots(ranges(args, "cluster|addslotsrange")?.into_iter().flatten())?;
    clear_regained(call, reply)
}

/// A slot that comes back must not have keys from before it was lost.
fn clear_regained(call: &mut Call, reply: &mut Reply) -> Outcome {
    let membership = membership(call)?;
    let is_back = |&slot: &u16| membership.owner(slot) == Some(ME) || membership.is_importing(slot);
    let regained: SlotSet = membership.lost.iter().copied().filter(is_back).collect();
    cluster::finish_trim(call.engine, |slot| regained.contains(slot));
    done(call, reply)
}

/// `CLUSTER DELSLOTS slot [slot ...]`
pub fn remove(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?.remove_slots(list(args)?.into_iter())?;
    done(call, reply)
}

/// `CLUSTER DELSLOTSRANGE start-slot end-slot [start-slot end-slot ...]`
pub fn remove_ranges(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    membership(call)?.remove_slots(ranges(args, "cluster|delslotsrange")?.into_iter().flatten())?;
    done(call, reply)
}

/// `CLUSTER FLUSHSLOTS`
pub fn give_up_all(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let has_keys = call.db().len() > 0;
    let membership = membership(call)?;
    if has_keys {
        return Err(SlotError::HasKeys.into());
    }
    membership.remove_slots(membership.me().slots.clone().iter())?;
    done(call, reply)
}

/// `CLUSTER SETSLOT slot (IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE)`
pub fn set(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    if call.manner.is_replayed {
        // A primary of keylatch or Valkey sends it. It changes no key, so if it does not fit, that is no reason to sync anew.
        if let Ok(membership) = membership(call)
            && membership.me().is(Flags::REPLICA)
            && let Ok((slot, change)) = read_change(membership, args)
        {
            membership.record_change(slot, change);
        }
        reply.ok();
        return Ok(());
    } else if membership(call)?.me().is(Flags::REPLICA) {
        // The tools tell every node that was a primary when they began, and give up at an error.
        let membership = membership(call)?;
        let is_primary = |owner| membership.node(owner).is(Flags::PRIMARY);
        return match read_change(membership, args) {
            Ok((_, SlotChange::Node(owner))) if is_primary(owner) => done(call, reply),
            _ => Err(SlotError::OnReplica.into()),
        };
    }
    let (slot, change) = read_change(membership(call)?, args)?;
    let has_keys = call.engine.store.count_in_slot(slot) > 0;
    membership(call)?.change_slot(slot, change, has_keys)?;
    cluster::tell_replicas(call.engine, slot, change);
    clear_regained(call, reply)
}

fn read_change(membership: &Membership, mut args: Args) -> Outcome<(u16, SlotChange)> {
    let (slot, action) = (slot(&mut args)?, args.keyword());
    let peer = |id: &[u8]| {
        node(membership, id).map_err(|_| {
            Stop::quoting(
                "ERR I don't know about node {}",
                &[&id[..id.len().min(128)]],
            )
        })
    };
    let change = match (action.as_deref(), args.is_empty()) {
        (Some(b"STABLE"), _) => SlotChange::Stable,
        (Some(b"MIGRATING"), false) => SlotChange::Migrating(peer(args.bytes()?)?),
        (Some(b"IMPORTING"), false) => SlotChange::Importing(peer(args.bytes()?)?),
        (Some(b"NODE"), false) => SlotChange::Node(node(membership, args.bytes()?)?),
        _ => return Err(SlotError::Action.into()),
    };
    // Valkey waits so long for its replicas. Here there is no wait.
    match (args.keyword().as_deref(), args.len()) {
        (None, _) => {}
        (Some(b"TIMEOUT"), 1) => _ = args.amount()?,
        _ => return Err(SlotError::Action.into()),
    }
    Ok((slot, change))
}

/// `CLUSTER FLUSHSLOT slot [SYNC|ASYNC]`
pub fn flush(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if !call.manner.is_replayed {
        membership(call)?;
    }
    let flushed = slot(&mut args)?;
    flush_mode(args)?;
    call.db().empty_slots(|slot| slot == flushed);
    reply.ok();
    Ok(())
}

/// `TRIMSLOTS RANGES numranges startslot endslot [startslot endslot ...]`
pub fn trim(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let served = match call.manner.is_replayed {
        true => SlotSet::default(),
        false => membership(call)?.me().slots.clone(),
    };
    if args.keyword().as_deref() != Some(b"RANGES") {
        return Err(SlotError::NoRanges.into());
    } else if args.integer()?.checked_mul(2) != Some(args.len() as i64) || args.len() > 2 * SLOTS {
        return Err(SlotError::RangeCount.into());
    }
    let mut ranges = ranges(args, "trimslots")?;
    ranges.sort_by_key(|range| *range.start());
    // Ranges that overlap are gone through once.
    let (mut slots, mut next) = (SlotSet::default(), 0);
    for range in ranges {
        (next.max(*range.start())..=*range.end()).for_each(|slot| _ = slots.insert(slot));
        next = next.max(range.end() + 1);
    }
    if let Some(slot) = slots.shared_with(&served).iter().next() {
        return Err(SlotError::Served(slot).into());
    }
    call.db().empty_slots(|slot| slots.contains(slot));
    reply.ok();
    Ok(())
}
