//! Clients that note what they asked and were told, and the model that porcupine holds that against.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use keylatch::testing::process::Connection;
use keylatch::testing::wire;

/// New keys are taken this often, which keeps each key's history short enough to check.
const OPERATIONS_PER_KEY: u64 = 400;
/// A lease that no test outlasts, but which a step of the wall clock would.
const LEASE: u64 = 600_000;
const UNLOCK: &str =
    "if redis.call('get',KEYS[1])==ARGV[1] then return redis.call('del',KEYS[1]) else return 0 end";

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Read,
    Write(i64),
    Increment,
    /// The number is the owner.
    Claim(i64),
    Acquire(i64),
    Release(i64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    /// The connection closed, so it may take effect at any time, or never.
    Unknown,
    Nil,
    /// `OK` is 1.
    Number(i64),
}

/// One key: a register, a counter, or a lock that holds its owner. 0 is no key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    value: i64,
    greatest_token: i64,
    /// The holder's token is that one, and not one that nobody has heard.
    is_token_known: bool,
}

impl Model for Key {
    type State = Self;
    type Op = (Action, Answer);
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(key: &Self, &(action, answer): &Self::Op) -> (bool, Self) {
        let is = |expected| answer == expected || answer == Answer::Unknown;
        let holding = |value| Self {
            value,
            ..key.clone()
        };
        match action {
            Action::Read if key.value == 0 => (is(Answer::Nil), key.clone()),
            Action::Read => (is(Answer::Number(key.value)), key.clone()),
            Action::Write(value) => (is(Answer::Number(1)), holding(value)),
            Action::Increment => (is(Answer::Number(key.value + 1)), holding(key.value + 1)),
            Action::Claim(owner) if key.value == 0 => (is(Answer::Number(1)), holding(owner)),
            Action::Acquire(owner) if key.value == 0 || key.value == owner => {
                let is_token_known = key.value == owner && key.is_token_known;
                match answer {
                    Answer::Number(token) => (
                        if is_token_known {
                            token == key.greatest_token
                        } else {
                            token > key.greatest_token
                        },
                        Self {
                            value: owner,
                            greatest_token: token,
                            is_token_known: true,
                        },
                    ),
                    _ => (
                        answer == Answer::Unknown,
                        Self {
                            is_token_known,
                            ..holding(owner)
                        },
                    ),
                }
            }
            Action::Claim(_) | Action::Acquire(_) => (is(Answer::Nil), key.clone()),
            Action::Release(owner) if key.value == owner => (is(Answer::Number(1)), holding(0)),
            Action::Release(_) => (is(Answer::Number(0)), key.clone()),
        }
    }
}

pub struct History {
    /// Keeps its keys apart from those of an earlier history.
    name: u32,
    start: Instant,
    count: AtomicU64,
    keys: Mutex<BTreeMap<String, Vec<Operation<Key>>>>,
    pub is_done: AtomicBool,
}

impl History {
    pub fn new() -> Self {
        Self {
            name: fastrand::u32(..),
            start: Instant::now(),
            count: 0.into(),
            keys: Mutex::default(),
            is_done: false.into(),
        }
    }

    /// How many commands have been answered.
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// Sends commands to this port until the test is done.
    pub fn run_client(&self, port: u16, writes: bool) {
        let (owner, mut connection) = (fastrand::i64(1..i64::MAX), None);
        while !self.is_done.load(SeqCst) {
            let Some(client) = &mut connection else {
                thread::sleep(Duration::from_millis(30));
                connection = Connection::to(("127.0.0.1", port)).ok();
                connection
                    .iter()
                    .for_each(|it| _ = it.stream.set_read_timeout(Some(Duration::from_secs(5))));
                continue;
            };
            let kind = fastrand::choice(["register", "counter", "plain", "native"]).unwrap();
            let (key, value) = (
                format!("{kind}:{}:{}", self.name, self.count() / OPERATIONS_PER_KEY),
                fastrand::i64(1..i64::MAX),
            );
            let (action, line) = match (kind, fastrand::u8(..if writes { 4 } else { 1 })) {
                (_, 0) => (Action::Read, format!("GET {key}")),
                ("register", _) => (
                    Action::Write(value),
                    format!("SET {key} {value} PX {LEASE}"),
                ),
                ("counter", _) => (Action::Increment, format!("INCR {key}")),
                ("plain", 1) => (
                    Action::Claim(owner),
                    format!("SET {key} {owner} NX PX {LEASE}"),
                ),
                ("plain", _) => (
                    Action::Release(owner),
                    format!("EVAL \"{UNLOCK}\" 1 {key} {owner}"),
                ),
                (_, 1) => (
                    Action::Acquire(owner),
                    format!("LOCK.ACQUIRE {key} {owner} {LEASE} WAIT 10"),
                ),
                _ => (
                    Action::Release(owner),
                    format!("LOCK.RELEASE {key} {owner}"),
                ),
            };
            let call_time = self.start.elapsed().as_nanos() as i64;
            let _ = client.stream.write_all(&wire::encode(&wire::words(&line)));
            let reply = client.try_receive().ok().flatten().map(|it| it.to_string());
            let answer = match reply.as_deref() {
                None => Answer::Unknown,
                // It promises that the command has had no effect, so the model does not get it.
                Some(text) if text.starts_with("(error) MASTERDOWN") => continue,
                Some("(nil)") => Answer::Nil,
                Some("OK") => Answer::Number(1),
                Some(text) => Answer::Number(text.trim_matches([':', '"']).parse().expect(text)),
            };
            let return_time = reply.map_or(i64::MAX, |_| self.start.elapsed().as_nanos() as i64);
            if answer == Answer::Unknown {
                connection = None;
            } else {
                self.count.fetch_add(1, SeqCst);
            }
            if !matches!((action, answer), (Action::Read, Answer::Unknown)) {
                let operation = Operation {
                    client_id: None,
                    call_time,
                    return_time,
                    op: (action, answer),
                    metadata: None,
                };
                self.keys
                    .lock()
                    .unwrap()
                    .entry(key)
                    .or_default()
                    .push(operation);
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// The first key whose history is not linearizable, with that history.
    pub fn fault(&self) -> Option<String> {
        let keys = self.keys.lock().unwrap();
        let unknown = keys
            .values()
            .flatten()
            .filter(|it| it.op.1 == Answer::Unknown)
            .count();
        println!(
            "{} answers and {unknown} unknown outcomes, on {} keys",
            self.count(),
            keys.len()
        );
        keys.iter().find_map(|(key, history)| {
            match check_operations_timeout(history, Duration::from_secs(120)) {
                CheckResult::Ok => None,
                CheckResult::Illegal => Some(format!("{key}: {history:?}")),
                CheckResult::Unknown => panic!("the history of {key} could not be checked in time"),
            }
        })
    }
}
