//! `/metrics` and `/healthz` over HTTP, on `metrics-port`: one small request to a connection.
//!
//! It runs in the reactor's loop and never waits. Connections are few, small and brief, so that
//! nobody can take memory or descriptors from clients here.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

use super::listener::{ListenError, Listener, METRICS};
use crate::config::Config;
use crate::engine::Engine;
use crate::time::Instant;

/// Past this many, the oldest is dropped. They come out of the reserve of descriptors.
const MAX_CONNECTIONS: usize = 8;
const MAX_REQUEST: usize = 8192;
const MAX_HEADERS: usize = 64;
/// For the request and its response together.
const PATIENCE_MILLIS: i64 = 5000;

struct Exchange {
    stream: TcpStream,
    deadline: Instant,
    request: Vec<u8>,
    /// What has yet to be sent, once the request is whole.
    response: Option<VecDeque<u8>>,
}

#[derive(Default)]
pub struct Metrics {
    listeners: Vec<Listener>,
    exchanges: VecDeque<Exchange>,
    is_due: bool,
}

impl Metrics {
    pub fn new(config: &Config, registry: &Registry) -> Result<Self, ListenError> {
        Ok(Self {
            listeners: Listener::metrics(config, registry)?,
            ..Self::default()
        })
    }

    /// Follows `bind`. If that fails, it listens nowhere rather than where it should not.
    pub fn rebind(&mut self, config: &Config, registry: &Registry) {
        self.listeners.clear();
        match Listener::metrics(config, registry) {
            Ok(listeners) => self.listeners = listeners,
            Err(error) => tracing::warn!("Metrics are no longer served: {error}"),
        }
    }

    /// Its sockets are so few that they share one token, and are all tried.
    pub fn note(&mut self, token: Token) {
        self.is_due |= token == METRICS;
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.is_due
    }

    pub fn serve(&mut self, engine: &Engine, registry: &Registry, now: Instant) {
        self.is_due = false;
        for listener in &self.listeners {
            let Ok(mut stream) = listener.accept_plain() else {
                continue;
            };
            // There may be more behind it.
            self.is_due = true;
            if registry
                .register(
                    &mut stream,
                    METRICS,
                    Interest::READABLE | Interest::WRITABLE,
                )
                .is_ok()
            {
                self.exchanges.push_back(Exchange {
                    stream,
                    deadline: now.plus_millis(PATIENCE_MILLIS),
                    request: Vec::new(),
                    response: None,
                });
            }
        }
        self.exchanges.retain_mut(|exchange| {
            exchange
                .go_on(engine)
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        });
        self.exchanges
            .drain(..self.exchanges.len().saturating_sub(MAX_CONNECTIONS));
    }

    /// Drops those that are slow, and tries again to accept, in case that has failed.
    pub fn cron(&mut self, now: Instant) {
        self.exchanges.retain(|exchange| now < exchange.deadline);
        self.is_due = !self.listeners.is_empty();
    }
}

impl Exchange {
    /// Returns once the response is sent, or with `WouldBlock` if there is more to come.
    fn go_on(&mut self, engine: &Engine) -> io::Result<()> {
        let response = loop {
            if let Some(response) = &mut self.response {
                break response;
            }
            let mut piece = [0; MAX_REQUEST];
            match self
                .stream
                .read(&mut piece[..MAX_REQUEST - self.request.len()])?
            {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.request.extend(&piece[..len]),
            }
            self.response = respond(&self.request, engine)?.map(|text| text.into_bytes().into());
        };
        while !response.is_empty() {
            let len = self.stream.write(response.as_slices().0)?;
            response.drain(..len);
        }
        Ok(())
    }
}

/// `None` if the request is not whole yet.
fn respond(bytes: &[u8], engine: &Engine) -> io::Result<Option<String>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    if request.parse(bytes).map_err(io::Error::other)?.is_partial() {
        return Ok(None);
    }
    let path = request.path.and_then(|target| target.split('?').next());
    let (status, body) = match (request.method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => ("200 OK", engine.metrics()),
        (Some("GET" | "HEAD"), Some("/healthz")) => match engine.ailment() {
            None => ("200 OK", "ok\n".into()),
            Some(ailment) => ("503 Service Unavailable", format!("{ailment}\n")),
        },
        (Some("GET" | "HEAD"), _) => ("404 Not Found", "There are /metrics and /healthz.\n".into()),
        _ => ("405 Method Not Allowed", String::new()),
    };
    Ok(Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.method == Some("HEAD") {
            ""
        } else {
            &body
        }
    )))
}
