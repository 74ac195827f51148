//! The process that starts the command, and sees to it that the command does not outlive the lease.
//!
//! It never waits on anything but its own timer: it prints nothing, and only the wrapper can write
//! to it. Once it has begun to end the command, no renewal changes its mind.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use signal_hook::low_level::pipe;

use super::channel::{Order, Report};
use super::lease::Lease;
use crate::sys::family::Family;
use crate::sys::{job, uptime};

/// A timeout stands still while the machine is suspended, so the clock is read this often.
const TICK: Duration = Duration::from_millis(50);
/// When the lock is known to be lost, the next holder may be at work already.
const GRACE_AFTER_LOSS: Duration = Duration::from_secs(1);

/// The signals that the wrapper passes on, and that neither it nor the guard dies of. Those that
/// were ignored from the start stay so, for the command too.
pub fn relayed_signals() -> impl Iterator<Item = Signal> {
    [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM]
        .into_iter()
        .filter(|&signal| !job::is_ignored(signal))
}

pub fn run(channel: &UnixStream, command: &[OsString], ttl: Duration) {
    let Some(Order::Renewed(start)) = Order::receive(channel) else {
        return;
    };
    let Some(Order::Start(token)) = Order::receive(channel) else {
        return;
    };
    let lease = Lease { start, ttl };
    // Both may have been stopped since the lease was confirmed.
    if uptime() >= lease.terminate_at() {
        Report::Overdue.send(channel);
        return Report::Finished(ExitStatus::default()).send(channel);
    }
    match Guard::start(channel, command, token, lease) {
        Ok(guard) => Report::Finished(guard.watch()),
        Err(error) => Report::CannotRun(error.raw_os_error().unwrap_or(Errno::EINVAL as i32)),
    }
    .send(channel);
}

struct Guard<'a> {
    channel: &'a UnixStream,
    has_wrapper: bool,
    /// Each signal makes it readable.
    wakeups: UnixStream,
    family: Family,
    command: Pid,
    /// Once there is one, the command's id may belong to another process.
    status: Option<ExitStatus>,
    was_told_to_stop: bool,
    lease: Lease,
    /// There is one from the moment that SIGTERM is sent.
    kill_at: Option<Duration>,
}

impl<'a> Guard<'a> {
    fn start(
        channel: &'a UnixStream,
        words: &[OsString],
        token: i64,
        lease: Lease,
    ) -> io::Result<Self> {
        let (family, (wakeups, waker)) = (Family::new()?, UnixStream::pair()?);
        wakeups.set_nonblocking(true)?;
        for signal in relayed_signals().chain([SIGCHLD]) {
            pipe::register(signal as i32, waker.try_clone()?)?;
        }
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command.env("KEYLATCH_TOKEN", token.to_string());
        job::tie_to_this_thread(&mut command);
        // The command keeps the wrapper's group and terminal. The guard leaves them, so that what
        // stops or kills the group spares it.
        let child = job::spawn_and_leave(command)?;
        Ok(Self {
            channel,
            has_wrapper: true,
            wakeups,
            family,
            command: Pid::from_raw(child.id().cast_signed()),
            status: None,
            was_told_to_stop: false,
            lease,
            kill_at: None,
        })
    }

    fn watch(mut self) -> ExitStatus {
        loop {
            self.wait();
            let has_children = Family::reap(|pid, status| {
                if pid == self.command {
                    self.status.get_or_insert(status);
                }
            });
            // Even a command that has finished by now may have run past the lease, in a suspend.
            if self.kill_at.is_none() && uptime() >= self.lease.terminate_at() {
                self.terminate(self.lease.grace());
                Report::Overdue.send(self.channel);
            }
            if let Some(status) = self.status {
                // A command that ends of its own accord may leave a daemon. One that is cut short,
                // as a shell is, may leave the very work that the lock protects.
                let was_cut_short =
                    status.signal().is_some() || self.was_told_to_stop || self.kill_at.is_some();
                if !was_cut_short || !(has_children || self.family.has_strays()) {
                    return status;
                }
                self.terminate(self.lease.grace());
            }
            // Again at each turn, for those that were born since the last.
            if self.kill_at.is_some_and(|moment| uptime() >= moment) {
                self.family.signal(self.living_command(), &[SIGKILL]);
            }
        }
    }

    /// Until a signal, an order or the next deadline. It obeys all the orders that have come.
    fn wait(&mut self) {
        let deadline = self.kill_at.unwrap_or(self.lease.terminate_at());
        let limit = match deadline.checked_sub(uptime()) {
            Some(left) => left.min(TICK),
            None if self.kill_at.is_some() => TICK / 5,
            None => Duration::ZERO,
        };
        if self.has_wrapper {
            job::readable([self.wakeups.as_fd(), self.channel.as_fd()], limit);
        } else {
            job::readable([self.wakeups.as_fd()], limit);
        }
        let _ = self.wakeups.read(&mut [0; 256]);
        while self.has_wrapper && job::readable([self.channel.as_fd()], Duration::ZERO) == [true] {
            self.obey(Order::receive(self.channel));
        }
    }

    fn obey(&mut self, order: Option<Order>) {
        match order {
            Some(Order::Renewed(start)) => self.lease.start = start,
            Some(Order::Start(_)) => {}
            Some(Order::PassOn(signal)) => {
                self.was_told_to_stop |= signal == SIGTERM;
                if let Some(command) = self.living_command() {
                    let _ = kill(command, signal);
                }
            }
            Some(Order::Lost) => self.terminate(self.lease.grace().min(GRACE_AFTER_LOSS)),
            None => {
                self.has_wrapper = false;
                self.terminate(self.lease.grace());
            }
        }
    }

    /// Sends SIGTERM, once, and has SIGKILL follow after `grace` at the latest.
    fn terminate(&mut self, grace: Duration) {
        let moment = self.lease.kill_at().min(uptime() + grace);
        // A stopped process is woken to handle it, but only while there is lease left.
        if self.kill_at.is_none() && uptime() < moment {
            let command = self.living_command();
            self.family.signal(command, &[SIGTERM, SIGCONT]);
        }
        self.kill_at = Some(self.kill_at.map_or(moment, |earlier| earlier.min(moment)));
    }

    fn living_command(&self) -> Option<Pid> {
        self.status.is_none().then_some(self.command)
    }
}
