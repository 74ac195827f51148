//! Forking, starting a command, and what a process can learn of the signals that it gets.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;
use std::{ptr, thread};

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::unistd::{self, ForkResult, Pid};

/// Runs `work` in a copy of this process, which then exits. The copy drops its `parents_own`; the
/// parent gets it back.
pub fn fork<T>(parents_own: T, work: impl FnOnce()) -> io::Result<(Pid, T)> {
    match split()? {
        ForkResult::Parent { child } => Ok((child, parents_own)),
        ForkResult::Child => {
            drop(parents_own);
            work();
            std::process::exit(0)
        }
    }
}

/// The process must have only one thread, which is checked where the system tells.
fn split() -> io::Result<ForkResult> {
    // Unlike /proc/self/task, this leaves out the threads of an emulator such as qemu.
    const THREADS: usize = 20;
    if super::process::stat_field("self", THREADS).is_some_and(|count| count > 1) {
        return Err(io::Error::other("the process has several threads"));
    }
    // SAFETY: with one thread, no lock is held and no structure is half changed in the copy.
    Ok(unsafe { unistd::fork() }?)
}

/// A process on its way into the background, for which the original still waits.
pub struct Daemon(io::PipeWriter);

impl Daemon {
    /// Returns only in a copy of this process. The original exits with 0 once the copy has called
    /// [`Self::detach`], or with 1 if the copy ends first.
    pub fn fork() -> io::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        if split()?.is_parent() {
            drop(writer);
            if reader.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            // The copy may not have said why yet.
            let _ = nix::sys::wait::wait();
            std::process::exit(1);
        }
        Ok(Self(writer))
    }

    /// Lets go of the terminal.
    pub fn detach(mut self) -> io::Result<()> {
        unistd::setsid()?;
        let nowhere = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&nowhere)?;
        unistd::dup2_stdout(&nowhere)?;
        unistd::dup2_stderr(&nowhere)?;
        self.0.write_all(&[0])
    }
}

/// Has the kernel kill the command when the thread that starts it ends. Only Linux can.
pub fn tie_to_this_thread(command: &mut Command) {
    #[cfg(target_os = "linux")]
    {
        let parent = Pid::this();
        let tie = move || {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            // The parent may have died before the tie was made.
            if Pid::parent() == parent {
                Ok(())
            } else {
                Err(io::Error::from_raw_os_error(libc::ESRCH))
            }
        };
        // SAFETY: `tie` makes two plain system calls, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(tie) };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = command;
}

/// Starts a command in this process's group and session, and leaves both before the command runs.
/// A group's leader cannot leave.
pub fn spawn_and_leave(mut command: Command) -> io::Result<Child> {
    let (mut ours, mut theirs) = UnixStream::pair()?;
    let wait = move || {
        theirs.write_all(&[0])?;
        theirs.read_exact(&mut [0])
    };
    // SAFETY: `wait` only writes and reads a socket, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(wait) };
    let leave = move || {
        ours.read_exact(&mut [0])?;
        let _ = unistd::setsid();
        ours.write_all(&[0])
    };
    // `spawn` returns only once the command runs, so another thread has to answer.
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, leave)?;
        let child = command.spawn();
        // This closes the socket, which ends that thread if there was no child to write to it.
        drop(command);
        child
    })
}

/// Collects one child that has exited. nix's `waitpid` loses one that a real-time signal ended.
pub fn try_wait_for_any() -> nix::Result<Option<(Pid, ExitStatus)>> {
    let mut status = 0;
    // SAFETY: the call writes only to `status`.
    let pid = Errno::result(unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) })?;
    Ok((pid != 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status))))
}

/// As SIGHUP is under `nohup`. A command inherits that only if no handler is installed meanwhile.
pub fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: with a null new action the call only fills in `action`, for which zeros are valid too.
    let action = unsafe {
        libc::sigaction(signal as i32, ptr::null(), action.as_mut_ptr());
        action.assume_init()
    };
    action.sa_sigaction == libc::SIG_IGN
}

/// Whether it came from Ctrl-C or Ctrl-\, and so went to the whole process group.
pub fn is_from_keyboard(signal: &libc::siginfo_t) -> bool {
    #[cfg(target_os = "linux")]
    let is_typed = signal.si_code == libc::SI_KERNEL;
    // Other systems do not say, but only the foreground can be typed at.
    #[cfg(not(target_os = "linux"))]
    let is_typed = File::open("/dev/tty")
        .is_ok_and(|terminal| unistd::tcgetpgrp(terminal) == Ok(unistd::getpgrp()));
    is_typed && [libc::SIGINT, libc::SIGQUIT].contains(&signal.si_signo)
}

/// Waits until one of them can be read or has ended, and tells which. A signal cuts it short.
pub fn readable<const N: usize>(sources: [BorrowedFd; N], limit: Duration) -> [bool; N] {
    let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
    let limit = PollTimeout::try_from(limit.as_micros().div_ceil(1000));
    let is_ready = poll(&mut sources, limit.unwrap_or(PollTimeout::MAX)).is_ok();
    sources.map(|source| is_ready && source.any() != Some(false))
}

/// Not for arm64, whose tests run under qemu, which tells no count of threads.
#[cfg(all(test, target_os = "linux", target_arch = "x86_64"))]
mod tests {
    #[test]
    fn a_process_with_several_threads_is_not_forked() {
        let forked = std::thread::spawn(|| super::fork((), || {}))
            .join()
            .unwrap();
        assert!(forked.is_err_and(|error| error.to_string().contains("several threads")));
    }
}
