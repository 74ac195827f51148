//! The file that says how far fencing tokens may have got: one line, `keylatch-tokens-1 <token>`.
//!
//! It stands apart from the snapshot and the AOF, so that putting older ones back does not lower it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use super::Disk;
use crate::text::number::parse_i64;

pub const FILE_NAME: &str = "keylatch.tokens";
/// The number is the version of the format.
const HEAD: &str = "keylatch-tokens-1 ";

/// The reservation in a folder, or 0 if there is none.
pub fn read(folder: &Path) -> io::Result<i64> {
    let text = match fs::read(folder.join(FILE_NAME)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(0);
        }
        text => text?,
    };
    (text.strip_prefix(HEAD.as_bytes()))
        .and_then(|digits| parse_i64(digits.trim_ascii_end()))
        .filter(|&token| token >= 0)
        .ok_or_else(|| io::Error::other("it does not hold a reservation of fencing tokens. Delete it to start; tokens then go on from the clock and the data"))
}

/// Makes the reservation at least `token`. Other servers may share the folder, and so the file.
pub fn raise(disk: &Disk, folder: &Path, token: i64) -> io::Result<()> {
    let turn = File::open(folder)?;
    // Another server has it for two syncs, unless it is frozen, which must not stop this one.
    for _ in 0..50 {
        let Err(TryLockError::WouldBlock) = turn.try_lock() else {
            break;
        };
        std::thread::sleep(Duration::from_millis(1));
    }
    let line = format!("{HEAD}{}\n", token.max(read(folder)?));
    let temporary = folder.join(format!(
        "temp-{}-{:04x}.tokens",
        std::process::id(),
        fastrand::u16(..)
    ));
    disk.replace(&temporary, &folder.join(FILE_NAME), |file| {
        disk.io.write(file, line.as_bytes())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_only_rises_and_is_not_guessed_from_a_damaged_file() {
        let folder = tempfile::TempDir::new().unwrap();
        assert_eq!(read(folder.path()).unwrap(), 0);
        for token in [7, 5] {
            raise(&Disk::default(), folder.path(), token).unwrap();
            assert_eq!(read(folder.path()).unwrap(), 7);
        }
        for text in [
            "",
            "keylatch-tokens-1 ",
            "keylatch-tokens-1 -1",
            "keylatch-tokens-2 7",
        ] {
            fs::write(folder.path().join(FILE_NAME), text).unwrap();
            assert!(read(folder.path()).is_err(), "{text}");
        }
    }
}
