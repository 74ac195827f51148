//! Keeping a second server away from files that only one may write.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use super::disk::is_unsupported;

pub struct FileLock(File);

impl FileLock {
    /// Locks `file`, which stands for `path`. `None` if another server has it.
    pub fn take(file: File, path: &Path) -> io::Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(error)) if is_unsupported(&error) => tracing::warn!(
                "The file system cannot lock {path:?} ({error}), so a second server is not kept out of it."
            ),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        Ok(Some(Self(file)))
    }
}

/// Closing is not enough: a process that the embedding program is starting has a copy of the descriptor.
impl Drop for FileLock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_ends_even_if_a_copy_of_its_descriptor_lives_on() {
        let folder = tempfile::TempDir::new().unwrap();
        let take = || FileLock::take(File::open(&folder).unwrap(), folder.path()).unwrap();
        let first = take().unwrap();
        let _copy = first.0.try_clone().unwrap();
        assert!(take().is_none());
        drop(first);
        assert!(take().is_some());
    }
}
