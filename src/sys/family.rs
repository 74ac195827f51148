//! The descendants of this process, whatever process group or session they have moved to.
//!
//! On Linux this process adopts their orphans, so none can slip away. On macOS and under qemu, a process
//! is lost from sight if its parent exits before it has been seen.

use std::collections::{HashMap, HashSet};

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub struct Family {
    pub adopts_orphans: bool,
    /// Where orphans are not adopted: the members at the last look.
    seen: HashSet<Pid>,
}

impl Family {
    pub fn new() -> std::io::Result<Self> {
        #[cfg(target_os = "linux")]
        let adopts_orphans = match nix::sys::prctl::set_child_subreaper(true) {
            Err(Errno::EINVAL) => false,
            outcome => outcome.map(|()| true)?,
        };
        #[cfg(target_os = "macos")]
        let adopts_orphans = false;
        Ok(Self {
            adopts_orphans,
            seen: HashSet::new(),
        })
    }

    /// Sends each signal once to each member. `child` gets them even if processes cannot be listed.
    pub fn signal(&mut self, child: Option<Pid>, signals: &[Signal]) {
        let mut members = self.members();
        members.extend(child);
        for member in members {
            for &signal in signals {
                // It has just exited, or belongs to another user.
                let _ = kill(member, signal);
            }
        }
    }

    /// Collects the children that have exited, and returns whether any child is left.
    pub fn reap(mut on_exit: impl FnMut(Pid, std::process::ExitStatus)) -> bool {
        loop {
            match super::job::try_wait_for_any() {
                Ok(Some((pid, status))) => on_exit(pid, status),
                Err(Errno::ECHILD) => return false,
                Ok(None) | Err(_) => return true,
            }
        }
    }

    /// Whether members live on although this process has no child.
    pub fn has_strays(&mut self) -> bool {
        !self.adopts_orphans && !self.members().is_empty()
    }

    fn members(&mut self) -> HashSet<Pid> {
        let (mut children, mut members) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        for (pid, parent) in processes().unwrap_or_default() {
            children.entry(parent).or_default().push(pid);
            members.extend(self.seen.get(&pid));
        }
        let mut parents: Vec<_> = members.iter().copied().chain([Pid::this()]).collect();
        while let Some(parent) = parents.pop() {
            for child in children.remove(&parent).unwrap_or_default() {
                members.insert(child);
                parents.push(child);
            }
        }
        if !self.adopts_orphans {
            self.seen.clone_from(&members);
        }
        members
    }
}

/// Every process, with its parent.
#[cfg(target_os = "linux")]
fn processes() -> Option<Vec<(Pid, Pid)>> {
    use std::fs;

    const PARENT: usize = 4;
    let id = |text: &str| text.parse().ok().map(Pid::from_raw);
    // The ids in another namespace's /proc would name other processes here.
    id(fs::read_link("/proc/self").ok()?.to_str()?).filter(|&own| own == Pid::this())?;
    let with_parent = |entry: fs::DirEntry| {
        let pid = id(entry.file_name().to_str()?)?;
        let parent = super::process::stat_field(pid, PARENT)?;
        Some((pid, Pid::from_raw(parent)))
    };
    let entries = fs::read_dir("/proc").ok()?.flatten();
    Some(entries.filter_map(with_parent).collect())
}

#[cfg(not(target_os = "linux"))]
fn processes() -> Option<Vec<(Pid, Pid)>> {
    use std::process::{Command, Stdio};

    let mut ps = Command::new("/bin/ps");
    ps.args(["-A", "-o", "pid=", "-o", "ppid="]);
    let ps = ps.stdout(Stdio::piped()).spawn().ok()?;
    let lister = Pid::from_raw(ps.id().cast_signed());
    let text = String::from_utf8(ps.wait_with_output().ok()?.stdout).ok()?;
    let pair = |line: &str| {
        let mut ids = (line.split_whitespace()).map(|id| id.parse().ok().map(Pid::from_raw));
        Some((ids.next()??, ids.next()??)).filter(|&(pid, _)| pid != lister)
    };
    Some(text.lines().filter_map(pair).collect())
}
