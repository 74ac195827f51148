//! Puts the terminal back as it was, after a program that was killed while it had it.

use std::io::{self, IsTerminal};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{getpgrp, tcgetpgrp, tcsetpgrp};

pub struct Terminal(Termios);

impl Terminal {
    /// `None` unless this process is in the foreground, with no pager after it to own the modes.
    pub fn save() -> Option<Self> {
        let is_ours = io::stdout().is_terminal() && tcgetpgrp(io::stdin()) == Ok(getpgrp());
        tcgetattr(io::stdin()).ok().filter(|_| is_ours).map(Self)
    }

    /// Does nothing if another living process group has the terminal.
    pub fn restore(&self) {
        let Ok(foreground) = tcgetpgrp(io::stdin()) else {
            return;
        };
        // An interactive shell takes the terminal for a group of its own.
        if foreground == getpgrp() || killpg(foreground, None) == Err(Errno::ESRCH) {
            // Otherwise taking it back from the background would stop this process.
            let _ = SigSet::from(Signal::SIGTTOU).thread_block();
            let _ = tcsetpgrp(io::stdin(), getpgrp());
            let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
        }
    }
}
