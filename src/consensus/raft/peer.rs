//! Another member, as openraft sees it.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use openraft::error::{
    Fatal, NetworkError, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetwork, RaftNetworkFactory, Snapshot};

use super::links::{Call, Links, Urgency, unexpected};
use super::types::{LogId, Message, OpenSnapshot, Request, Response, Types, Vote};
use super::wire::PIECE;
use crate::config::consensus::Address;

type Outcome<T> = Result<T, RPCError<u64, Address, RaftError<u64>>>;

const BACKOFF: Duration = Duration::from_millis(50);
/// For this long after an answer, a member is not sent a message that has no entries.
const QUIET: Duration = Duration::from_millis(10);
/// How long a member may take to put a whole snapshot on its disk.
const INSTALL: Duration = Duration::from_secs(300);

/// An append that has been sent.
struct Sent {
    vote: Vote,
    previous: Option<LogId>,
    last: Option<LogId>,
    call: Call,
}

pub struct Peer {
    links: Links,
    id: u64,
    address: Address,
    /// openraft waits only one heartbeat for an answer, and then asks again. A large entry or a
    /// slow disk would never get through, so the second try waits for the first one's answer.
    sent: Option<Sent>,
    /// What the member last said that it has, and when.
    matched: Option<(Vote, Option<LogId>, Instant)>,
}

impl RaftNetworkFactory<Types> for Links {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, address: &Address) -> Peer {
        Peer {
            links: self.clone(),
            id,
            address: address.clone(),
            sent: None,
            matched: None,
        }
    }
}

impl Peer {
    async fn append(
        &mut self,
        request: AppendEntriesRequest<Types>,
    ) -> io::Result<AppendEntriesResponse<u64>> {
        let (vote, previous) = (request.vote, request.prev_log_id);
        let last = request
            .entries
            .last()
            .map(|entry| entry.log_id)
            .or(previous);
        // openraft announces each commit at once, which would keep the next entry waiting. That
        // entry or the next heartbeat tells of it too. A read is confirmed by a new `Peer`, which asks.
        if last == previous
            && self
                .matched
                .is_some_and(|(by, id, at)| (by, id) == (vote, last) && at.elapsed() < QUIET)
        {
            return Ok(AppendEntriesResponse::Success);
        }
        let is_repeat = |sent: &Sent| {
            (sent.vote, sent.previous) == (vote, previous)
                && previous < sent.last
                && sent.last <= last
        };
        let sent = match self.sent.take().filter(is_repeat) {
            Some(sent) => sent,
            None => {
                let urgency = if last == previous {
                    Urgency::Routine
                } else {
                    Urgency::Urgent
                };
                let request = Request::To(self.id, Message::Append(request));
                let call = self.links.call(&self.address, request, urgency)?;
                Sent {
                    vote,
                    previous,
                    last,
                    call,
                }
            }
        };
        let (reached, sent) = (sent.last, self.sent.insert(sent));
        let response = (&mut sent.call).await;
        self.sent = None;
        match response?? {
            Response::Append(AppendEntriesResponse::Success) => {
                self.matched = Some((vote, reached, Instant::now()));
                Ok(match reached == last {
                    true => AppendEntriesResponse::Success,
                    false => AppendEntriesResponse::PartialSuccess(reached),
                })
            }
            Response::Append(refusal) => Ok(refusal),
            other => Err(unexpected(other)),
        }
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        snapshot: OpenSnapshot,
    ) -> io::Result<SnapshotResponse<u64>> {
        let OpenSnapshot { label, mut file } = snapshot;
        let (size, mut piece) = (file.metadata()?.len(), vec![0; PIECE]);
        let mut wire = self.links.connect(&self.address).await?;
        wire.send(&Request::To(
            self.id,
            Message::Snapshot { vote, label, size },
        ))
        .await?;
        match wire.receive().await? {
            Response::Done => {}
            other => return Err(unexpected(other)),
        }
        while let len @ 1.. = file.read(&mut piece)? {
            wire.write(&piece[..len]).await?;
            tokio::task::yield_now().await;
        }
        wire.patience = wire.patience.max(INSTALL.min(Duration::from_micros(size)));
        match wire.receive().await? {
            Response::Snapshot(response) => Ok(response),
            other => Err(unexpected(other)),
        }
    }
}

impl RaftNetwork<Types> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Outcome<AppendEntriesResponse<u64>> {
        match self.append(request).await {
            Ok(response) => Ok(response),
            // It may only be slow, which is no reason for openraft to back off.
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                tokio::time::sleep(Duration::from_millis(1)).await;
                Err(NetworkError::new(&error).into())
            }
            Err(error) => Err(Unreachable::new(&error).into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        _: RPCOption,
    ) -> Outcome<VoteResponse<u64>> {
        let request = Request::To(self.id, Message::Vote(request));
        match self
            .links
            .ask(&self.address, request, Urgency::Urgent)
            .await
        {
            Ok(Response::Vote(response)) => Ok(response),
            other => Err(Unreachable::new(&other.map_or_else(|error| error, unexpected)).into()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<Types, Fatal<u64>>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, *snapshot.snapshot) => {
                sent.map_err(|error| Unreachable::new(&error).into())
            }
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(BACKOFF))
    }
}
