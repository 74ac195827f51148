//! Attempts to reach the primary, each on a thread of its own: looking up a name, connecting and
//! loading a snapshot must not hold up the loop.
//!
//! An attempt that is given up ends soon, except in a name lookup, which cannot be interrupted. So
//! the threads are also limited in number, and the latest request waits for one.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use rustls::ClientConfig;

use super::route::Route;
use super::stream::Stream;
use super::tls::{Blocking, Contexts};
use super::{Remote, dial};
use crate::config::Config;
use crate::engine::Peer;
use crate::psync::{LinkError, LinkRequest, Synced, handshake};
use crate::sys::{affinity, heap};

const MAX_THREADS: usize = 4;

type Outcome = Result<(Stream, Peer, Synced), LinkError>;

#[derive(Default)]
pub struct Linker {
    waiting: Option<LinkRequest>,
    attempt: Option<Attempt>,
    /// Each thread holds a clone, which is how they are counted.
    threads: Arc<()>,
}

impl Linker {
    /// Ends any attempt. This one waits for `start`.
    pub fn request(&mut self, request: Option<LinkRequest>) {
        (self.attempt, self.waiting) = (None, request);
    }

    /// Starts the attempt that waits, if there is a thread for it.
    pub fn start(&mut self, config: &Config, tls: &Contexts, remote: &Remote) {
        if let Some(mut request) =
            (self.waiting).take_if(|_| Arc::strong_count(&self.threads) <= MAX_THREADS)
        {
            if config.tls.replication && config.tls.port != 0 && config.replica_announce_port == 0 {
                request.own_address.1 = config.tls.port;
            }
            let ticket = Arc::clone(&self.threads);
            self.attempt = Some(Attempt::start(
                request,
                Route::new(config, config.repl_mptcp),
                tls.client.clone(),
                ticket,
                remote.clone(),
            ));
        }
    }

    pub fn take_outcome(&mut self) -> Option<Outcome> {
        let outcome = self.attempt.as_ref()?.outcome()?;
        self.attempt = None;
        Some(outcome)
    }
}

#[derive(Default)]
struct Control {
    is_cancelled: bool,
    stream: Option<TcpStream>,
}

/// Dropping it ends the attempt.
struct Attempt {
    outcome: mpsc::Receiver<Outcome>,
    control: Arc<Mutex<Control>>,
}

impl Attempt {
    fn start(
        request: LinkRequest,
        route: Route,
        tls: Option<Arc<ClientConfig>>,
        ticket: Arc<()>,
        remote: Remote,
    ) -> Self {
        let ((report, outcome), control) = (mpsc::channel(), Arc::<Mutex<Control>>::default());
        let shared = Arc::clone(&control);
        // If there is no thread to be had, the channel says so.
        let _ = thread::Builder::new().name("link".into()).spawn(move || {
            affinity::enter_background();
            let outcome = reach(&request, &route, tls, &shared);
            // Loading has freed much, and nothing else would hand that back while the server is idle.
            heap::release(true);
            let _ = report.send(outcome);
            drop(ticket);
            remote.wake();
        });
        Self { outcome, control }
    }

    fn outcome(&self) -> Option<Outcome> {
        match self.outcome.try_recv() {
            Err(mpsc::TryRecvError::Empty) => None,
            received => Some(
                received.unwrap_or_else(|_| Err(io::Error::other("cannot start a thread").into())),
            ),
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Ok(mut control) = self.control.lock() {
            control.is_cancelled = true;
            control
                .stream
                .iter()
                .for_each(|stream| _ = stream.shutdown(Shutdown::Both));
        }
    }
}

fn reach(
    request: &LinkRequest,
    route: &Route,
    tls: Option<Arc<ClientConfig>>,
    control: &Mutex<Control>,
) -> Outcome {
    let is_wanted = || control.lock().is_ok_and(|control| !control.is_cancelled);
    let socket = dial::connect(
        &request.host,
        request.port,
        route,
        request.timeout,
        &is_wanted,
    )?;
    match control.lock().as_deref_mut() {
        Ok(control) if !control.is_cancelled => control.stream = Some(socket.try_clone()?),
        _ => return Err(LinkError::Closed),
    }
    let peer = Peer {
        address: socket.peer_addr()?.to_string(),
        local_address: socket.local_addr()?.to_string(),
        descriptor: socket.as_raw_fd(),
        ..Peer::default()
    };
    let (synced, session) = match tls {
        None => (handshake(&socket, &socket, request)?, None),
        Some(tls) => {
            let line = Blocking::new(tls, &request.host, &socket)?;
            (handshake(&line, &line, request)?, Some(line.into_session()))
        }
    };
    (control.lock().iter_mut()).for_each(|control| control.stream = None);
    socket.set_nonblocking(true)?;
    Ok((Stream::new(socket.into(), session), peer, synced))
}
