//! A wall clock that a test can set for a server, through libfaketime.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use keylatch::testing::process::keylatch_path;

pub struct WallClock {
    /// Holds `shift`, which the library reads, and `pids`, of all that have loaded it.
    folder: TempDir,
}

impl WallClock {
    /// It shows the right time.
    pub fn new() -> Self {
        let clock = Self {
            folder: TempDir::new().unwrap(),
        };
        clock.shift(0);
        clock
    }

    /// Makes it this many seconds fast.
    pub fn shift(&self, seconds: i64) {
        let [next, shift] = ["next", "shift"].map(|name| self.folder.path().join(name));
        fs::write(&next, format!("{seconds:+}")).unwrap();
        fs::rename(next, shift).unwrap();
    }

    /// Runs the server on this clock, after the shell command `setup`.
    pub fn keylatch(&self, setup: &str) -> Command {
        let script = format!(r#"{setup}; echo $$ >> "$PIDS"; LD_PRELOAD=$LIBRARY exec "$0" "$@""#);
        let mut command = Command::new("sh");
        command.args(["-c", &script, keylatch_path()]).envs([
            ("LIBRARY", library()),
            ("PIDS", self.folder.path().join("pids")),
            ("FAKETIME_TIMESTAMP_FILE", self.folder.path().join("shift")),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ]);
        command
    }
}

/// The library leaves two files behind for each process that is killed. They would make the
/// `faketime` program fail whenever it gets the same pid, which is also why that is not used here.
impl Drop for WallClock {
    fn drop(&mut self) {
        let pids = fs::read_to_string(self.folder.path().join("pids"));
        for pid in pids.unwrap_or_default().lines() {
            for name in ["faketime_shm", "sem.faketime_sem"] {
                let _ = fs::remove_file(format!("/dev/shm/{name}_{pid}"));
            }
        }
    }
}

fn library() -> PathBuf {
    let debian = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders = [&debian, "/usr/lib64", "/usr/lib", "/usr/local/lib"];
    let paths = folders.map(|folder| Path::new(folder).join("faketime/libfaketime.so.1"));
    let found = paths.into_iter().find(|path| path.exists());
    found.expect("libfaketime is not installed")
}
