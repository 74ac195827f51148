//! Extensions, beside each of the server's other features.

mod commands;
mod filters;
mod hooks;

use std::mem;
use std::sync::{Arc, Mutex};

use crate::engine::Additions;
use crate::extension::{Command, Context, Error, Extension, Flag, Parts, Request, Value};
use crate::testing::harness::Harness;

/// What an extension has seen.
#[derive(Clone, Default)]
pub struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    pub fn note(&self, line: impl ToString) -> Result<(), Error> {
        self.0.lock().unwrap().push(line.to_string());
        Ok(())
    }

    pub fn take(&self) -> Vec<String> {
        mem::take(&mut self.0.lock().unwrap())
    }
}

/// `DO key command [; command ...]` calls each command, and answers as the last. `PANIC` panics.
fn call_each(_: &mut (), server: &mut Context, request: &Request) -> Result<Value, Error> {
    let words: Vec<_> = request.args().skip(2).collect();
    (words.split(|word| word == b";")).try_fold(Value::Null, |_, words| {
        assert!(words != [b"PANIC"], "as asked");
        server.call(words)
    })
}

/// `DO`; `PEEK`, which may not write; and `FREE`, which needs no memory.
pub fn kit() -> Parts {
    let command = |name| Command::new(name, -3).keys(1, 1, 1);
    let writing = |name| command(name).flag(Flag::Write);
    Extension::new("kit", ())
        .command(writing("DO"), call_each)
        .command(command("PEEK"), call_each)
        .command(writing("FREE").flag(Flag::AllowOom), call_each)
        .parts
}

pub fn extend(server: &mut Harness, extensions: Vec<Parts>) {
    server.engine.extend(Additions::new(extensions).unwrap());
    server.settle();
}

fn server_with(extensions: Vec<Parts>) -> Harness {
    let mut server = Harness::new();
    extend(&mut server, extensions);
    server
}

/// Each line is `client> request => reply`. A reply that ends in `…` only has to begin so.
#[track_caller]
fn play(server: &mut Harness, lines: &[&str]) {
    for line in lines {
        let (client, rest) = line.split_once("> ").unwrap();
        let (request, expected) = rest.split_once(" => ").unwrap();
        let reply = server.call(client, request);
        let is_right =
            (expected.strip_suffix('…')).map_or(reply == expected, |it| reply.starts_with(it));
        assert!(is_right, "{line}\ngot {reply}");
    }
}
