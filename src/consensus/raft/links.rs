//! The links that this node has made to the others. Each carries one request at a time, and is kept
//! for the next, so that an election does not wait for a connection.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::log::lock;
use super::types::{Request, Response};
use super::wire::Wire;
use crate::config::consensus::Address;
use crate::consensus::setup::Dial;

/// For each address and urgency: how many requests may be under way. So a member that has stopped
/// answering costs no more than that.
const MAX_CALLS: usize = 4;
/// A large request may take as long as its bytes would at this many a second.
const SLOWEST_DISK: f64 = 10e6;

/// Greetings and heartbeats must leave room for entries and votes.
#[derive(Clone, Copy)]
pub enum Urgency {
    Routine,
    Urgent,
}

struct Pool {
    idle: Mutex<VecDeque<Wire>>,
    room: [Arc<Semaphore>; 2],
}

#[derive(Clone)]
pub struct Links {
    dial: Dial,
    patience: Duration,
    pools: Arc<Mutex<HashMap<Address, Arc<Pool>>>>,
}

/// It goes on when this is dropped, so that its link is not lost.
pub type Call = JoinHandle<io::Result<Response>>;

impl Links {
    pub fn new(dial: Dial, patience: Duration) -> Self {
        Self {
            dial,
            patience,
            pools: Arc::default(),
        }
    }

    /// Closes the links to all other addresses.
    pub fn keep_only(&self, addresses: &[Address]) {
        lock(&self.pools).retain(|address, _| addresses.contains(address));
    }

    pub async fn connect(&self, address: &Address) -> io::Result<Wire> {
        let (dial, address) = (Arc::clone(&self.dial), address.clone());
        Wire::new(
            tokio::task::spawn_blocking(move || dial(&address)).await??,
            self.patience,
        )
    }

    pub fn call(&self, address: &Address, request: Request, urgency: Urgency) -> io::Result<Call> {
        let new = || Pool {
            idle: Mutex::default(),
            room: [(); 2].map(|()| Semaphore::new(MAX_CALLS).into()),
        };
        let pool = Arc::clone(
            lock(&self.pools)
                .entry(address.clone())
                .or_insert_with(|| new().into()),
        );
        let permit = Arc::clone(&pool.room[urgency as usize]).try_acquire_owned();
        let permit = permit
            .map_err(|_| io::Error::new(io::ErrorKind::ResourceBusy, "it does not answer"))?;
        let (links, address) = (self.clone(), address.clone());
        Ok(tokio::spawn(async move {
            let _permit = permit;
            let idle = lock(&pool.idle).pop_front();
            let mut wire = match idle {
                Some(wire) => wire,
                None => links.connect(&address).await?,
            };
            let response = links.exchange(&mut wire, &request).await;
            match &response {
                Ok(_) => lock(&pool.idle).push_back(wire),
                // The others are likely to be as dead.
                Err(_) => lock(&pool.idle).clear(),
            }
            response
        }))
    }

    pub async fn ask(
        &self,
        address: &Address,
        request: Request,
        urgency: Urgency,
    ) -> io::Result<Response> {
        self.call(address, request, urgency)?.await?
    }

    async fn exchange(&self, wire: &mut Wire, request: &Request) -> io::Result<Response> {
        wire.patience = self.patience;
        let size = wire.send(request).await?;
        wire.patience += Duration::from_secs_f64(size as f64 / SLOWEST_DISK);
        wire.receive().await
    }
}

/// The error for a response that is not the one asked for.
pub fn unexpected(response: Response) -> io::Error {
    io::Error::other(match response {
        Response::Refused(cause) => cause.replace(char::is_control, " "),
        _ => "it answered another question".into(),
    })
}
