//! The AOF: its folder, the file that grows, and the steps of a rewrite.
//!
//! A rewrite first adds an empty increment to the manifest. At one instant, appending moves to it
//! and a snapshot begins. When that is on disk, the manifest is replaced by one of only those two.
//! So the manifest describes all the data at every moment, and a crash at any loses nothing.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::manifest::{Manifest, Part};
use super::{Disk, FileLock, LoadError, SnapshotFile, Task};

/// The endings of a base that is a snapshot, and of one that is commands.
const BASES: [&str; 2] = ["base.rdb", "base.aof"];
const INCREMENT: &str = "incr.aof";

/// The increment that a rewrite will append to.
pub struct Prepared {
    file: File,
    len: u64,
    part: Part,
    manifest: Manifest,
    is_listed: bool,
}

pub struct AppendLog {
    folder: PathBuf,
    name: String,
    manifest: Manifest,
    /// What the manifest will be, if the rewrite under way succeeds.
    rewritten: Option<Manifest>,
    /// Whether the manifest's files hold all the data. They do not when the AOF is first turned on.
    is_whole: bool,
    /// The last increment and its length, while there is appending to do.
    file: Option<(Arc<File>, u64)>,
    /// Earlier increments, which may not be on disk yet.
    previous: Vec<Arc<File>>,
    /// The sizes of all the files: now, and after the last rewrite.
    pub size: u64,
    pub base_size: u64,
    _lock: FileLock,
}

impl AppendLog {
    /// Makes the folder if need be, locks it, and reads its manifest.
    pub fn open(folder: PathBuf, name: String) -> Result<Self, LoadError> {
        let lock = fs::create_dir_all(&folder)
            .and_then(|()| FileLock::take(File::open(&folder)?, &folder))
            .map_err(|error| LoadError::Io(folder.clone(), error))?
            .ok_or_else(|| LoadError::InUse(folder.clone()))?;
        let mut log = Self {
            folder,
            name,
            manifest: Manifest::default(),
            rewritten: None,
            is_whole: false,
            file: None,
            previous: Vec::new(),
            size: 0,
            base_size: 0,
            _lock: lock,
        };
        let path = log.manifest_path();
        match fs::read(&path) {
            Ok(text) => log.manifest = Manifest::parse(&text, &path)?,
            Err(error) if error.kind() == ErrorKind::NotFound => log
                .adopt_first_files()
                .map_err(|error| LoadError::Io(path, error))?,
            Err(error) => return Err(LoadError::Io(path, error)),
        }
        Ok(log)
    }

    /// The very first rewrite may have been stopped between its base and its manifest.
    fn adopt_first_files(&mut self) -> io::Result<()> {
        let [snapshot, commands] = BASES.map(|kind| self.part(1, kind));
        let is_commands = self.folder.join(&commands.name).exists();
        let first = Manifest {
            base: Some(if is_commands { commands } else { snapshot }),
            increments: vec![self.part(1, INCREMENT)],
        };
        if first
            .parts()
            .all(|part| self.folder.join(&part.name).exists())
            && !self.folder.join(self.part(2, INCREMENT).name).exists()
        {
            first.save(&Disk::default(), &self.manifest_path())?;
            self.manifest = first;
        }
        Ok(())
    }

    fn manifest_path(&self) -> PathBuf {
        Manifest::path(&self.folder, &self.name)
    }

    /// The files to load, in order. Without a manifest there are none.
    pub fn files(&self) -> Vec<PathBuf> {
        self.manifest
            .parts()
            .map(|part| self.folder.join(&part.name))
            .collect()
    }

    /// A file with writes in it that no manifest accounts for.
    pub fn orphan(&self) -> Option<PathBuf> {
        let has_writes = |path: &Path| {
            path.to_string_lossy().ends_with(".incr.aof")
                && path.metadata().is_ok_and(|file| file.len() > 0)
        };
        let paths: Vec<_> = fs::read_dir(&self.folder)
            .ok()?
            .flatten()
            .map(|entry| entry.path())
            .filter(|path| {
                path.file_name()
                    .is_some_and(|name| name.to_string_lossy().starts_with(&self.name))
            })
            .collect();
        // Increments with no base are what is left if the server stops during its first rewrite.
        let has_base = paths
            .iter()
            .any(|path| path.to_string_lossy().contains(".base."));
        paths.into_iter().find(|path| has_base && has_writes(path))
    }

    /// Goes on appending to the files that have been loaded. False if there is no increment.
    pub fn resume(&mut self) -> Result<bool, LoadError> {
        let Some(path) = self
            .manifest
            .increments
            .last()
            .map(|part| self.folder.join(&part.name))
        else {
            return Ok(false);
        };
        let (file, len) = open_to_append(&path).map_err(|error| LoadError::Io(path, error))?;
        self.size = self
            .files()
            .iter()
            .flat_map(fs::metadata)
            .map(|file| file.len())
            .sum();
        (self.file, self.is_whole, self.base_size) = (Some((Arc::new(file), len)), true, self.size);
        Ok(true)
    }

    pub fn is_appending(&self) -> bool {
        self.file.is_some()
    }

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// From now on the files fall behind the data, until a rewrite.
    pub fn suspend(&mut self) {
        (self.file, self.is_whole) = (None, false);
    }

    /// Appends all of `bytes`, or none.
    pub fn append(&mut self, disk: &Disk, bytes: &[u8]) -> io::Result<()> {
        let Some((file, len)) = &mut self.file else {
            return Ok(());
        };
        if let Err(error) = disk.io.write(file, bytes) {
            if file.set_len(*len).is_err() {
                self.suspend();
            }
            return Err(error);
        }
        *len += bytes.len() as u64;
        self.size += bytes.len() as u64;
        Ok(())
    }

    /// The work of putting on disk all that has been appended so far.
    pub fn syncer(&mut self) -> impl FnOnce(&Disk) -> io::Result<()> + use<> {
        let mut files = std::mem::take(&mut self.previous);
        files.extend(self.file.as_ref().map(|(file, _)| Arc::clone(file)));
        move |disk| files.iter().try_for_each(|file| disk.io.sync(file))
    }

    fn part(&self, sequence: u64, kind: &str) -> Part {
        Part {
            name: format!("{}.{sequence}.{kind}", self.name),
            sequence,
        }
    }

    fn next_base(&self, is_commands: bool) -> Part {
        self.part(
            self.manifest
                .base
                .as_ref()
                .map_or(1, |base| base.sequence + 1),
            BASES[usize::from(is_commands)],
        )
    }

    /// The first step of a rewrite.
    pub fn prepare(&mut self, disk: &Disk) -> Task<Prepared> {
        if !self.is_whole {
            self.file = None;
        }
        let (mut manifest, manifest_path, is_whole) =
            (self.manifest.clone(), self.manifest_path(), self.is_whole);
        // Rewrites that keep failing must not each leave an empty increment.
        let unused = manifest
            .increments
            .last()
            .filter(|_| matches!(self.file, Some((_, 0))))
            .cloned();
        let sequence = manifest
            .increments
            .last()
            .map_or(1, |last| last.sequence + 1);
        let part = unused.clone().unwrap_or(self.part(sequence, INCREMENT));
        let (path, stale_bases) = (
            self.folder.join(&part.name),
            [false, true].map(|is_commands| self.folder.join(self.next_base(is_commands).name)),
        );
        disk.spawn(move |disk| {
            // One that a failed rewrite has left must not be taken for this increment's base.
            stale_bases
                .iter()
                .for_each(|path| _ = fs::remove_file(path));
            if unused.is_none() {
                File::create(&path)?;
                disk.sync_folder_of(&path)?;
            }
            if unused.is_none() && is_whole {
                manifest.increments.push(part.clone());
                manifest.save(disk, &manifest_path)?;
            }
            open_to_append(&path).map(|(file, len)| Prepared {
                file,
                len,
                part,
                manifest,
                is_listed: is_whole,
            })
        })
    }

    /// Gives a rewrite up before its second step. The increment stays empty, and perhaps listed.
    pub fn pass_over(&mut self, prepared: Prepared) {
        self.manifest = prepared.manifest;
    }

    /// The second: moves appending to the new increment, and makes the file for the snapshot that
    /// must begin at this instant. `None` if that increment will not do any more.
    pub fn switch(
        &mut self,
        disk: &Disk,
        prepared: Prepared,
        is_commands: bool,
    ) -> Option<SnapshotFile> {
        let is_reused = self.manifest.increments.last() == Some(&prepared.part);
        // After a gap in the AOF, nothing may be added to the files that the manifest lists.
        if (is_reused && !matches!(self.file, Some((_, 0))))
            || (prepared.is_listed && !self.is_whole)
        {
            self.pass_over(prepared);
            return None;
        }
        let old = self.file.replace((Arc::new(prepared.file), prepared.len));
        self.previous.extend(old.map(|(file, _)| file));
        self.manifest = prepared.manifest;

        let base = self.next_base(is_commands);
        let target = self.folder.join(&base.name);
        let rewritten = Manifest {
            base: Some(base),
            increments: vec![prepared.part],
        };
        let outdated = self
            .manifest
            .parts()
            .filter(|old| rewritten.parts().all(|new| new.name != old.name));
        let outdated: Vec<_> = outdated.map(|part| self.folder.join(&part.name)).collect();
        let (manifest, path, folder) =
            (rewritten.clone(), self.manifest_path(), self.folder.clone());
        self.rewritten = Some(rewritten);
        Some(SnapshotFile::create(
            disk,
            self.folder.join(format!("temp-{}.rdb", self.name)),
            target,
            move |disk| {
                disk.sync_folder_of(&folder)?;
                manifest.save(disk, &path)?;
                outdated.iter().for_each(|path| _ = fs::remove_file(path));
                Ok(())
            },
        ))
    }

    /// The last, with the size of the new base if it was written.
    pub fn complete(&mut self, disk: &Disk, base_size: Option<u64>) {
        match (self.rewritten.take(), base_size) {
            (Some(manifest), Some(size)) => {
                // Closing a deleted file frees its space, which takes a while.
                let outdated = std::mem::take(&mut self.previous);
                disk.spawn(move |_| {
                    drop(outdated);
                    Ok(())
                });
                self.size = size + self.file.as_ref().map_or(0, |(_, len)| *len);
                (self.manifest, self.base_size, self.is_whole) =
                    (manifest, self.size, self.file.is_some());
            }
            // The manifest may have been replaced all the same, if only its folder failed to sync.
            _ => {
                if let Some(manifest) = fs::read(self.manifest_path())
                    .ok()
                    .and_then(|text| Manifest::parse(&text, &self.manifest_path()).ok())
                {
                    let increments = self.manifest.increments.clone();
                    self.manifest = Manifest {
                        increments: manifest
                            .increments
                            .into_iter()
                            .filter(|part| !self.is_whole || increments.contains(part))
                            .collect(),
                        ..manifest
                    };
                }
            }
        }
    }
}

fn open_to_append(path: &Path) -> io::Result<(File, u64)> {
    let file = OpenOptions::new().append(true).open(path)?;
    file.metadata().map(|metadata| (file, metadata.len()))
}
