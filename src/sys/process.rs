//! This process's limits and use of resources.

mod supervisor;

use std::time::Duration;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::TimeValLike;
use nix::unistd::{SysconfVar, sysconf};

pub use supervisor::Supervisor;

/// Descriptors for listeners, files and the poller.
const RESERVED_DESCRIPTORS: u64 = 32;

/// Raises the limit on open files to fit `clients` connections, and returns how many do fit.
pub fn make_room_for_clients(clients: usize) -> usize {
    let Ok((mut soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return clients;
    };
    let wanted = hard.min(clients as u64 + RESERVED_DESCRIPTORS);
    if wanted > soft && setrlimit(Resource::RLIMIT_NOFILE, wanted, hard).is_ok() {
        soft = wanted;
    }
    soft.saturating_sub(RESERVED_DESCRIPTORS)
        .clamp(1, clients as u64) as usize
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
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: usize = sizes.split(' ').nth(1)?.parse().ok()?;
    Some(pages * sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize)
}

/// The machine's physical memory, where the system tells.
pub fn system_memory() -> Option<usize> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    let size = text.strip_prefix("MemTotal:")?.split_whitespace().next()?;
    Some(size.parse::<usize>().ok()? * 1024)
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

/// Forks, and goes on in a child that has no terminal. The process must have only one thread.
pub fn daemonize() -> std::io::Result<()> {
    // The poller of other systems does not survive a fork.
    #[cfg(target_os = "linux")]
    return Ok(nix::unistd::daemon(true, false)?);
    #[cfg(not(target_os = "linux"))]
    return Err(std::io::ErrorKind::Unsupported.into());
}
