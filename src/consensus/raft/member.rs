//! The consensus thread: starting it, its tasks, and the engine's end of its channels.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use openraft::SnapshotPolicy;
use tokio::sync::mpsc;

use super::election::{self, VOTE_TENTHS};
use super::log::Log;
use super::node::Node;
use super::segments::Segments;
use super::types::Raft;
use super::{answer, feed, founding, membership, status};
use crate::consensus::messages::{News, Order};
use crate::consensus::setup::{Duplex, Setup};

/// How many batches of entries may wait for the engine.
const FEED_ROOM: usize = 8;

enum Job {
    Obey(Order),
    Serve(Duplex),
}

/// This node's membership of a group. The thread ends when this is dropped.
pub struct Member {
    jobs: Option<mpsc::UnboundedSender<Job>>,
    news: mpsc::UnboundedReceiver<News>,
    data: mpsc::Receiver<News>,
    thread: Option<JoinHandle<()>>,
}

impl Member {
    pub fn start(setup: Setup) -> io::Result<Self> {
        let mut segments = Segments::open(&setup.folder, setup.segment_size, setup.disk.clone())?;
        if setup.recover == Some(segments.state.id) {
            founding::recover(&mut segments, &setup.own)?;
        } else if setup.recover.is_some() {
            tracing::warn!(
                "consensus-recover has no effect, since this node's id is {:016x}",
                segments.state.id
            );
        }
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("consensus-aid")
            .build()?;
        let ((jobs, inbox), (tell, news)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (feed, data) = mpsc::channel(FEED_ROOM);
        let node = Arc::new(Node::new(setup, Log::new(segments), tell));
        let thread = thread::Builder::new()
            .name("consensus".into())
            .spawn(move || {
                crate::sys::affinity::enter_background();
                if let Err(error) = runtime.block_on(run(&node, inbox, feed)) {
                    node.tell(News::Failed(error.to_string()), true);
                }
                runtime.shutdown_background();
            })?;
        Ok(Self {
            jobs: Some(jobs),
            news,
            data,
            thread: Some(thread),
        })
    }

    pub fn order(&self, order: Order) {
        self.jobs.as_ref().map(|jobs| jobs.send(Job::Obey(order)));
    }

    /// Takes over a link that another member has made.
    pub fn adopt(&self, link: Duplex) {
        self.jobs.as_ref().map(|jobs| jobs.send(Job::Serve(link)));
    }

    pub fn has_data(&self) -> bool {
        !self.data.is_empty()
    }

    /// Snapshots and entries come only while the engine `wants_data`.
    pub fn take_news(&mut self, wants_data: bool) -> Option<News> {
        let data = wants_data.then(|| self.data.try_recv().ok()).flatten();
        data.or_else(|| match self.news.try_recv() {
            Err(mpsc::error::TryRecvError::Disconnected) => {
                Some(News::Failed("its thread has ended".into()))
            }
            received => received.ok(),
        })
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.jobs = None;
        self.thread.take().map(JoinHandle::join);
    }
}

async fn run(
    node: &Arc<Node>,
    mut inbox: mpsc::UnboundedReceiver<Job>,
    engine: mpsc::Sender<News>,
) -> io::Result<()> {
    let work = async {
        while let Some(job) = inbox.recv().await {
            let node = Arc::clone(node);
            match job {
                Job::Obey(order) => _ = tokio::spawn(async move { obey(&node, order).await }),
                Job::Serve(link) => {
                    _ = tokio::spawn(async move { answer::serve(&node, link).await })
                }
            }
        }
    };
    let take_part = async {
        if node.log.segments().last_id().is_none() {
            founding::find_or_found(node).await?;
        }
        let raft = start_raft(node).await?;
        tokio::select! {
            () = election::watch(node, &raft) => Ok(()),
            outcome = feed::run(node, engine) => outcome,
        }
    };
    tokio::select! {
        () = work => Ok(()),
        outcome = take_part => outcome,
        () = status::keep_in_touch(node) => Ok(()),
        error = status::report(node) => Err(error),
    }
}

async fn start_raft(node: &Node) -> io::Result<Raft> {
    let millis = |tenths| node.tenths(tenths).as_millis() as u64;
    let config = openraft::Config {
        heartbeat_interval: millis(1),
        election_timeout_min: millis(VOTE_TENTHS),
        election_timeout_max: millis(VOTE_TENTHS) + 1,
        enable_elect: false,
        snapshot_policy: SnapshotPolicy::Never,
        // So that a member which is a moment behind is not sent the whole snapshot.
        max_in_snapshot_log_to_keep: 100,
        ..Default::default()
    };
    let config = config.validate().map_err(io::Error::other)?.into();
    node.machine.rewind();
    let raft = Raft::new(
        node.id,
        config,
        node.links.clone(),
        node.log.clone(),
        node.machine.clone(),
    );
    let raft = raft.await.map_err(io::Error::other)?;
    Ok(node.raft.get_or_init(|| raft).clone())
}

/// An order that fails gets no answer. This node then no longer leads, which its status tells.
async fn obey(node: &Node, order: Order) {
    let Some(raft) = node.raft.get() else { return };
    match order {
        Order::Append(entry) => _ = raft.client_write(entry).await,
        Order::Confirm { term, ticket } => {
            // A lapse too short for the status to show must not leave the engine waiting.
            let still_leads = || {
                let metrics = node.metrics();
                metrics.state.is_leader() && metrics.current_term == term
            };
            loop {
                match raft.get_read_log_id().await {
                    Ok((Some(id), _)) if id.leader_id.term == term => {
                        return node.tell(News::Confirmed { ticket }, true);
                    }
                    _ if still_leads() => tokio::time::sleep(Duration::from_millis(5)).await,
                    _ => return,
                }
            }
        }
        Order::Reload => node.machine.reload(),
        Order::Compacted {
            name,
            index,
            position,
        } => match node.machine.label(name, index, position) {
            Some(label) => {
                node.log.adopt_snapshot(label).await;
                let _ = raft.trigger().snapshot().await;
            }
            None => node.log.discard_snapshot(name),
        },
        Order::Change { change, ticket } => {
            let outcome = membership::change(node, raft, change).await;
            node.tell(News::Changed { ticket, outcome }, true);
        }
        Order::HandOver => election::hand_over(node, raft).await,
    }
}
