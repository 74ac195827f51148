//! An attempt to reach the primary, on a thread of its own: looking up a name, connecting and
//! loading a snapshot must not hold up the loop.

use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use super::{Remote, dial};
use crate::repl::{LinkError, LinkRequest, Synced, handshake};

type Outcome = Result<(TcpStream, Synced), LinkError>;

#[derive(Default)]
struct Control {
    is_cancelled: bool,
    stream: Option<TcpStream>,
}

/// Dropping it ends the attempt.
pub struct Attempt {
    outcome: mpsc::Receiver<Outcome>,
    control: Arc<Mutex<Control>>,
}

impl Attempt {
    pub fn start(request: LinkRequest, remote: Remote) -> Self {
        let ((report, outcome), control) = (mpsc::channel(), Arc::<Mutex<Control>>::default());
        let shared = Arc::clone(&control);
        let attempt = move || {
            let stream = dial::connect(&request.host, request.port, request.timeout)?;
            match shared.lock().as_deref_mut() {
                Ok(control) if !control.is_cancelled => control.stream = Some(stream.try_clone()?),
                _ => return Err(LinkError::Closed),
            }
            let synced = handshake(&stream, &stream, &request);
            shared
                .lock()
                .iter_mut()
                .for_each(|control| control.stream = None);
            stream.set_nonblocking(true)?;
            Ok((stream, synced?))
        };
        // If there is no thread to be had, the channel says so.
        let _ = thread::Builder::new().name("link".into()).spawn(move || {
            let _ = report.send(attempt());
            remote.wake();
        });
        Self { outcome, control }
    }

    pub fn outcome(&self) -> Option<Outcome> {
        match self.outcome.try_recv() {
            Err(mpsc::TryRecvError::Empty) => None,
            received => Some(
                received
                    .unwrap_or_else(|_| Err(std::io::Error::other("cannot start a thread").into())),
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
