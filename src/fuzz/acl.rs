//! ACL rules, from outside: a refused `SETUSER` changes nothing, and what `LIST` prints sets the
//! same user again.
//!
//! The input is a rule to a line, an empty line, and then a request for `DRYRUN`, a word to a line.

use super::server::is_error;
use super::{seeds, split_once};
use crate::testing::contents::{bytes, items};
use crate::testing::harness::Harness;
use crate::testing::wire::Frame;

const PROBES: &[&str] = &[
    "GET a",
    "SET a 1",
    "COPY a b",
    "PUBLISH a b",
    "PSUBSCRIBE a*",
    "SELECT 1",
    "CLIENT ID",
    "CONFIG GET a",
];

pub fn run(input: &[u8]) {
    let (rules, request) = split_once(input, b"\n\n");
    let server = &mut Harness::new();
    if is_error(&acl(server, "SETUSER", split(rules, b'\n'))) {
        return assert_eq!(listed(server), None);
    }
    let (line, described) = (listed(server).unwrap(), describe(server, request));
    assert_eq!(server.call("a", "ACL DELUSER u"), ":1");
    let reply = acl(server, "SETUSER", split(&line, b' '));
    assert_eq!(reply.to_string(), "OK", "{}", line.escape_ascii());
    assert_eq!(describe(server, request), described);
}

fn split(text: &[u8], separator: u8) -> Vec<&[u8]> {
    text.split(|&byte| byte == separator).collect()
}

fn acl(server: &mut Harness, subcommand: &str, args: Vec<&[u8]>) -> Frame {
    let words = [vec![b"ACL", subcommand.as_bytes(), b"u"], args].concat();
    server.request("a", &words).unwrap()
}

/// The user's rules, if there is such a user.
fn listed(server: &mut Harness) -> Option<Vec<u8>> {
    let reply = server.request("a", &["ACL", "LIST"]).unwrap();
    if is_error(&reply) {
        return None;
    }
    let lines = items(reply);
    let mut lines = lines.iter().map(bytes);
    lines.find_map(|line| line.strip_prefix(b"user u ").map(Vec::from))
}

/// All that the server says of the user, and of what the user may do.
fn describe(server: &mut Harness, request: &[u8]) -> Vec<String> {
    let mut answers = vec![
        server.call("a", "ACL LIST"),
        server.call("a", "ACL GETUSER u"),
    ];
    let probes = PROBES.iter().map(|probe| split(probe.as_bytes(), b' '));
    for words in probes.chain([split(request, b'\n')]) {
        answers.push(acl(server, "DRYRUN", words).to_string());
    }
    answers
}

pub fn seeds() -> Vec<Vec<u8>> {
    let users = seeds::arguments_of(&["ACL", "SETUSER"]);
    let rules = users.iter().filter_map(|words| words.get(1..));
    let rules: Vec<_> = rules
        .map(|rules| rules.join(&b'\n'))
        .chain([b"on\n>secret\n%R~a*\n&b?\n+@all\n-client|id\n(~b +set)".into()])
        .collect();
    let requests = seeds::random(2).into_iter().flatten();
    requests
        .zip(rules.iter().cycle())
        .map(|(request, rules)| [rules, &b"\n\n"[..], &request.join(&b'\n')].concat())
        .collect()
}
