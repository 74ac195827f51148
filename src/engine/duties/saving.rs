//! Writing a snapshot to a file: as a save, as the base of a rewritten AOF, or to replace a group's
//! Raft log. One runs at a time.

use std::io;
use std::path::PathBuf;

use super::{aof, command_image, image, snapshot};
use crate::engine::Engine;
use crate::engine::context::{Host, SLICE_MICROS};
use crate::engine::reactions::derived;
use crate::engine::state::job::{Image, Job, Purpose, Stage};
use crate::files::SnapshotFile;
use crate::time::Now;

/// How long after a failure a save or a rewrite is tried again.
const RETRY_MILLIS: i64 = 5000;

fn start(engine: &mut Engine, purpose: Purpose, stage: Stage) {
    engine.persistence.job = Some(Job {
        purpose,
        started_at: engine.store.now.instant(),
        changes: engine.store.changes,
        offset: engine.propagation.replicas.offset(),
        stage,
    });
}

/// Whether the data is up to date and all committed, as it always is outside a group.
pub fn is_settled(engine: &Engine) -> bool {
    (engine.group.as_ref()).is_none_or(|it| {
        it.is_worth_saving() && it.has_committed(engine.propagation.replicas.offset())
    })
}

/// The store's time is that of the snapshot, and becomes `now` again.
pub fn start_compaction(engine: &mut Engine, path: PathBuf, now: Now) {
    let temporary = path.with_added_extension("temp");
    let file = SnapshotFile::create(&engine.persistence.disk, temporary, path, |_| Ok(()));
    image::begin(engine, &[]);
    engine.store.now = now;
    // Whatever `rdbchecksum` says, since other members will depend on it.
    start(
        engine,
        Purpose::Compaction,
        Stage::Walking(Image::rdb(true), file),
    );
}

pub fn start_save(engine: &mut Engine) {
    let (folder, temporary) = (
        &engine.config.dir,
        format!("temp-{}-{:04x}.rdb", std::process::id(), fastrand::u16(..)),
    );
    let file = SnapshotFile::create(
        &engine.persistence.disk,
        folder.join(temporary),
        folder.join(&engine.config.dbfilename),
        |_| Ok(()),
    );
    let position = engine.replication.position(
        engine.propagation.replicas.offset(),
        &engine.clients,
        &engine.store,
    );
    let aux = position.map(|it| it.fields()).unwrap_or_default();
    let stage = Stage::Walking(image::begin(engine, &aux), file);
    engine.persistence.saves.is_due = false;
    start(engine, Purpose::Save, stage);
}

pub fn start_rewrite(engine: &mut Engine) {
    engine.persistence.rewrites.is_due = false;
    match aof::prepare_rewrite(engine) {
        Ok(task) => start(engine, Purpose::Rewrite, Stage::Preparing(task)),
        Err(error) => record(engine, Purpose::Rewrite, &Err(error)),
    }
}

/// Takes the job on for one turn; or, if it `waits`, to its end.
pub fn go_on(engine: &mut Engine, host: &mut dyn Host, waits: bool) {
    while let Some(job) = engine.persistence.job.take() {
        let Job {
            purpose,
            started_at,
            changes,
            ..
        } = job;
        let is_committed = engine.group.as_ref().is_none_or(|group| {
            group.has_committed(job.offset)
                && (purpose != Purpose::Compaction
                    || group
                        .compaction
                        .as_ref()
                        .is_some_and(|it| it.index.is_some()))
        });
        match advance(engine, host, job.stage, waits, is_committed) {
            Ok(stage) => engine.persistence.job = Some(Job { stage, ..job }),
            Err(result) => {
                record(engine, purpose, &result);
                let (persistence, now) = (
                    &mut engine.persistence,
                    engine.clock.at(host.now()).instant(),
                );
                persistence.history(purpose).last_millis = Some(now.millis_since(started_at));
                if purpose == Purpose::Save && result.is_ok() {
                    (persistence.saved_at, persistence.saved_changes) = (now, changes);
                }
            }
        }
        if !waits {
            break;
        }
    }
}

/// The next stage, or else how the job ended.
fn advance(
    engine: &mut Engine,
    host: &mut dyn Host,
    stage: Stage,
    waits: bool,
    is_committed: bool,
) -> Result<Stage, io::Result<u64>> {
    match stage {
        // A full sync may have begun a snapshot meanwhile.
        Stage::Preparing(_) if engine.store.is_capturing() && !waits => Ok(stage),
        Stage::Preparing(task) => {
            let Some(prepared) = task.result(waits) else {
                return Ok(Stage::Preparing(task));
            };
            snapshot::end(engine);
            let is_commands = command_image::is_wanted(engine);
            Ok(
                match prepared
                    .and_then(|prepared| aof::switch(engine, prepared, is_commands))
                    .map_err(Err)?
                {
                    Some(file) if is_commands => Stage::Walking(command_image::begin(engine), file),
                    Some(file) => {
                        Stage::Walking(image::begin(engine, &[("aof-base", "1".into())]), file)
                    }
                    None => Stage::Preparing(aof::prepare_rewrite(engine).map_err(Err)?),
                },
            )
        }
        Stage::Walking(mut image, file) => {
            if let Some(result) = file.task.result(false) {
                snapshot::abandon(engine);
                return Err(result);
            }
            let until = host.now().micros + SLICE_MICROS;
            loop {
                let walks = file.has_room();
                file.write(image.next(&mut engine.store, &mut engine.locks, walks));
                if !engine.store.is_capturing() {
                    return advance(engine, host, Stage::Walked(file), waits, is_committed);
                } else if !walks && waits {
                    std::thread::sleep(std::time::Duration::from_micros(200));
                }
                if !walks || host.now().micros >= until {
                    return Ok(Stage::Walking(image, file));
                }
            }
        }
        Stage::Walked(_) if !is_committed => Ok(stage),
        Stage::Walked(file) => {
            file.finish();
            Ok(Stage::Syncing(file))
        }
        Stage::Syncing(file) => file
            .task
            .result(waits)
            .map_or(Ok(Stage::Syncing(file)), Err),
    }
}

fn record(engine: &mut Engine, purpose: Purpose, result: &io::Result<u64>) {
    let persistence = &mut engine.persistence;
    let what = match purpose {
        Purpose::Save => "Saving the snapshot",
        Purpose::Rewrite => "Rewriting the AOF",
        Purpose::Compaction => "Compacting the Raft log",
    };
    let history = persistence.history(purpose);
    history.has_failed = result.is_err();
    history.retry_at =
        engine
            .store
            .now
            .instant()
            .plus_millis(if result.is_err() { RETRY_MILLIS } else { 0 });
    history.count += u64::from(result.is_ok());
    persistence.job_error = result.as_ref().err().map(ToString::to_string);
    persistence.has_refused_interrupt &= result.is_err();
    match result {
        Ok(bytes) => tracing::info!(bytes, "{what} is done"),
        Err(error) => tracing::warn!(
            "{what} in {:?} failed, and the old files are kept: {error}",
            engine.config.dir
        ),
    }
    if purpose == Purpose::Rewrite {
        aof::complete_rewrite(engine, result.as_ref().ok().copied());
    } else if purpose == Purpose::Compaction
        && let Some(compaction) = &mut engine.group().compaction
    {
        compaction.size = result.as_ref().ok().copied();
    }
    derived::refresh(engine);
}

/// Throws away a snapshot that is still being walked, and lets any other job end.
pub fn cancel(engine: &mut Engine) {
    match engine
        .persistence
        .job
        .take()
        .map(|job| (job.purpose, job.stage))
    {
        Some((purpose, Stage::Walking(_, file))) => {
            snapshot::abandon(engine);
            file.cancel();
            if purpose == Purpose::Rewrite {
                aof::complete_rewrite(engine, None);
            }
        }
        Some((_, Stage::Walked(file))) => file.cancel(),
        Some((purpose, Stage::Syncing(file))) => file
            .task
            .result(true)
            .iter()
            .for_each(|result| record(engine, purpose, result)),
        Some((_, Stage::Preparing(task))) => {
            if let (Some(Ok(prepared)), Some(log)) =
                (task.result(true), &mut engine.persistence.logging.log)
            {
                log.pass_over(prepared);
            }
            aof::complete_rewrite(engine, None);
        }
        None => {}
    }
}

/// Saves while every client waits. Returns whether that worked.
pub fn save_now(engine: &mut Engine, host: &mut dyn Host) -> bool {
    if !is_settled(engine) {
        return false;
    }
    // A rewrite must not begin its snapshot here, which may be in the middle of a transaction.
    let was_rewriting = engine.persistence.is_doing(Purpose::Rewrite);
    cancel(engine);
    engine.persistence.rewrites.is_due |= was_rewriting;
    snapshot::end(engine);
    start_save(engine);
    go_on(engine, host, true);
    !engine.persistence.saves.has_failed
}

pub fn rewrite_now(engine: &mut Engine, host: &mut dyn Host) -> bool {
    cancel(engine);
    start_rewrite(engine);
    go_on(engine, host, true);
    !engine.persistence.rewrites.has_failed
}
