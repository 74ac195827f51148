//! This process's limits and use of resources.

mod supervisor;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::TimeValLike;

pub use supervisor::Supervisor;

const OOM_SCORE: &str = "/proc/self/oom_score_adj";
/// Descriptors for listeners, files and the poller.
const RESERVED_DESCRIPTORS: u64 = 32;
/// Each further I/O thread has a poller and a waker.
const DESCRIPTORS_PER_THREAD: u64 = 2;

/// Raises the limit on open files to fit `clients` connections, and returns how many do fit.
/// `io_threads` counts the thread that runs commands.
pub fn make_room_for_clients(clients: usize, io_threads: usize) -> usize {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return clients;
    };
    let reserved =
        RESERVED_DESCRIPTORS + DESCRIPTORS_PER_THREAD * (io_threads as u64).saturating_sub(1);
    let limit = raise(soft, hard.min(clients as u64 + reserved), |limit| {
        setrlimit(Resource::RLIMIT_NOFILE, limit, hard).is_ok()
    });
    limit.saturating_sub(reserved).clamp(1, clients as u64) as usize
}

/// Raises a limit as far towards `wanted` as `set` allows, and returns it. A system may refuse
/// less than its hard limit, as macOS does.
fn raise(mut limit: u64, mut wanted: u64, mut set: impl FnMut(u64) -> bool) -> u64 {
    let mut next = wanted;
    while limit < wanted {
        if set(next) {
            limit = next;
        } else {
            wanted = next - 1;
        }
        next = limit + (wanted - limit).div_ceil(2);
    }
    limit
}

/// Processor time spent in the kernel, and outside it.
pub fn cpu_time() -> Option<(Duration, Duration)> {
    cpu_time_of(UsageWho::RUSAGE_SELF)
}

/// The same for the calling thread, where the system tells.
pub fn thread_cpu_time() -> Option<(Duration, Duration)> {
    #[cfg(target_os = "linux")]
    return cpu_time_of(UsageWho::RUSAGE_THREAD);
    #[cfg(not(target_os = "linux"))]
    return None;
}

fn cpu_time_of(who: UsageWho) -> Option<(Duration, Duration)> {
    let usage = getrusage(who).ok()?;
    let times = [usage.system_time(), usage.user_time()];
    Some(
        times
            .map(|time| Duration::from_micros(time.num_microseconds().unsigned_abs()))
            .into(),
    )
}

/// Bytes of physical memory in use, where the system tells.
pub fn resident_memory() -> Option<usize> {
    resident_and_mapped().map(|[resident, _]| resident)
}

/// The same, and the part of it that is the program's code and other files.
#[cfg(target_os = "linux")]
pub fn resident_and_mapped() -> Option<[usize; 2]> {
    use nix::unistd::{SysconfVar, sysconf};
    use std::io::Read;

    let (mut file, mut line) = (std::fs::File::open("/proc/self/statm").ok()?, [0; 160]);
    let len = file.read(&mut line).ok()?;
    let page = sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize;
    let mut fields = str::from_utf8(&line[..len]).ok()?.split(' ').skip(1);
    let mut bytes = || Some(fields.next()?.parse::<usize>().ok()? * page);
    Some([bytes()?, bytes()?])
}

/// macOS does not tell the two apart.
#[cfg(target_os = "macos")]
pub fn resident_and_mapped() -> Option<[usize; 2]> {
    Some([super::heap::resident_memory(), 0])
}

/// The machine's physical memory when it was first asked for, where the system tells.
pub fn system_memory() -> Option<usize> {
    static BYTES: LazyLock<Option<usize>> = LazyLock::new(|| {
        let text = std::fs::read_to_string("/proc/meminfo").ok()?;
        let size = text.strip_prefix("MemTotal:")?.split_whitespace().next()?;
        Some(size.parse::<usize>().ok()? * 1024)
    });
    *BYTES
}

/// A number of `/proc/PROCESS/stat`, counted from 1 as in its manual page, where the system tells.
pub(super) fn stat_field(process: impl std::fmt::Display, number: usize) -> Option<i32> {
    let stat = std::fs::read(format!("/proc/{process}/stat")).ok()?;
    // The second field is the name, in parentheses, which may hold any bytes.
    let rest = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    rest.split_whitespace().nth(number - 3)?.parse().ok()
}

/// The program's file, or an empty path.
pub fn executable() -> &'static Path {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| std::env::current_exe().unwrap_or_default());
    &PATH
}

/// What Linux adds to this process's score when it picks one to kill for lack of memory.
pub fn oom_score() -> Option<i32> {
    std::fs::read_to_string(OOM_SCORE).ok()?.trim().parse().ok()
}

pub fn set_oom_score(score: i32) -> std::io::Result<()> {
    std::fs::write(OOM_SCORE, score.clamp(-1000, 1000).to_string())
}

/// Such as `Linux 6.1.0 x86_64`.
pub fn os_name() -> Option<String> {
    let name = nix::sys::utsname::uname().ok()?;
    Some(format!(
        "{} {} {}",
        name.sysname().display(),
        name.release().display(),
        name.machine().display()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_limit_is_stepped_down_to_the_greatest_that_is_allowed() {
        for (wanted, allowed, expected) in [
            (10_032, 4096, 4096),
            (10_032, 99_999, 10_032),
            (10_032, 0, 256),
            (100, 4096, 256),
        ] {
            let mut actual = 256;
            let reported = raise(actual, wanted, |limit| {
                actual = if limit <= allowed { limit } else { actual };
                limit <= allowed
            });
            assert_eq!((reported, actual), (expected, expected));
        }
    }
}
