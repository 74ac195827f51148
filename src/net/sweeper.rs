//! Frees large values on another thread, so that deleting one pauses no client.
//!
//! That alone is not enough with mimalloc. It queues a block for the thread that owns its page, which
//! later takes back all that are queued at once, and hands the empty pages to the system at once. So
//! during a long sweep the reactor takes blocks back often, and after it the sweeper hands pages over.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use crate::store::Garbage;
use crate::sys::heap;

/// How often the reactor takes blocks back.
const STEP: Duration = Duration::from_millis(1);
/// A sweep that takes this long has freed enough to be worth handing over.
const LONG_SWEEP: Duration = Duration::from_millis(10);

/// Garbage, and a share of `Sweeper::at_work` that is dropped after it.
type Job = (Vec<Garbage>, Arc<()>);

/// The thread starts with the first garbage, and ends when this is dropped.
#[derive(Default)]
pub struct Sweeper {
    jobs: Option<Sender<Job>>,
    at_work: Arc<()>,
    next_step: Option<Instant>,
}

impl Sweeper {
    /// Is called at each turn of the reactor, with garbage or without.
    pub fn dispose(&mut self, garbage: Vec<Garbage>) {
        if !garbage.is_empty() {
            let jobs = self.jobs.get_or_insert_with(|| {
                let (sender, receiver) = mpsc::channel();
                let _ = thread::Builder::new().name("sweeper".into()).spawn(|| {
                    crate::sys::affinity::enter_background();
                    sweep(receiver)
                });
                sender
            });
            // Without a thread, sending fails and the garbage is dropped here.
            let _ = jobs.send((garbage, Arc::clone(&self.at_work)));
            self.next_step = Some(Instant::now() + STEP);
        } else if self.next_step.is_some_and(|step| step <= Instant::now()) {
            self.next_step = (Arc::strong_count(&self.at_work) > 1).then(|| {
                heap::take_back();
                Instant::now() + STEP
            });
        }
    }

    /// How long the reactor may sleep before it calls `dispose` again.
    pub fn patience(&self) -> Duration {
        self.next_step.map_or(Duration::MAX, |_| STEP)
    }
}

fn sweep(jobs: Receiver<Job>) {
    for (garbage, at_work) in jobs {
        let start = Instant::now();
        drop(garbage);
        if start.elapsed() > LONG_SWEEP {
            // This gives the reactor time for the last blocks.
            thread::sleep(LONG_SWEEP);
            drop(at_work);
            heap::release(true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes as long to free as the other end of its channel lives.
    struct Slow(Receiver<()>);

    impl Drop for Slow {
        fn drop(&mut self) {
            let _ = self.0.recv();
        }
    }

    #[test]
    fn the_reactor_stays_awake_only_while_a_sweep_lasts() {
        let (mut sweeper, (hold, held)) = (Sweeper::default(), mpsc::channel());
        assert_eq!(sweeper.patience(), Duration::MAX);
        sweeper.dispose(vec![Box::new(Slow(held))]);
        let mut stays_awake = || {
            thread::sleep(STEP);
            sweeper.dispose(Vec::new());
            sweeper.patience() == STEP
        };
        assert!((0..5).all(|_| stays_awake()));
        drop(hold);
        assert!((0..60_000).any(|_| !stays_awake()));
    }
}
