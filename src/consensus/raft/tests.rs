//! The Raft log: openraft's own suite, and what a crash or a bad disk leaves of it.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use openraft::storage::RaftStateMachine;
use openraft::testing::{StoreBuilder, Suite};
use openraft::{CommittedLeaderId, EntryPayload, RaftSnapshotBuilder, Snapshot};
use tempfile::TempDir;

use super::log::Log;
use super::machine::Machine;
use super::segments::Segments;
use super::types::*;
use crate::consensus::messages::{Entry, Position};
use crate::consensus::setup::snapshot_path;
use crate::files::{Disk, Io};

/// The real machine, with an engine that writes an empty snapshot whenever one is wanted.
#[derive(Clone)]
struct Eager(Machine);

impl RaftSnapshotBuilder<Types> for Eager {
    async fn build_snapshot(&mut self) -> StorageResult<Snapshot<Types>> {
        let (last_log_id, last_membership) = self.0.applied_state().await?;
        let meta = Meta {
            last_log_id,
            last_membership,
            snapshot_id: String::new(),
        };
        self.adopt(meta).await;
        self.0.build_snapshot().await
    }
}

impl Eager {
    async fn adopt(&self, meta: Meta) {
        let name = fastrand::u64(..);
        File::create(snapshot_path(&self.0.log.segments().folder, name)).unwrap();
        self.0
            .log
            .adopt_snapshot(Label {
                name,
                meta,
                position: Position::default(),
            })
            .await;
    }
}

impl RaftStateMachine<Types> for Eager {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> StorageResult<(Option<LogId>, Membership)> {
        self.0.applied_state().await
    }

    async fn apply<I>(&mut self, entries: I) -> StorageResult<Vec<()>>
    where
        I: IntoIterator<Item = RaftEntry> + Send,
        I::IntoIter: Send,
    {
        self.0.apply(entries).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> StorageResult<Box<OpenSnapshot>> {
        self.0.begin_receiving_snapshot().await
    }

    async fn install_snapshot(
        &mut self,
        meta: &Meta,
        snapshot: Box<OpenSnapshot>,
    ) -> StorageResult<()> {
        File::create(snapshot_path(
            &self.0.log.segments().folder,
            snapshot.label.name,
        ))
        .unwrap();
        self.0.install_snapshot(meta, snapshot).await
    }

    async fn get_current_snapshot(&mut self) -> StorageResult<Option<Snapshot<Types>>> {
        self.0.get_current_snapshot().await
    }
}

struct Builder;

impl StoreBuilder<Types, Log, Eager, TempDir> for Builder {
    async fn build(&self) -> StorageResult<(TempDir, Log, Eager)> {
        let dir = TempDir::new().unwrap();
        let log = Log::new(open(dir.path(), 2000).unwrap());
        Ok((dir, log.clone(), Eager(Machine::new(log))))
    }
}

#[test]
fn the_log_passes_openraft_s_suite() {
    Suite::test_all(Builder).unwrap();
}

/// Does not sync, and fails to while it is told to.
#[derive(Default)]
struct Flaky(AtomicBool);

impl Io for Flaky {
    fn sync(&self, _: &File) -> io::Result<()> {
        match self.0.load(Ordering::Relaxed) {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    }
}

fn open(folder: &Path, segment_size: u64) -> io::Result<Segments> {
    let disk = Disk {
        io: Arc::new(Flaky::default()),
        ..Disk::default()
    };
    Segments::open(folder, segment_size, disk)
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(term, 1), index)
}

fn entry(term: u64, index: u64) -> Record {
    let effects = format!("effects of {index}").into();
    let payload = EntryPayload::Normal(Entry {
        term,
        position: Position::default(),
        effects,
    });
    Record::Entry(RaftEntry {
        log_id: id(term, index),
        payload,
    })
}

fn ids(log: &Segments) -> Vec<LogId> {
    log.read(0..u64::MAX, u64::MAX)
        .unwrap()
        .iter()
        .map(|it| it.log_id)
        .collect()
}

#[test]
fn it_reads_back_as_a_plain_list_would_through_restarts_and_failed_writes() {
    for seed in 0..20 {
        let (dir, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(seed));
        let flaky = Arc::new(Flaky::default());
        let open = || {
            Segments::open(
                dir.path(),
                1500,
                Disk {
                    io: flaky.clone(),
                    ..Disk::default()
                },
            )
            .unwrap()
        };
        let (mut log, mut model, mut next) = (open(), Vec::<LogId>::new(), 0);
        let identity = log.state.id;
        for term in 0..100 {
            match (rng.u8(..10), model.get(rng.usize(..=model.len())).copied()) {
                (0, Some(first)) => {
                    log.write(&[Record::Cut(first.index)]).unwrap();
                    model.retain(|it| it.index < first.index);
                    next = first.index;
                }
                (1, Some(last)) => {
                    log.write(&[Record::State(State {
                        purged: Some(last),
                        ..log.state.clone()
                    })])
                    .unwrap();
                    log.take_obsolete()
                        .iter()
                        .try_for_each(fs::remove_file)
                        .unwrap();
                    model.retain(|it| it.index > last.index);
                }
                (2, _) => {
                    drop(log);
                    log = open();
                }
                (choice, _) => {
                    if choice == 3 {
                        flaky.0.store(true, Ordering::Relaxed);
                        let unwritten: Vec<_> =
                            (next..next + 5).map(|index| entry(term, index)).collect();
                        assert!(log.write(&unwritten).is_err());
                        flaky.0.store(false, Ordering::Relaxed);
                    }
                    let indexes = next..next + rng.u64(1..4);
                    log.write(
                        &indexes
                            .clone()
                            .map(|index| entry(term, index))
                            .collect::<Vec<_>>(),
                    )
                    .unwrap();
                    next = indexes.end;
                    model.extend(indexes.map(|index| id(term, index)));
                }
            }
            assert_eq!(
                (log.state.id, ids(&log)),
                (identity, model.clone()),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn a_torn_last_write_is_cut_off_and_damage_before_it_is_refused() {
    let dir = TempDir::new().unwrap();
    let (mut log, path) = (open(dir.path(), 2000).unwrap(), dir.path().join("log-1"));
    log.write(&[entry(1, 0)]).unwrap();
    let synced = log.size() as usize;
    log.write(&[entry(1, 1), entry(1, 2)]).unwrap();
    let (end, whole) = (log.size() as usize, fs::read(&path).unwrap());
    drop(log);
    for at in 0..end {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x10;
        fs::write(&path, bytes).unwrap();
        match open(dir.path(), 2000) {
            Err(error) => {
                assert!(at < synced && error.to_string().contains("is damaged at offset"))
            }
            Ok(log) => assert!(at >= synced && (1..3).contains(&ids(&log).len()), "{at}"),
        }
    }
    for len in synced..end {
        fs::write(&path, &whole[..len]).unwrap();
        let mut log = open(dir.path(), 2000).unwrap();
        log.write(&[entry(2, 1)]).unwrap();
        drop(log);
        assert_eq!(ids(&open(dir.path(), 2000).unwrap()), [id(1, 0), id(2, 1)]);
    }
}

#[test]
fn a_folder_has_one_user_and_no_gaps() {
    let dir = TempDir::new().unwrap();
    let mut log = open(dir.path(), 100).unwrap();
    (0..4).for_each(|index| log.write(&[entry(1, index)]).unwrap());
    let refusal = |folder| open(folder, 100).err().unwrap().to_string();
    assert_eq!(refusal(dir.path()), "another server is using it");
    drop(log);
    fs::remove_file(dir.path().join("log-3")).unwrap();
    assert!(refusal(dir.path()).contains("log-3\" cannot be read"));
}
