//! Appending each turn's writes to the AOF before their replies leave.
//!
//! If the write fails, those replies become errors, and writes are refused until it can be repeated.
//! If a sync fails, the system may have dropped any unsynced page, so only a rewrite mends that.

use std::io;

use crate::config::Fsync;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::dispatch::wake;
use crate::engine::reactions::derived;
use crate::engine::state::aof::Unlogged;
use crate::engine::state::client::Activity;
use crate::engine::state::job::Purpose;
use crate::files::{AppendLog, LoadError, Prepared, SnapshotFile, Task};
use crate::time::Instant;

/// Feeds the AOF exactly while it has a file to append to.
pub fn update_feed(engine: &mut Engine) {
    engine.propagation.log.is_on = engine
        .persistence
        .logging
        .log
        .as_ref()
        .is_some_and(AppendLog::is_appending);
    engine.propagation.log.forget_selection();
    engine.persistence.logging.stamped = None;
    derived::refresh(engine);
}

/// Follows `CONFIG SET appendonly`.
pub fn set_logging(engine: &mut Engine, is_on: bool) -> Result<(), LoadError> {
    if engine.persistence.is_loading() {
        return Err(LoadError::Io(
            engine.config.dir.clone(),
            io::Error::other("the data is still being loaded"),
        ));
    } else if is_on {
        engine.persistence.logging.open(&engine.config)?;
        engine.persistence.rewrites.is_due = true;
        engine.persistence.rewrites.retry_at = Instant::default();
    } else {
        engine.propagation.end_unit();
        sync_now(engine);
        engine.persistence.rewrites.is_due = false;
        stop_appending(engine);
    }
    Ok(())
}

/// The data has been replaced by other than commands, so the AOF must begin anew.
pub fn restart_log(engine: &mut Engine) {
    sync_now(engine);
    engine
        .persistence
        .logging
        .log
        .iter_mut()
        .for_each(AppendLog::suspend);
    engine.persistence.rewrites.is_due = true;
    engine.propagation.log.take_pending();
    update_feed(engine);
}

fn stop_appending(engine: &mut Engine) {
    let is_rewriting = engine.persistence.is_doing(Purpose::Rewrite);
    let logging = &mut engine.persistence.logging;
    logging.log.iter_mut().for_each(AppendLog::suspend);
    logging.log.take_if(|_| !is_rewriting);
    (logging.write_error, logging.sync_error) = (None, None);
    engine.propagation.log.take_pending();
    update_feed(engine);
}

/// Writes what is pending, and lets the replies to it go. The host calls it before it sends any.
pub fn commit(engine: &mut Engine) {
    let logging = &engine.persistence.logging;
    if engine.propagation.log.pending().is_empty() && logging.unlogged.is_empty() {
        return;
    }
    let is_excused = engine.config.no_appendfsync_on_rewrite && engine.persistence.job.is_some();
    if logging.write_error.is_none()
        && append(engine).is_ok()
        && engine.config.appendfsync == Fsync::Always
        && !is_excused
    {
        sync_now(engine);
    }

    let Engine {
        persistence,
        propagation,
        clients,
        locks,
        ..
    } = engine;
    let mut refused = Vec::new();
    let error = persistence.logging.refusal();
    let settled = propagation.log.taken() + propagation.log.pending().len() as u64;
    let mut unlogged = std::mem::take(&mut persistence.logging.unlogged);
    // The latest first, so that replacing a reply does not move the others.
    unlogged.reverse();
    unlogged.retain(
        |&Unlogged {
             client: id,
             offset,
             place,
             ref tokens,
         }| {
            let Some(client) = clients.get_any(id) else {
                return false;
            };
            // In the middle of a long script, its own writes and replies are not ready.
            if offset > settled || (error.is_some() && client.activity == Activity::Running) {
                return true;
            }
            client
                .delivery
                .held_from
                .take_if(|_| client.log_offset <= settled);
            if error.is_some() && !tokens.is_empty() {
                refused.push(tokens.clone());
            }
            match (&error, place) {
                (None, _) => {}
                (Some(error), Some(place)) => {
                    client.output.replace(place, |output| output.error(error))
                }
                (Some(_), None) => {
                    client.close();
                    client.discard_output();
                }
            }
            clients.touch(id);
            false
        },
    );
    unlogged.reverse();
    persistence.logging.unlogged = unlogged;
    if !refused.is_empty() {
        locks.give_back_all(&refused);
    }
}

fn append(engine: &mut Engine) -> io::Result<()> {
    let (logging, feed) = (&mut engine.persistence.logging, &mut engine.propagation.log);
    let result = logging.log.as_mut().map_or(Ok(()), |log| {
        if engine.config.aof_timestamp_enabled && !feed.pending().is_empty() {
            let second = engine.store.now.unix_millis() / 1000;
            if logging.stamped != Some(second) {
                log.append(
                    &engine.persistence.disk,
                    format!("#TS:{second}\r\n").as_bytes(),
                )?;
                logging.stamped = Some(second);
            }
        }
        log.append(&engine.persistence.disk, feed.pending())
    });
    let was_failing = match &result {
        Ok(()) => {
            feed.take_pending();
            logging
                .write_error
                .take()
                .inspect(|_| tracing::warn!("The AOF can be written again"))
        }
        Err(error) => logging.write_error.replace(error.to_string()),
    };
    if let (Err(error), None) = (&result, &was_failing) {
        tracing::warn!(
            "Cannot write to the AOF, so writes are refused until it works again: {error}"
        );
    }
    if result.is_err() && !logging.log.as_ref().is_some_and(AppendLog::is_appending) {
        logging.sync_error = logging.write_error.clone();
    }
    if result.is_err() || was_failing.is_some() {
        derived::refresh(engine);
    }
    result
}

/// Returns whether all that has been fed to the AOF is on disk.
pub fn sync_now(engine: &mut Engine) -> bool {
    if let Some((task, offset)) = engine.persistence.logging.syncing.take()
        && let Some(result) = task.result(true)
    {
        note_sync(engine, result, offset);
    }
    if append(engine).is_ok()
        && let Some(log) = &mut engine.persistence.logging.log
    {
        let result = log.syncer()(&engine.persistence.disk);
        note_sync(engine, result, engine.propagation.log.taken());
    }
    engine.persistence.logging.error().is_none()
}

fn note_sync(engine: &mut Engine, result: io::Result<()>, offset: u64) {
    let logging = &mut engine.persistence.logging;
    match result {
        Ok(()) => logging.synced = offset,
        Err(error) => {
            tracing::warn!(
                "Cannot sync the AOF, so writes are refused until it has been rewritten: {error}"
            );
            (logging.sync_error, logging.is_mending) = (Some(error.to_string()), false);
            derived::refresh(engine);
        }
    }
    engine.waiters.note_acknowledgement();
}

/// Syncs in the background, and repeats a write that has failed.
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let (logging, now) = (&mut engine.persistence.logging, engine.store.now.instant());
    if logging.log.is_none() {
        return;
    } else if let Some((task, offset)) = &logging.syncing
        && let (Some(result), offset) = (task.result(false), *offset)
    {
        logging.syncing = None;
        note_sync(engine, result, offset);
    } else if logging.write_error.is_some() && now >= logging.retry_at {
        logging.retry_at = now.plus_millis(100);
        let _ = append(engine);
    }
    commit(engine);

    let Engine {
        persistence,
        config,
        waiters,
        propagation,
        ..
    } = engine;
    let (logging, written) = (&mut persistence.logging, propagation.log.taken());
    let is_excused = config.no_appendfsync_on_rewrite && persistence.job.is_some();
    let is_due = (config.appendfsync != Fsync::No && now >= logging.sync_at && !is_excused)
        || waiters.awaits_acknowledgement();
    if is_due
        && logging.synced < written
        && logging.syncing.is_none()
        && logging.error().is_none()
        && let Some(log) = &mut logging.log
    {
        logging.syncing = Some((persistence.disk.spawn(log.syncer()), written));
        logging.sync_at = now.plus_millis(1000);
    }
    wake::serve_acknowledged(engine, host);
}

pub fn prepare_rewrite(engine: &mut Engine) -> io::Result<Task<Prepared>> {
    let log = engine
        .persistence
        .logging
        .open(&engine.config)
        .map_err(io::Error::other)?;
    let task = log.prepare(&engine.persistence.disk);
    update_feed(engine);
    Ok(task)
}

/// Moves appending to the new increment. A snapshot must begin before any other write.
pub fn switch(
    engine: &mut Engine,
    prepared: Prepared,
    is_commands: bool,
) -> io::Result<Option<SnapshotFile>> {
    let written = append(engine);
    let logging = &mut engine.persistence.logging;
    let log = logging.log.as_mut().ok_or(io::ErrorKind::NotFound)?;
    if !log.is_appending() {
        // What is pending has no file to go to, and is in the snapshot too.
        engine.propagation.log.take_pending();
        logging.write_error = None;
    } else if let Err(error) = written {
        log.pass_over(prepared);
        return Err(error);
    }
    let file = log.switch(&engine.persistence.disk, prepared, is_commands);
    logging.is_mending = true;
    if !engine.config.appendonly {
        log.suspend();
    }
    update_feed(engine);
    Ok(file)
}

pub fn complete_rewrite(engine: &mut Engine, base_size: Option<u64>) {
    let logging = &mut engine.persistence.logging;
    logging
        .log
        .iter_mut()
        .for_each(|log| log.complete(&engine.persistence.disk, base_size));
    logging
        .sync_error
        .take_if(|_| logging.is_mending && base_size.is_some());
    engine.waiters.note_acknowledgement();
    if !engine.config.appendonly {
        stop_appending(engine);
    }
}
