//! Sending the keys of `MIGRATE`, on a thread of its own where that can be, and acting on the answers.

use std::io;
use std::time::Duration;

use crate::commands::{Outcome, ReplyError, Stop};
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::dispatch::wake;
use crate::engine::reactions::pause;
use crate::engine::registry::Flags;
use crate::engine::state::client::ClientId;
use crate::engine::state::cluster::Redirection;
use crate::engine::state::pause::Reason;
use crate::engine::state::propagation::Targets;
use crate::engine::state::transfers::{Answers, Destination, Line, Shipment, Transfer};
use crate::resp::write_command;
use crate::store::{Change, Event, Manner};
use crate::text::slot::slot_of;

/// Each has a thread and a connection.
const MAX_UNDER_WAY: usize = 16;
const IDLE_MILLIS: i64 = 10_000;

#[derive(Debug, thiserror::Error)]
enum TransferError {
    #[error("IOERR error or timeout {0}")]
    Io(&'static str),
    #[error("TRYAGAIN {MAX_UNDER_WAY} MIGRATE commands are under way already")]
    Crowded,
}

impl ReplyError for TransferError {}

/// The requests for a shipment, one to a key.
#[derive(Default)]
pub struct Cargo {
    pub requests: Vec<u8>,
    /// For each lock, its place among the keys, and a request for a target that has no locks.
    pub fallbacks: Vec<(usize, Vec<u8>)>,
}

/// All that it takes to deliver a shipment without the engine.
struct Errand {
    line: Box<dyn Line>,
    is_open: bool,
    destination: Destination,
    cargo: Cargo,
    count: usize,
}

impl Errand {
    fn new(engine: &mut Engine, host: &mut dyn Host, shipment: &Shipment, cargo: Cargo) -> Self {
        let (destination, idle) = (shipment.destination.clone(), &mut engine.transfers.idle);
        let kept = idle
            .extract_if(.., |(known, ..)| *known == destination)
            .next();
        let timeout = Duration::from_millis(destination.timeout_millis);
        Self {
            is_open: kept.is_some(),
            line: kept.map_or_else(
                || host.dial(&destination.host, destination.port, timeout),
                |(_, line, _)| line,
            ),
            destination,
            cargo,
            count: shipment.keys.len(),
        }
    }

    fn run(mut self) -> (Answers, Box<dyn Line>) {
        // The target may have closed a connection that was kept.
        let greeted = match self.is_open.then(|| self.greet()) {
            Some(Err(error))
                if matches!(
                    error.kind(),
                    io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut
                ) =>
            {
                Err(error)
            }
            Some(Ok(None)) => Ok(None),
            _ if self.line.open().is_err() => {
                return (Answers::Failed("connecting to the client"), self.line);
            }
            _ => self.greet(),
        };
        let answers = greeted.and_then(|refusal| match refusal {
            Some(text) => Ok(Answers::Refused(text)),
            None => self.deliver().map(Answers::Each),
        });
        (
            answers.unwrap_or(Answers::Failed("reading to target instance")),
            self.line,
        )
    }

    /// Returns the target's refusal, if any. No key is sent until the right database is selected.
    fn greet(&mut self) -> io::Result<Option<Vec<u8>>> {
        let (
            Destination {
                credentials, db, ..
            },
            mut requests,
        ) = (&self.destination, Vec::new());
        if !credentials.is_empty() {
            let words: Vec<_> = [&b"AUTH"[..]]
                .into_iter()
                .chain(credentials.iter().map(Vec::as_slice))
                .collect();
            write_command(&mut requests, words.into_iter());
        }
        write_command(
            &mut requests,
            [b"SELECT", db.to_string().as_bytes()].into_iter(),
        );
        let answers = self
            .line
            .exchange(&requests, 1 + usize::from(!credentials.is_empty()))?;
        Ok(answers.into_iter().find(|answer| !answer.starts_with(b"+")))
    }

    fn deliver(&mut self) -> io::Result<Vec<Vec<u8>>> {
        let mut answers = self.line.exchange(&self.cargo.requests, self.count)?;
        let unknown = self
            .cargo
            .fallbacks
            .iter()
            .filter(|(at, _)| answers[*at].starts_with(b"-ERR unknown command"));
        let (places, requests): (Vec<usize>, Vec<&[u8]>) =
            unknown.map(|(at, request)| (*at, &request[..])).unzip();
        for (answer, at) in self
            .line
            .exchange(&requests.concat(), places.len())?
            .into_iter()
            .zip(places)
        {
            answers[at] = answer;
        }
        Ok(answers)
    }
}

/// Starts a transfer, whose outcome the client is to wait for.
pub fn begin(
    engine: &mut Engine,
    host: &mut dyn Host,
    client: ClientId,
    shipment: Shipment,
    cargo: Cargo,
) -> Outcome {
    if engine.transfers.len() >= MAX_UNDER_WAY {
        return Err(TransferError::Crowded.into());
    }
    let errand = Errand::new(engine, host, &shipment, cargo);
    let task = engine.persistence.disk.spawn(|_| Ok(errand.run()));
    engine.transfers.add(Transfer {
        shipment,
        client: Some(client),
        task,
    });
    pause::hold_writes(engine, Reason::Transfer, true);
    Ok(())
}

/// The same from start to end, while every client waits.
pub fn run_now(
    engine: &mut Engine,
    host: &mut dyn Host,
    shipment: &Shipment,
    cargo: Cargo,
) -> Outcome {
    let (answers, _) = Errand::new(engine, host, shipment, cargo).run();
    conclude(engine, shipment, answers)
}

/// Runs in every turn of the loop.
#[inline]
pub fn tick(engine: &mut Engine, host: &mut dyn Host) {
    let now = engine.store.now.instant();
    engine
        .transfers
        .idle
        .retain(|(.., since)| now.millis_since(*since) < IDLE_MILLIS);
    if engine.transfers.is_empty() {
        return;
    } else if engine.replication.is_replica() {
        engine.transfers.disown();
    }
    // Under `CLIENT PAUSE`, no key may be deleted.
    while engine.pause.current.is_none()
        && let Some((
            Transfer {
                shipment, client, ..
            },
            answers,
            line,
        )) = engine.transfers.take_ended()
    {
        if let Some(line) = line.filter(|_| engine.transfers.idle.len() < MAX_UNDER_WAY) {
            engine
                .transfers
                .idle
                .push((shipment.destination.clone(), line, now));
        }
        let outcome = conclude(engine, &shipment, answers);
        engine
            .propagation
            .send_effects(Targets::all(), &mut engine.store, Manner::default());
        if std::mem::take(&mut engine.transfers.has_put_off) {
            // Nothing was flushed, but this is how every waiter gets another look.
            engine
                .store
                .indexes()
                .for_each(|db| engine.waiters.on_change(Change::Flushed(db)));
        }
        wake::pass_on(engine, host);
        client
            .into_iter()
            .for_each(|id| answer(engine, id, outcome.as_ref().err()));
        pause::hold_writes(engine, Reason::Transfer, !engine.transfers.is_empty());
    }
}

fn answer(engine: &mut Engine, id: ClientId, failure: Option<&Stop>) {
    if engine
        .waiters
        .parked
        .get(&id)
        .is_some_and(|it| it.command.flags.contains(Flags::EXPORTS_KEYS))
    {
        let client = &mut engine.clients[id];
        (client.log_offset, client.replica_offset) = (
            engine.propagation.log.offset(),
            engine.propagation.replicas.offset(),
        );
        wake::interrupt(engine, id, |_, reply| match failure {
            Some(Stop::Error(text)) => reply.error(text),
            _ => reply.ok(),
        });
    }
}

/// Deletes the keys that have arrived. The journal has that afterwards.
fn conclude(engine: &mut Engine, shipment: &Shipment, answers: Answers) -> Outcome {
    let refusal = |line: &[u8]| {
        Stop::quoting(
            "ERR Target instance replied with error: {}",
            &[line.strip_prefix(b"-").unwrap_or(line)],
        )
    };
    let answers = match answers {
        Answers::Each(answers) => answers,
        Answers::Refused(line) => return Err(refusal(&line)),
        Answers::Failed(step) => return Err(TransferError::Io(step).into()),
    };
    for (key, answer) in shipment.keys.iter().zip(&answers) {
        if answer.starts_with(b"+") && !shipment.copies {
            redirect_waiters(engine, shipment, key);
            engine.store.db(shipment.db).entry(key).remove(Event::DEL);
        }
    }
    let refused = answers.iter().find(|answer| !answer.starts_with(b"+"));
    refused.map_or(Ok(()), |line| Err(refusal(line)))
}

/// A lock that has moved is not free, so those who wait for it are sent after it.
fn redirect_waiters(engine: &mut Engine, shipment: &Shipment, key: &[u8]) {
    let Destination { host, port, db, .. } = &shipment.destination;
    let waiters: Vec<_> = engine
        .waiters
        .queue_for(shipment.db, key)
        .map(|parked| parked.ticket.1)
        .collect();
    for id in waiters {
        let text = match &engine.cluster {
            Some(cluster) => {
                let (slot, is_tls) = (slot_of(key), engine.clients[id].peer.is_tls);
                let target = cluster
                    .membership
                    .migrating_to(slot)
                    .map(|it| cluster.endpoint(it, is_tls));
                Redirection::Ask(slot, target.unwrap_or_else(|| format!("{host}:{port}")))
                    .to_string()
            }
            None if *db == i64::from(shipment.db.number()) => format!("REDIRECT {host}:{port}"),
            None => format!("ERR the lock has moved to database {db} of {host}:{port}"),
        };
        wake::interrupt(engine, id, |_, reply| reply.error(text));
    }
}
