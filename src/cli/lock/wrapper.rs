//! The process that the user starts: it holds the lock, passes signals on, and gives the exit code.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use signal_hook::consts::SIGINT;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::channel::{Order, Report};
use super::guard;
use super::holder::{Holder, PAUSE, Request};
use super::lease::Lease;
use crate::cli::client::{Client, Printable};
use crate::cli::failure::{Failure, say};
use crate::sys::family::Family;
use crate::sys::{Terminal, job, uptime};

const TAKEN: &str = "the server no longer has it for this owner";

pub fn run(client: Client, request: &Request, command: &[OsString]) -> Result<u8, Failure> {
    // First of all, while there is one thread and no connection for it to inherit.
    let guard = GuardProcess::fork(command, request.ttl)
        .map_err(|error| Failure::System("cannot start a process", error))?;
    let mut holder = Holder::new(client, request);
    // Until this returns, a signal simply ends the process, and the server drops the waiter.
    let (token, lease) = holder.acquire()?;
    if let Err(error) = relay_signals(&guard.channel) {
        holder.release(lease);
        return Err(Failure::System("cannot handle signals", error));
    }
    let terminal = Terminal::save();
    Order::Renewed(lease.start).send(&guard.channel);
    Order::Start(token).send(&guard.channel);
    let wrapper = Wrapper {
        holder,
        guard,
        lease,
        renew_at: Some(lease.renew_at()),
        trouble: None,
        loss: None,
    };
    let status = wrapper
        .hold(&command[0])
        .inspect_err(|_| terminal.iter().for_each(Terminal::restore))?;
    if status.signal() == Some(SIGINT) {
        // A shell leaves its script or loop only if the program that it ran died of the signal.
        let _ = signal_hook::low_level::emulate_default_handler(SIGINT);
    }
    let by_signal = || 128 + status.signal().unwrap_or(0);
    Ok(status.code().unwrap_or_else(by_signal) as u8)
}

fn relay_signals(channel: &UnixStream) -> io::Result<()> {
    let numbers = guard::relayed_signals().map(|signal| signal as i32);
    let mut signals = SignalsInfo::<WithRawSiginfo>::new(numbers)?;
    let channel = channel.try_clone()?;
    thread::Builder::new().spawn(move || {
        // The command has had those from the keyboard, and a second Ctrl-C often means "at once".
        for info in signals.forever().filter(|it| !job::is_from_keyboard(it)) {
            if let Ok(signal) = Signal::try_from(info.si_signo) {
                Order::PassOn(signal).send(&channel);
            }
        }
    })?;
    Ok(())
}

struct GuardProcess {
    pid: Pid,
    channel: UnixStream,
    /// What the guard leaves if it is killed. `None` if this process came with children of its own,
    /// as after a shell's `exec`, which are not ours to kill.
    orphans: Option<Family>,
}

impl GuardProcess {
    fn fork(command: &[OsString], ttl: Duration) -> io::Result<Self> {
        let has_children = Family::reap(|_, _| {});
        let orphans = (!has_children).then(Family::new).transpose()?;
        let (ours, theirs) = UnixStream::pair()?;
        let (pid, channel) = job::fork(ours, move || guard::run(&theirs, command, ttl))?;
        Ok(Self {
            pid,
            channel,
            orphans,
        })
    }

    /// Returns whether they are known to be gone.
    fn kill_orphans(&mut self) -> bool {
        let Some(family) = &mut self.orphans else {
            return false;
        };
        while Family::reap(|_, _| {}) {
            family.signal(None, &[Signal::SIGKILL]);
            thread::sleep(PAUSE / 10);
        }
        family.adopts_orphans
    }
}

impl Drop for GuardProcess {
    /// In a container whose first process collects no orphans, each run would leave a zombie.
    fn drop(&mut self) {
        let _ = self.channel.shutdown(std::net::Shutdown::Both);
        let _ = waitpid(self.pid, None);
    }
}

struct Wrapper<'a> {
    holder: Holder<'a>,
    guard: GuardProcess,
    lease: Lease,
    /// `None` once the server has said that the lock is not ours.
    renew_at: Option<Duration>,
    /// Why the last renewal failed, if it did.
    trouble: Option<String>,
    loss: Option<String>,
}

impl Wrapper<'_> {
    /// Renews the lease until the command and all that must end with it have gone.
    fn hold(mut self, program: &OsString) -> Result<ExitStatus, Failure> {
        let status = loop {
            if !self.wait_for_report() {
                self.renew_if_due();
                continue;
            }
            match Report::receive(&self.guard.channel) {
                Some(Report::Finished(status)) => break status,
                Some(Report::Overdue) => {
                    let cause = self.trouble.as_deref();
                    let cause = cause.unwrap_or("this process was stopped or held up");
                    self.lose(format!("it was not renewed in time ({cause})"));
                }
                Some(Report::CannotRun(errno)) => {
                    self.holder.release(self.lease);
                    let name = Printable(program.as_bytes()).to_string();
                    return Err(Failure::CannotRun(
                        name,
                        io::Error::from_raw_os_error(errno),
                    ));
                }
                None => {
                    if self.guard.kill_orphans() {
                        self.holder.release(self.lease);
                    }
                    let reason = "the process that guards the command was killed";
                    return Err(Failure::Lost(reason.into()));
                }
            }
        };
        // A server that is in trouble would only hold up the exit.
        let is_worth_it =
            self.renew_at.is_some() && (self.loss.is_none() || self.trouble.is_none());
        if is_worth_it && !self.holder.release(self.lease) {
            self.loss.get_or_insert(TAKEN.into());
        }
        self.loss.map_or(Ok(status), |it| Err(Failure::Lost(it)))
    }

    /// Returns `false` if it is time to look at the lease instead.
    fn wait_for_report(&mut self) -> bool {
        // Should somebody have stopped the guard, it must not sleep through its deadline.
        let _ = kill(self.guard.pid, Signal::SIGCONT);
        let left = self.renew_at.map(|moment| moment.saturating_sub(uptime()));
        // A timeout stands still while the machine is suspended.
        let limit = left.unwrap_or(Duration::MAX).min(Duration::from_secs(1));
        let reports = self.guard.channel.as_fd();
        let Some(socket) = self.holder.client.socket() else {
            return job::readable([reports], limit) == [true];
        };
        let [has_report, is_dropped] = job::readable([reports, socket], limit);
        if is_dropped {
            // The server may have restarted without the lock, so ask soon.
            self.holder.client.disconnect();
            let soon = self.lease.start + PAUSE;
            self.renew_at = self.renew_at.map(|moment| moment.min(soon));
        }
        has_report
    }

    fn renew_if_due(&mut self) {
        if self.renew_at.is_none_or(|moment| uptime() < moment) {
            return;
        }
        match self.holder.renew(self.lease.time_for_a_renewal()) {
            Ok(Some(lease)) => {
                Order::Renewed(lease.start).send(&self.guard.channel);
                (self.lease, self.renew_at, self.trouble) = (lease, Some(lease.renew_at()), None);
            }
            Ok(None) => {
                Order::Lost.send(&self.guard.channel);
                self.renew_at = None;
                self.lose(TAKEN.into());
            }
            // Whatever the error, the lock is ours until the guard says that time is up.
            Err(error) => {
                let pause = self.trouble.as_ref().map_or(Duration::ZERO, |_| PAUSE);
                self.renew_at = Some(uptime() + pause);
                self.trouble = Some(self.holder.client.explain(&error));
            }
        }
    }

    fn lose(&mut self, reason: String) {
        if self.loss.is_none() {
            say("the lock is no longer safe, so the command is being ended");
            self.loss = Some(reason);
        }
    }
}
