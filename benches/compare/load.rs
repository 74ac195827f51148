//! A closed-loop load, cheap enough that the server is the bottleneck: each connection sends a
//! batch of requests, and sends the next when all its replies are in.

use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use keylatch::testing::process::{PATIENCE, Server};
use keylatch::testing::wire;

/// Stands in a command for a 12-digit number. All in one unit of work get the same number.
const SLOT: &str = "############";
/// The last five digits of that number.
const SHORT_SLOT: &str = "@@@@@";

#[derive(Clone, Copy)]
pub enum Numbers {
    /// Picked at random below the bound, for so long.
    Random(u64, Duration),
    /// Each one below the bound, in order.
    Each(u64),
}

pub struct Load<'a> {
    /// One unit of work. `#` is the unit's number, `@` its last five digits and `$value` a 32-byte string; `$1k` and `$100k` are longer.
    pub commands: &'a [String],
    pub numbers: Numbers,
    pub connections: usize,
    pub pipeline: usize,
}

pub struct Outcome {
    pub replies: u64,
    pub elapsed: Duration,
    /// The longest that any batch took.
    pub slowest: Duration,
    /// What 99 batches in 100 took at most.
    pub p99: Duration,
}

/// Writes numbered units of work into one reused batch.
struct Batches {
    bytes: Vec<u8>,
    unit_len: usize,
    slots: Vec<usize>,
    short_slots: Vec<usize>,
    quads: Vec<[u8; 4]>,
    issued: u64,
    rng: fastrand::Rng,
}

impl Batches {
    fn new(load: &Load) -> Self {
        let expand = |command: &String| {
            wire::encode(&wire::words(
                &command
                    .replace('#', SLOT)
                    .replace('@', SHORT_SLOT)
                    .replace("$value", &"v".repeat(32))
                    .replace("$1k", &"v".repeat(1000))
                    .replace("$100k", &"v".repeat(100_000)),
            ))
        };
        let unit: Vec<u8> = load.commands.iter().flat_map(expand).collect();
        Self {
            bytes: unit.repeat(load.pipeline.div_ceil(load.commands.len())),
            unit_len: unit.len(),
            slots: memchr::memmem::find_iter(&unit, SLOT).collect(),
            short_slots: memchr::memmem::find_iter(&unit, SHORT_SLOT).collect(),
            quads: (0..10_000)
                .map(|n| format!("{n:04}").into_bytes().try_into().unwrap())
                .collect(),
            issued: 0,
            rng: fastrand::Rng::new(),
        }
    }

    fn next(&mut self, numbers: Numbers, elapsed: Duration) -> Option<&[u8]> {
        let units = self.bytes.len() / self.unit_len;
        let units = match numbers {
            Numbers::Random(_, duration) => units * usize::from(elapsed < duration),
            Numbers::Each(bound) => units.min((bound - self.issued) as usize),
        };
        for unit in self.bytes.chunks_mut(self.unit_len).take(units) {
            let number = if let Numbers::Random(bound, _) = numbers {
                self.rng.u64(..bound)
            } else {
                self.issued
            } as usize;
            let digits = [
                number / 100_000_000,
                number / 10_000 % 10_000,
                number % 10_000,
            ]
            .map(|quad| self.quads[quad]);
            self.slots
                .iter()
                .for_each(|&at| unit[at..at + SLOT.len()].copy_from_slice(digits.as_flattened()));
            self.short_slots
                .iter()
                .for_each(|&at| unit[at..at + 5].copy_from_slice(&digits.as_flattened()[7..]));
            self.issued += 1;
        }
        (units > 0).then(|| &self.bytes[..units * self.unit_len])
    }
}

struct Client {
    stream: TcpStream,
    input: Vec<u8>,
    filled: usize,
    /// Replies still to come, the elements of arrays included.
    awaited: usize,
    sent_at: Instant,
}

impl Client {
    fn send(&mut self, mut bytes: &[u8], replies: usize) {
        (self.awaited, self.sent_at) = (replies, Instant::now());
        while !bytes.is_empty() {
            match self.stream.write(bytes) {
                Ok(len) => bytes = &bytes[len..],
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
        }
    }

    /// Reads what has come, and says whether that completes the batch.
    fn receive(&mut self) -> bool {
        while self.awaited > 0 {
            match self.stream.read(&mut self.input[self.filled..]) {
                Ok(len @ 1..) => self.filled += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                other => panic!("the connection failed: {other:?}"),
            }
            self.count_replies();
            if self.awaited == 0 {
                return true;
            }
        }
        false
    }

    fn count_replies(&mut self) {
        let (input, mut at) = (&self.input[..self.filled], 0);
        while let Some(end) = input[at..].iter().position(|&byte| byte == b'\n') {
            let line = &input[at..at + end - 1];
            let number = || {
                line[1..]
                    .iter()
                    .fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
            };
            let (body, elements) = match line {
                [b'$' | b'*', b'-', ..] => (0, 0),
                [b'$', ..] => (number() + 2, 0),
                [b'*', ..] => (0, number()),
                [b'-', ..] => panic!("the server answered {}", line.escape_ascii()),
                _ => (0, 0),
            };
            if at + end + 1 + body > input.len() {
                break;
            }
            at += end + 1 + body;
            self.awaited = self.awaited + elements - 1;
        }
        self.input.copy_within(at..self.filled, 0);
        self.filled -= at;
    }
}

impl Load<'_> {
    pub fn run(&self, server: &Server) -> Outcome {
        let (mut poll, mut events, mut batches) = (
            Poll::new().unwrap(),
            Events::with_capacity(1024),
            Batches::new(self),
        );
        let connect = |token| {
            let stream = server.connect().stream;
            stream.set_nonblocking(true).unwrap();
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(token), Interest::READABLE)
                .unwrap();
            Client {
                stream,
                input: vec![
                    0;
                    if self.connections > 50 {
                        4096
                    } else {
                        128 * 1024
                    }
                ],
                filled: 0,
                awaited: 0,
                sent_at: Instant::now(),
            }
        };
        let mut clients: Vec<Client> = (0..self.connections).map(connect).collect();

        let (start, unit_len) = (Instant::now(), batches.unit_len);
        let mut micros = Histogram::<u64>::new(3).unwrap();
        let mut send = |client: &mut Client| {
            let batch = batches.next(self.numbers, start.elapsed());
            batch
                .map(|bytes| client.send(bytes, bytes.len() / unit_len * self.commands.len()))
                .is_some()
        };
        let (mut active, mut heard_at) = (
            clients
                .iter_mut()
                .map(&mut send)
                .filter(|&is_sent| is_sent)
                .count(),
            start,
        );
        while active > 0 {
            // Spinning spares the server the cost of waking this process, as a remote client would.
            poll.poll(&mut events, Some(Duration::ZERO)).unwrap();
            assert!(
                heard_at.elapsed() < PATIENCE,
                "the server stopped answering"
            );
            for event in &events {
                let client = &mut clients[event.token().0];
                if client.receive() {
                    heard_at = Instant::now();
                    micros += (heard_at - client.sent_at).as_micros() as u64;
                    active -= usize::from(!send(client));
                }
            }
        }
        Outcome {
            replies: batches.issued * self.commands.len() as u64,
            elapsed: start.elapsed(),
            slowest: Duration::from_micros(micros.max()),
            p99: Duration::from_micros(micros.value_at_quantile(0.99)),
        }
    }
}
