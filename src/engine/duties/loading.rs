//! Loading the files at the start, a slice at a time, so that clients can be told `LOADING`.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::image::{load_functions, load_locks};
use super::role;
use super::{aof, saving};
use crate::config::OnReplayError;
use crate::engine::Engine;
use crate::engine::context::{Call, Host, Origin};
use crate::engine::dispatch::run::run;
use crate::engine::reactions::{closing, derived, listeners};
use crate::engine::state::client::{Peer, Role};
use crate::engine::state::load::{Load, Part, Source};
use crate::engine::state::replay::Replay;
use crate::files::{LoadError, Manifest, read_command, reservation};
use crate::lua::Functions;
use crate::psync::Position;
use crate::rdb::{self, Fault, Loader, Reader};
use crate::resp::{OwnedArgs, Reply};
use crate::sys::process;

/// Longer than other slices, since no client can do much meanwhile.
const SLICE_MICROS: i64 = 5000;
const COMMANDS_PER_STEP: usize = 100;

impl Load {
    /// Returns whether every file has been read.
    fn step(&mut self, engine: &mut Engine, host: &mut dyn Host) -> Result<bool, LoadError> {
        let part = match &mut self.current {
            Some(part) => part,
            none => match self.files.pop_front() {
                Some(path) => none.insert(Part::open(path, self.source, engine)?),
                None => return Ok(true),
            },
        };

        let has_ended = match part.snapshot {
            Some(_) => part
                .load_keys(engine, host)
                .map(|is_done| is_done && self.source == Source::Snapshot),
            None => part.run_commands(engine, host, &self.files),
        };

        if let Some(part) = self.current.take_if(|_| !matches!(has_ended, Ok(false))) {
            self.finished_bytes += part.reader.offset();
            closing::disconnect(engine, part.client);
        }
        has_ended.map(|_| false)
    }
}

impl Part {
    fn open(path: PathBuf, source: Source, engine: &mut Engine) -> Result<Self, LoadError> {
        let opened = File::open(&path).and_then(|file| Ok((file.metadata()?.len(), file)));
        let (len, file) = opened.map_err(|error| LoadError::Io(path.clone(), error))?;
        let mut reader = Reader::new(file, len);
        let is_snapshot = source == Source::Snapshot || rdb::is_snapshot(&mut reader);
        let mut snapshot = is_snapshot
            .then(|| Loader::begin(&mut reader))
            .transpose()
            .map_err(|fault| LoadError::Unreadable(path.clone(), 0, fault))?;
        if let Some(loader) = &mut snapshot {
            loader.keeps_expired = source != Source::Snapshot
                || engine.config.appendonly
                || engine.replication.is_replica();
            loader.verifies_checksum = engine.config.rdbchecksum;
        }
        let client = engine
            .clients
            .add(Peer::default(), true, engine.store.now.instant());
        engine.clients[client].role = Role::Log;
        Ok(Self {
            path,
            reader,
            snapshot,
            client,
            valid_len: 0,
            replay: Replay::default(),
            has_warned: false,
        })
    }

    /// Returns whether the snapshot has ended.
    fn load_keys(&mut self, engine: &mut Engine, host: &mut dyn Host) -> Result<bool, LoadError> {
        let step = self.snapshot.as_mut().map_or(Ok(true), |loader| {
            loader.step(&mut self.reader, &mut engine.store)
        });
        let has_ended = step.map_err(|fault| {
            LoadError::Unreadable(self.path.clone(), self.reader.offset(), fault)
        })?;
        listeners::notify(engine, None);
        if let Some(loader) = self.snapshot.take_if(|_| has_ended) {
            (self.valid_len, engine.persistence.loaded_keys) = (self.reader.offset(), loader.keys);
            load_locks(engine, &loader.extras);
            engine.replication.loaded_position = Position::from_fields(&loader.extras.aux)
                .map(|position| (position, engine.store.changes));
            load_functions(&mut engine.scripts, host, &loader.extras)
                .map_err(|cause| LoadError::BadLibrary(self.path.clone(), cause))?;
        }
        Ok(has_ended)
    }

    /// Returns whether the file has ended.
    fn run_commands(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        later: &VecDeque<PathBuf>,
    ) -> Result<bool, LoadError> {
        let (mut request, mut reply) = (OwnedArgs::default(), Reply::default());
        for _ in 0..COMMANDS_PER_STEP {
            let start = self.reader.offset();
            let bad = |cause: &str| LoadError::BadLog(self.path.clone(), start, cause.into());
            match read_command(&mut self.reader, &mut request) {
                Ok(()) => {}
                Err(Fault::Truncated) => return self.end(engine, later).map(|()| true),
                // To cut it off here would leave nothing of what may be a sound file.
                Err(Fault::Damaged(_)) if start == 0 => {
                    let fault =
                        Fault::Unknown("an AOF that begins with neither a command nor a snapshot");
                    return Err(LoadError::Unreadable(self.path.clone(), start, fault));
                }
                Err(Fault::Damaged(_))
                    if self.tail_len() <= engine.config.aof_load_corrupt_tail_max_size as u64
                        && !has_data(later) =>
                {
                    return self.cut_tail("damage").map(|()| true);
                }
                Err(Fault::Damaged(cause)) => return Err(bad(cause)),
                Err(fault) => return Err(LoadError::Unreadable(self.path.clone(), start, fault)),
            }
            let command = engine.registry.resolve(&request.args());
            reply.clear();
            run(
                &mut Call::new(engine, host, self.client, Origin::Client),
                command,
                request.args(),
                &mut reply,
            );

            if let Some(failure) =
                self.replay
                    .check(start, command, &request.args(), reply.contiguous())
            {
                if !failure.is_harmless
                    || engine.config.propagation_error_behavior == OnReplayError::Stop
                {
                    return Err(LoadError::NotReplayed(self.path.clone(), failure));
                } else if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!("In {:?}, {failure}. Loading goes on.", self.path);
                }
            }
            if engine.clients[self.client].transaction.is_none() {
                self.valid_len = self.reader.offset();
            }
        }
        Ok(false)
    }

    /// Cuts off a command or a transaction that a crash left incomplete.
    fn end(&self, engine: &Engine, later: &VecDeque<PathBuf>) -> Result<(), LoadError> {
        let bad = |cause: &str| {
            Err(LoadError::BadLog(
                self.path.clone(),
                self.valid_len,
                cause.into(),
            ))
        };
        if self.tail_len() == 0 {
            return Ok(());
        } else if has_data(later) {
            return bad("it ends in the middle of a command, and is not the last file");
        } else if !engine.config.aof_load_truncated {
            return bad("it ends in the middle of a command, and aof-load-truncated is off");
        }
        self.cut_tail("an incomplete command or transaction")
    }

    /// How many bytes follow the last whole command or transaction.
    fn tail_len(&self) -> u64 {
        self.reader.offset() + self.reader.remaining() - self.valid_len
    }

    fn cut_tail(&self, what: &str) -> Result<(), LoadError> {
        tracing::warn!(
            "The AOF {:?} ends in {what}. Its last {} bytes are cut off.",
            self.path,
            self.tail_len()
        );
        let cut = OpenOptions::new()
            .write(true)
            .open(&self.path)
            .and_then(|file| file.set_len(self.valid_len).and_then(|()| file.sync_data()));
        cut.map_err(|error| LoadError::Io(self.path.clone(), error))
    }
}

fn has_data(files: &VecDeque<PathBuf>) -> bool {
    (files.iter()).any(|path| fs::metadata(path).is_ok_and(|file| file.len() > 0))
}

/// Only a file that is certainly missing may be passed over.
fn may_exist(path: &Path) -> bool {
    !fs::symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

pub fn measure_bare_memory(engine: &mut Engine) {
    let [resident, mapped] = process::resident_and_mapped().unwrap_or_default();
    engine.stats.bare_memory = resident.saturating_sub(mapped);
}

/// Finds the files, and begins to load them.
pub fn open(engine: &mut Engine) -> Result<(), LoadError> {
    let (config, now) = (&engine.config, engine.store.now.instant());
    let (snapshot, old_log) = (
        config.dir.join(&config.dbfilename),
        config.dir.join(&config.appendfilename),
    );
    let log = config
        .appendonly
        .then(|| engine.persistence.logging.open(config))
        .transpose()?;
    let (source, files) = match log.as_ref().map(|log| (log.files(), log)) {
        Some((files, _)) if !files.is_empty() => (Source::Log, files),
        Some((_, log)) if let Some(orphan) = log.orphan() => {
            return Err(LoadError::BadManifest(
                orphan,
                1,
                "the manifest that lists it is missing",
            ));
        }
        Some(_) if may_exist(&old_log) => (Source::OldLog, vec![old_log]),
        _ if config.uses_files() && may_exist(&snapshot) => (Source::Snapshot, vec![snapshot]),
        _ => (Source::Snapshot, Vec::new()),
    };
    let folder = config.dir.join(&config.appenddirname);
    let manifest = Manifest::path(&folder, &config.appendfilename);
    if !config.appendonly && config.uses_files() && manifest.exists() {
        tracing::warn!(
            "The AOF of {manifest:?} is not loaded, since appendonly is no. It may have newer data than the snapshot."
        );
    }
    files
        .iter()
        .for_each(|path| tracing::info!("Loading {path:?}"));
    engine.persistence.load = Some(Load::new(source, files, now));
    derived::refresh(engine);
    Ok(())
}

pub fn go_on(engine: &mut Engine, host: &mut dyn Host) {
    let Some(mut load) = engine.persistence.load.take() else {
        return;
    };
    let until = host.now().micros + SLICE_MICROS;
    let mut step = Ok(false);
    while matches!(step, Ok(false)) && host.now().micros < until {
        step = load.step(engine, host);
    }
    let now = engine.clock.at(host.now()).instant();
    if now >= load.report_at {
        load.report_at = now.plus_millis(1000);
        tracing::info!("Loading: {:.0}%", load.percent());
    }
    match step.and_then(|is_done| is_done.then(|| finish(engine, host, &load)).transpose()) {
        Ok(Some(())) => return derived::refresh(engine),
        Ok(None) => {}
        Err(error) => (engine.persistence.failure, engine.is_stopping) = (Some(error), true),
    }
    engine.persistence.load = Some(load);
    derived::refresh(engine);
}

fn finish(engine: &mut Engine, host: &mut dyn Host, load: &Load) -> Result<(), LoadError> {
    let now = engine.clock.at(host.now()).instant();
    if load.total_bytes > 0 {
        let keys: usize = engine
            .store
            .indexes()
            .map(|db| engine.store.table(db).len())
            .sum();
        tracing::info!(
            "Loaded {keys} keys in {} ms",
            now.millis_since(load.started_at)
        );
    }
    (
        engine.persistence.saved_at,
        engine.persistence.saved_changes,
    ) = (now, engine.store.changes);
    let folder = &engine.config.dir;
    let reserved = (engine
        .config
        .uses_files()
        .then(|| reservation::read(folder))
        .transpose())
    .map_err(|error| LoadError::Io(folder.join(reservation::FILE_NAME), error))?;
    engine
        .locks
        .tokens
        .resume(reserved.unwrap_or(0), engine.store.now);
    role::resume(engine);
    engine.stats.reset();
    engine.store.stats = Default::default();
    let Some(log) = &mut engine.persistence.logging.log else {
        return Ok(());
    };
    let folder = engine.config.dir.join(&engine.config.appenddirname);
    let is_resumed = load.source == Source::Log && log.resume()?;
    if !is_resumed && !saving::rewrite_now(engine, host) {
        return Err(LoadError::Io(
            folder,
            std::io::Error::other("the AOF's first files cannot be written"),
        ));
    }
    aof::update_feed(engine);
    if load.source == Source::OldLog {
        let old = engine.config.dir.join(&engine.config.appendfilename);
        let kept = old.with_added_extension("old");
        fs::rename(&old, &kept).map_err(|error| LoadError::Io(old, error))?;
        tracing::info!("The AOF is now in {folder:?}. {kept:?} is no longer needed.");
    }
    Ok(())
}

/// Replaces the data with that of the snapshot file, while every client waits.
pub fn reload(engine: &mut Engine, host: &mut dyn Host) -> Result<(), LoadError> {
    let mut load = Load::new(
        Source::Snapshot,
        vec![engine.config.dir.join(&engine.config.dbfilename)],
        engine.store.now.instant(),
    );
    engine.store.flush_all();
    listeners::notify(engine, None);
    engine.scripts.functions = Functions::default();
    while !load.step(engine, host)? {}
    engine.persistence.saved_changes = engine.store.changes;
    Ok(())
}
