//! Answering another member, on a link that it has made.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use openraft::raft::AppendEntriesResponse;

use super::election;
use super::log::lock;
use super::node::Node;
use super::types::{Label, Message, OpenSnapshot, Raft, Request, Response, Vote};
use super::wire::{PIECE, Wire};
use crate::consensus::setup::{Duplex, snapshot_path};

/// A link that is wanted is used far more often.
const IDLE: Duration = Duration::from_secs(60);

pub async fn serve(node: &Node, socket: Duplex) -> io::Result<()> {
    let mut wire = Wire::new(socket, IDLE.max(node.tenths(100)))?;
    // The reply to `CONSENSUS.LINK`. The other side has sent nothing since.
    wire.write(b"+OK\r\n").await?;
    loop {
        let refusal = |cause: &str| Response::Refused(cause.into());
        let response = match (wire.receive().await?, node.raft.get(), node.log.error()) {
            (Request::Greet, ..) => Response::Greeting(node.greeting()),
            (Request::To(id, _), ..) if id != node.id => {
                refusal("another node has its address now")
            }
            (_, None, _) => refusal("it is starting"),
            (_, _, Some(error)) => refusal(&error),
            (Request::To(_, message), Some(raft), None) => {
                answer(node, raft, message, &mut wire).await?
            }
        };
        wire.send(&response).await?;
    }
}

fn hear_leader(node: &Node, vote: Vote) {
    let id = vote.leader_id.node_id;
    if node.leader_within(10) != Some(id) {
        node.bell.notify_one();
    }
    lock(&node.heard).leader = Some((id, Instant::now()));
}

async fn answer(
    node: &Node,
    raft: &Raft,
    message: Message,
    wire: &mut Wire,
) -> io::Result<Response> {
    Ok(match message {
        Message::Append(request) => {
            let vote = request.vote;
            let response = raft
                .append_entries(request)
                .await
                .map_err(io::Error::other)?;
            if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
                hear_leader(node, vote);
            }
            Response::Append(response)
        }
        Message::Vote(request) => {
            let response = raft.vote(request).await.map_err(io::Error::other)?;
            if response.vote_granted {
                lock(&node.heard).voted_at = Some(Instant::now());
            }
            Response::Vote(response)
        }
        Message::Snapshot { vote, label, size } => {
            let name = fastrand::u64(..);
            let install = async {
                let snapshot = receive_snapshot(node, Label { name, ..label }, size, wire).await?;
                raft.install_full_snapshot(vote, snapshot.into())
                    .await
                    .map_err(io::Error::other)
            };
            let installed = install.await;
            node.log.discard_snapshot(name);
            Response::Snapshot(installed?)
        }
        Message::TakeOver => {
            election::take_over(node, raft).await;
            Response::Done
        }
    })
}

async fn receive_snapshot(
    node: &Node,
    label: Label,
    size: u64,
    wire: &mut Wire,
) -> io::Result<OpenSnapshot> {
    let (path, disk) = (
        snapshot_path(&node.setup.folder, label.name),
        node.setup.disk.clone(),
    );
    let (file, mut left) = (File::create(&path)?, size);
    wire.send(&Response::Done).await?;
    while left > 0 {
        let len = left.min(PIECE as u64);
        wire.take(len as usize, |bytes| disk.io.write(&file, bytes))
            .await??;
        left -= len;
        tokio::task::yield_now().await;
    }
    let sync = move || {
        disk.io.sync(&file)?;
        disk.sync_folder_of(&path)?;
        Ok(OpenSnapshot { label, file })
    };
    tokio::task::spawn_blocking(sync).await?
}
