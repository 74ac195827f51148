//! Connections to the leader, for the clients that a follower relays. A few threads make them, since
//! a name lookup and a login must not hold up the loop.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use super::Remote;
use super::members::Approach;
use super::stream::Stream;
use crate::config::consensus::Address;
use crate::engine::{Peer, RelayRequest};

/// Each may be held up for a while by a leader that has stopped answering.
const MAX_THREADS: usize = 16;

pub type Outcome = (RelayRequest, io::Result<(Stream, Peer)>);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(RelayRequest, Approach)>,
    /// By the address that they dial. So those that wait for a dead leader do not keep others from the new one.
    threads: Vec<Address>,
}

pub struct Relays {
    queue: Arc<Mutex<Queue>>,
    report: mpsc::Sender<Outcome>,
    outcomes: mpsc::Receiver<Outcome>,
    remote: Remote,
}

impl Relays {
    pub fn new(remote: Remote) -> Self {
        let (report, outcomes) = mpsc::channel();
        Self {
            queue: Arc::default(),
            report,
            outcomes,
            remote,
        }
    }

    /// A thread is started if there is room for one, and ends when no request for its leader waits.
    pub fn request(&self, request: RelayRequest, approach: Approach) {
        let (Ok(mut queue), leader) = (self.queue.lock(), request.leader.clone()) else {
            return;
        };
        queue.waiting.push_back((request, approach));
        if queue.threads.iter().filter(|&it| *it == leader).count() >= MAX_THREADS {
            return;
        }
        let (shared, report, remote, own) = (
            Arc::clone(&self.queue),
            self.report.clone(),
            self.remote.clone(),
            leader.clone(),
        );
        let work = move || {
            crate::sys::affinity::enter_background();
            while let Some((request, approach)) =
                shared.lock().ok().and_then(|mut it| it.next_for(&own))
            {
                let is_wanted = || request.attempt.strong_count() > 0;
                let outcome = approach.reach(&request.leader, &request.greeting, &is_wanted);
                let _ = report.send((request, outcome));
                remote.wake();
            }
        };
        if thread::Builder::new()
            .name("relay".into())
            .spawn(work)
            .is_ok()
        {
            queue.threads.push(leader);
        }
    }

    pub fn take_outcome(&self) -> Option<Outcome> {
        self.outcomes.try_recv().ok()
    }
}

impl Queue {
    /// If there is none, the thread that asks must end.
    fn next_for(&mut self, leader: &Address) -> Option<(RelayRequest, Approach)> {
        while self
            .waiting
            .pop_front_if(|(it, _)| it.attempt.strong_count() == 0)
            .is_some()
        {}
        let next = self.waiting.pop_front_if(|(it, _)| it.leader == *leader);
        if next.is_none()
            && let Some(at) = self.threads.iter().position(|it| it == leader)
        {
            self.threads.swap_remove(at);
        }
        next
    }
}
