//! This process's limits and use of resources.

mod supervisor;

use std::time::Duration;

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::TimeValLike;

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
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    let duration = |micros: i64| Duration::from_micros(micros.unsigned_abs());
    Some((
        duration(usage.system_time().num_microseconds()),
        duration(usage.user_time().num_microseconds()),
    ))
}

/// Bytes of physical memory in use, where the system tells.
pub fn resident_memory() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim().strip_suffix(" kB")?.parse::<usize>().ok()? * 1024)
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
