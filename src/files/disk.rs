//! Writing and syncing, behind a trait so that a test can make them fail; and background threads.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;

use nix::errno::Errno;

pub trait Io: Send + Sync {
    fn write(&self, mut file: &File, bytes: &[u8]) -> io::Result<()> {
        file.write_all(bytes)
    }

    fn sync(&self, file: &File) -> io::Result<()> {
        file.sync_data()
    }

    fn set_permissions(&self, file: &File, permissions: Permissions) -> io::Result<()> {
        file.set_permissions(permissions)
    }
}

/// Whether the file system cannot sync or lock a folder at all, as on some shared and network mounts.
pub(super) fn is_unsupported(error: &io::Error) -> bool {
    let codes = [
        Errno::EINVAL,
        Errno::EBADF,
        Errno::ENOLCK,
        Errno::ENOSYS,
        Errno::ENOTSUP,
        Errno::EOPNOTSUPP,
    ];
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&Errno::from_raw(code)))
}

struct System;

impl Io for System {}

#[derive(Clone)]
pub struct Disk {
    pub io: Arc<dyn Io>,
    /// Wakes the loop, when a background thread has news for it.
    pub wake: Arc<dyn Fn() + Send + Sync>,
}

impl Default for Disk {
    fn default() -> Self {
        Self {
            io: Arc::new(System),
            wake: Arc::new(|| {}),
        }
    }
}

impl Disk {
    /// Makes `target` the file that `fill` writes at `temporary`, or else leaves it as it was.
    pub fn replace(
        &self,
        temporary: &Path,
        target: &Path,
        fill: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        // Whoever has made the old file private wants the new one so too.
        let old = fs::metadata(target).map(|old| old.permissions()).ok();
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(old.as_ref().map_or(0o666, |old| old.mode() & 0o777))
            .open(temporary)?;
        // This gives back what the umask took. Some mounts refuse it, which is no reason not to save.
        if let Some(Err(error)) = old.map(|old| self.io.set_permissions(&file, old)) {
            tracing::debug!("Cannot give {target:?} the permissions that it had: {error}");
        }
        fill(&file)
            .and_then(|()| self.io.sync(&file))
            .and_then(|()| fs::rename(temporary, target))
            .inspect_err(|_| _ = fs::remove_file(temporary))?;
        self.sync_folder_of(target)
    }

    /// The same for a file that only this server writes, and whose bytes are at hand.
    pub fn save(&self, target: &Path, bytes: &[u8]) -> io::Result<()> {
        let temporary = target.with_added_extension("temp");
        self.replace(&temporary, target, |file| self.io.write(file, bytes))
    }

    pub fn sync_folder_of(&self, path: &Path) -> io::Result<()> {
        let folder = path
            .parent()
            .filter(|folder| !folder.as_os_str().is_empty());
        match self.io.sync(&File::open(folder.unwrap_or(Path::new(".")))?) {
            Err(error) if is_unsupported(&error) => Ok(()),
            outcome => outcome,
        }
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Task<T> {
        let (disk, (report, result)) = (self.clone(), mpsc::channel());
        // If there is no thread to be had, the task's channel says so.
        let _ = thread::Builder::new().name("disk".into()).spawn(move || {
            crate::sys::affinity::enter_background();
            let _ = report.send(work(&disk));
            (disk.wake)();
        });
        Task(result)
    }
}

/// Work on another thread.
pub struct Task<T>(mpsc::Receiver<io::Result<T>>);

impl<T> Task<T> {
    /// Its result, once. Unless it `waits`, `None` means that it is still at work.
    pub fn result(&self, waits: bool) -> Option<io::Result<T>> {
        match if waits {
            self.0.recv().map_err(Into::into)
        } else {
            self.0.try_recv()
        } {
            Ok(result) => Some(result),
            Err(mpsc::TryRecvError::Empty) => None,
            Err(mpsc::TryRecvError::Disconnected) => {
                Some(Err(io::Error::other("cannot start a thread")))
            }
        }
    }
}
