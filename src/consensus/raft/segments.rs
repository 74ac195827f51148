//! The Raft log's files, `log-1` and so on: one stream of records, each write synced before the next.
//!
//! Votes and entries share the stream, so they reach the disk in the order in which Raft gave them.
//! Nothing here changes in memory unless it is on disk, so a write that fails can be tried again.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::frame;
use super::types::{self, LogId, RaftEntry, Record, State};
use crate::consensus::setup::snapshot_path;
use crate::files::{Disk, FileLock};

/// The file is filled with zeros this far ahead, since a sync that does not change its size is quicker.
const RUNWAY: usize = 256 * 1024;

/// Where an entry is.
struct Slot {
    id: LogId,
    segment: u64,
    bytes: Range<u64>,
}

pub struct Segments {
    pub folder: PathBuf,
    pub state: State,
    slots: VecDeque<Slot>,
    /// By their numbers, each with the end of its records.
    files: BTreeMap<u64, (File, u64)>,
    /// The size of the last file; `None` if a failed write may have left something in it.
    allocated: Option<u64>,
    segment_size: u64,
    disk: Disk,
    _lock: FileLock,
}

fn damaged(path: &Path, what: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "{path:?} {what}; to replace this member, delete the folder, start again, and send CONSENSUS.ADD with its address"
    ))
}

impl Segments {
    /// Reads the Raft log, or makes one with a new identity.
    pub fn open(folder: &Path, segment_size: u64, disk: Disk) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        disk.sync_folder_of(folder)?;
        let lock = FileLock::take(File::open(folder)?, folder)?
            .ok_or_else(|| io::Error::other("another server is using it"))?;
        let mut log = Self {
            folder: folder.into(),
            state: State::default(),
            slots: VecDeque::new(),
            files: BTreeMap::new(),
            allocated: None,
            segment_size,
            disk,
            _lock: lock,
        };
        let names = fs::read_dir(folder)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let names: Vec<_> = names.collect::<io::Result<_>>()?;
        let mut numbers: Vec<u64> = (names.iter())
            .filter_map(|name| name.strip_prefix("log-")?.parse().ok())
            .collect();
        numbers.sort_unstable();
        for number in numbers
            .first()
            .into_iter()
            .flat_map(|&first| first..=numbers[numbers.len() - 1])
        {
            log.replay(number, Some(&number) == numbers.last())?;
        }
        log.check()?;
        let current = log
            .state
            .snapshot
            .as_ref()
            .map(|it| snapshot_path(folder, it.name));
        let snapshots = names.iter().filter(|name| name.starts_with("snapshot-"));
        for path in snapshots.map(|name| folder.join(name)) {
            if log.files.is_empty() {
                return Err(damaged(folder, "has a snapshot but no Raft log"));
            } else if Some(&path) != current.as_ref() {
                fs::remove_file(path)?;
            }
        }
        if log.files.is_empty() {
            log.state.id = fastrand::u64(1..);
            log.begin_segment()?;
        }
        Ok(log)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("log-{number}"))
    }

    fn replay(&mut self, number: u64, is_last: bool) -> io::Result<()> {
        let path = self.path(number);
        let bytes = fs::read(&path)
            .map_err(|error| damaged(&path, format_args!("cannot be read: {error}")))?;
        let mut end = 0;
        while let Some(frame) = frame::read(&bytes[end..], end as u64) {
            let record = types::decode(frame.bytes).map_err(|_| {
                io::Error::other(format!("{path:?} is from a later version of keylatch"))
            })?;
            self.note(&record, number, end as u64..(end + frame.len()) as u64);
            end += frame.len();
        }
        let has_rest = end == 0 || bytes[end..].iter().any(|&byte| byte != 0);
        if has_rest && (!is_last || frame::was_synced(&bytes, end)) {
            return Err(damaged(&path, format_args!("is damaged at offset {end}")));
        } else if end == 0 {
            return fs::remove_file(path);
        } else if has_rest {
            tracing::warn!("{path:?} ends in an incomplete write, which is cut off");
        }
        let file = File::options().read(true).write(true).open(path)?;
        // The last run may have been killed before its sync.
        self.disk.io.sync(&file)?;
        self.files.insert(number, (file, end as u64));
        Ok(())
    }

    /// The entries must go on from where the purged ones end, and the snapshot must be there.
    fn check(&self) -> io::Result<()> {
        let first = self.state.purged.map(|id| id.index + 1);
        let first = first.or(self.slots.front().map(|slot| slot.id.index));
        if !(first.unwrap_or(0)..)
            .zip(&self.slots)
            .all(|(index, slot)| slot.id.index == index)
        {
            return Err(damaged(&self.folder, "lacks a file of the Raft log"));
        }
        match self
            .state
            .snapshot
            .as_ref()
            .map(|it| snapshot_path(&self.folder, it.name))
        {
            Some(path) if !path.exists() => Err(damaged(&path, "is missing")),
            _ => Ok(()),
        }
    }

    /// How many entries there are before this index.
    fn count_before(&self, index: u64) -> usize {
        self.slots.partition_point(|slot| slot.id.index < index)
    }

    fn note(&mut self, record: &Record, segment: u64, bytes: Range<u64>) {
        match record {
            Record::State(state) => {
                self.slots
                    .drain(..state.purged.map_or(0, |id| self.count_before(id.index + 1)));
                self.state = state.clone();
            }
            Record::Entry(RaftEntry { log_id: id, .. }) => {
                self.slots.truncate(self.count_before(id.index));
                self.slots.push_back(Slot {
                    id: *id,
                    segment,
                    bytes,
                });
            }
            Record::Cut(index) => self.slots.truncate(self.count_before(*index)),
        }
    }

    fn begin_segment(&mut self) -> io::Result<()> {
        let number = self.files.last_key_value().map_or(1, |(last, _)| last + 1);
        let (path, mut bytes) = (self.path(number), Vec::new());
        frame::write(&mut bytes, 0, |out| {
            types::encode(&Record::State(self.state.clone()), out)
        });
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(&path)?;
        self.disk.io.write(&file, &bytes)?;
        self.disk.io.sync(&file)?;
        self.disk.sync_folder_of(&path)?;
        self.files.insert(number, (file, bytes.len() as u64));
        self.allocated = Some(bytes.len() as u64);
        Ok(())
    }

    /// Returns once the records are synced.
    pub fn write(&mut self, records: &[Record]) -> io::Result<()> {
        let (_, (file, end)) = self.files.last_key_value().expect("there is always a file");
        if self.allocated.is_none() {
            file.set_len(*end)?;
            self.disk.io.sync(file)?;
            self.allocated = Some(*end);
        }
        if *end >= self.segment_size {
            self.begin_segment()?;
        }
        let (&number, &(ref file, start)) =
            self.files.last_key_value().expect("there is always a file");
        let (mut bytes, mut places) = (Vec::new(), Vec::new());
        for record in records {
            let at = start + bytes.len() as u64;
            frame::write(&mut bytes, start, |out| types::encode(record, out));
            places.push(at..start + bytes.len() as u64);
        }
        let (end, allocated) = (
            start + bytes.len() as u64,
            self.allocated.take().unwrap_or(0),
        );
        if end > allocated && bytes.len() < RUNWAY / 4 {
            bytes.resize(RUNWAY.min(self.segment_size as usize).max(bytes.len()), 0);
        }
        file.write_all_at(&bytes, start)?;
        self.disk.io.sync(file)?;
        self.allocated = Some(allocated.max(start + bytes.len() as u64));
        self.files.entry(number).and_modify(|file| file.1 = end);
        for (record, place) in records.iter().zip(places) {
            self.note(record, number, place);
        }
        Ok(())
    }

    /// Forgets the files that hold only purged entries, and returns their paths, oldest first.
    pub fn take_obsolete(&mut self) -> Vec<PathBuf> {
        let last = self.files.last_key_value().map_or(0, |(&number, _)| number);
        let kept = self
            .files
            .split_off(&self.slots.front().map_or(last, |slot| slot.segment));
        let obsolete = std::mem::replace(&mut self.files, kept);
        obsolete
            .into_keys()
            .map(|number| self.path(number))
            .collect()
    }

    pub fn last_id(&self) -> Option<LogId> {
        self.slots.back().map(|slot| slot.id).or(self.state.purged)
    }

    pub fn id_at(&self, index: u64) -> Option<LogId> {
        let slot = self.slots.get(self.count_before(index));
        slot.map(|slot| slot.id).filter(|id| id.index == index)
    }

    pub fn size(&self) -> u64 {
        self.files.values().map(|(_, end)| end).sum()
    }

    /// The entries with these indexes, or the first of them that reach `max_bytes`.
    pub fn read(&self, indexes: Range<u64>, max_bytes: u64) -> io::Result<Vec<RaftEntry>> {
        let (mut entries, mut total, mut buffer) = (Vec::new(), 0, Vec::new());
        for slot in self.slots.range(self.count_before(indexes.start)..) {
            if slot.id.index >= indexes.end || total >= max_bytes {
                break;
            }
            let Range { start, end } = slot.bytes;
            buffer.resize((end - start) as usize, 0);
            self.files[&slot.segment]
                .0
                .read_exact_at(&mut buffer, start)?;
            match frame::read(&buffer, start).map(|frame| types::decode(frame.bytes)) {
                Some(Ok(Record::Entry(entry))) => entries.push(entry),
                _ => {
                    return Err(damaged(
                        &self.path(slot.segment),
                        format_args!("is damaged at offset {start}"),
                    ));
                }
            }
            total += end - start;
        }
        Ok(entries)
    }
}
