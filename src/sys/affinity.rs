//! Which processors the threads run on. A new thread starts on those of the one that made it.

#[cfg(target_os = "linux")]
pub use linux::{enter_background, pin};

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::BTreeSet;
    use std::io;
    use std::sync::OnceLock;

    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    use nix::unistd::Pid;

    const THIS_THREAD: Pid = Pid::from_raw(0);

    static BACKGROUND: OnceLock<CpuSet> = OnceLock::new();

    /// Keeps this thread to `own`, and those that call [`enter_background`] to `background`. An
    /// empty set stands for the processors that the process has now.
    pub fn pin(own: &BTreeSet<usize>, background: &BTreeSet<usize>) -> io::Result<()> {
        let inherited = sched_getaffinity(THIS_THREAD)?;
        let to_set = |numbers: &BTreeSet<usize>| {
            let mut set = if numbers.is_empty() {
                inherited
            } else {
                CpuSet::new()
            };
            numbers.iter().try_for_each(|&it| set.set(it)).map(|()| set)
        };
        let (own, background) = (to_set(own)?, to_set(background)?);
        // Trying it here is how a set with no usable processor gets reported.
        sched_setaffinity(THIS_THREAD, &background)?;
        let _ = BACKGROUND.set(background);
        sched_setaffinity(THIS_THREAD, &inherited)?;
        Ok(sched_setaffinity(THIS_THREAD, &own)?)
    }

    pub fn enter_background() {
        if let Some(set) = BACKGROUND.get() {
            let _ = sched_setaffinity(THIS_THREAD, set);
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn pin(
    _: &std::collections::BTreeSet<usize>,
    _: &std::collections::BTreeSet<usize>,
) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}

#[cfg(not(target_os = "linux"))]
pub fn enter_background() {}
