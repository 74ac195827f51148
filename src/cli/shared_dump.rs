//! Warns when two servers save to one snapshot file, where each would overwrite the other's data.
//!
//! Saving replaces that file, so it cannot hold a lock itself. Each server that has `save` rules
//! holds a shared lock on an empty file beside it, and the last to stop removes that.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::net::ConfigHook;

/// Looks now, and returns what looks again when the file's name changes.
pub fn watch(config: &Config) -> ConfigHook {
    let (mut current, mut claim) = (None, None);
    let mut look = move |config: &Config| {
        let dump = (!config.save.is_empty()).then(|| config.dir.join(&config.dbfilename));
        if dump != current {
            claim.take();
            claim = dump.as_deref().and_then(Claim::on);
            current = dump;
        }
    };
    look(config);
    Box::new(look)
}

struct Claim {
    file: File,
    path: PathBuf,
}

impl Claim {
    /// `None` if the folder cannot be written or locked, which saving reports if it matters.
    fn on(dump: &Path) -> Option<Self> {
        let path = dump.with_file_name(format!(".{}.lock", dump.file_name()?.display()));
        let mut options = File::options();
        options.custom_flags(nix::libc::O_NOFOLLOW | nix::libc::O_NONBLOCK);
        // Another user's server may have made it.
        let file = (options.clone().read(true).open(&path))
            .or_else(|_| options.append(true).read(true).create(true).open(&path))
            .ok()?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            tracing::warn!(
                "Another keylatch saves to {dump:?}, and each will overwrite the other's data. Give each its own --dir or --dbfilename, or use --save \"\"."
            );
        }
        let _ = file.try_lock_shared();
        Some(Self { file, path })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.file.try_lock().is_ok() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
