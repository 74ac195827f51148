//! What no command may do for a client that lacks the right, shown over the whole command table.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::journal::keys;
use crate::engine::command_table;
use crate::engine::context::{Call, Origin};
use crate::engine::registry::{Command, Flags};
use crate::engine::{Peer, Refusal};
use crate::resp::{OwnedArgs, Reply};
use crate::store::DbIndex;
use crate::testing::harness::Harness;
use crate::testing::template::Templates;

/// As in Redis, these work on whole databases, and only a rule about the command restrains them.
const WHOLE_DATABASE: &[&str] = &[
    "keys",
    "scan",
    "randomkey",
    "dbsize",
    "flushdb",
    "flushall",
    "swapdb",
];
/// As in Redis, the right to read is enough to move a group on, or to cache a count.
const WRITING_READS: &[&str] = &["xreadgroup", "pfcount"];

#[test]
fn only_the_handshake_runs_before_auth() {
    let (handshake, others): (Vec<_>, Vec<_>) = command_table()
        .every()
        .partition(|command| command.flags.contains(Flags::NO_AUTH));
    let names: BTreeSet<_> = handshake.iter().map(|command| command.spec.name).collect();
    assert_eq!(names, ["auth", "hello", "quit", "reset"].into());

    for closing in ["CONFIG SET requirepass secret", "ACL SETUSER default off"] {
        let mut server = Harness::new();
        server.call("admin", closing);
        for command in others.iter().filter(|command| !command.is_container()) {
            let count = command.spec.arity.unsigned_abs() as usize - command.name_words;
            let line = command.spec.name.replace('|', " ") + &" 1".repeat(count);
            let reply = server.call("stranger", &line);
            assert!(
                reply.ends_with("NOAUTH Authentication required."),
                "{line}: {reply}"
            );
        }
    }
}

/// Runs a request as `EXEC` would, so that nothing waits.
fn run(server: &mut Harness, client: &str, request: &OwnedArgs) -> String {
    let (id, mut reply) = (server.id(client).unwrap(), Reply::default());
    server.engine.clients[id].db = DbIndex::default();
    let mut call = Call::new(
        &mut server.engine,
        &mut server.host,
        id,
        Origin::Transaction,
    );
    let command = call.resolve(&request.args());
    crate::engine::dispatch::run::run(&mut call, command, request.args(), &mut reply);
    // Each grant of a lock has a new token.
    let is_token = |line: &str| line.starts_with(':') && line.len() == 17;
    let text = String::from_utf8_lossy(reply.contiguous());
    text.lines()
        .filter(|line| !is_token(line))
        .collect::<Vec<_>>()
        .join(" ")
}

/// Makes `copy` hold the keys of `source`, less any that is called `left_out`.
fn fill(copy: &mut Harness, source: &mut Harness, left_out: Option<&[u8]>) {
    copy.call("admin", "FLUSHALL");
    let now = source.engine.store.now.instant();
    for ((db, key), (payload, deadline)) in keys(&mut source.engine.store) {
        if Some(&key[..]) != left_out {
            let ttl = deadline.map_or(0, |end| end.millis_since(now)).to_string();
            copy.call("admin", &format!("SELECT {db}"));
            // The order of a large collection follows from the seed of its table.
            fastrand::seed(1);
            copy.request("admin", &[b"RESTORE", &key[..], ttl.as_bytes(), &payload]);
        }
    }
}

/// A request for any row, of its own keywords, keys and numbers.
fn improvise(command: &Command, rng: &mut Rng) -> OwnedArgs {
    let spec = command.spec;
    let keywords = spec.syntax.split(|c| " []()|".contains(c));
    let keywords = keywords.filter(|word| word.starts_with(char::is_uppercase));
    let pool: Vec<_> = keywords
        .chain(["a", "a", "b", "b", "c", "0", "1", "1", "2", "*"])
        .collect();
    let mut words: Vec<&str> = spec.name.split('|').collect();
    let extra = if spec.arity < 0 { rng.usize(..4) } else { 0 };
    words.resize_with(spec.arity.unsigned_abs() as usize + extra, || {
        pool[rng.usize(..pool.len())]
    });
    words.iter().collect()
}

/// The witness is the data, and not the key specs: a request must leave the secret key alone, and
/// must give the same reply and the same other keys whether that key is there or not.
#[test]
fn no_command_reaches_a_key_outside_the_users_patterns() {
    let has_keys = |command: &Command| command.spec.key_specs().any(|keys| keys.flags != "not_key");
    let is_tried = |command: &Command| {
        let about_the_server = [
            "server",
            "connection",
            "pubsub",
            "transactions",
            "scripting",
        ];
        (has_keys(command) || !about_the_server.contains(&command.group))
            && !WHOLE_DATABASE.contains(&command.spec.name)
    };
    let (mut probe, mut rng, mut denied) = (Harness::new(), Rng::with_seed(5), BTreeSet::new());
    let table: Vec<_> = command_table()
        .every()
        .filter(|command| is_tried(command))
        .collect();
    for secret in ["a", "b", "c"] {
        for (client, more) in [("blind", String::new()), ("reader", format!("%R~{secret}"))] {
            let name = format!("{client}-{secret}");
            let line = format!("ACL SETUSER {name} on nopass +@all ~ ~??* ~[^{secret}] {more}");
            assert_eq!(probe.call("admin", &line), "OK");
            assert_eq!(probe.call(&name, &format!("AUTH {name} x")), "OK");
        }
    }
    let mut leaks = BTreeMap::new();
    for templates in Templates::all("keylatch") {
        let mut source = Harness::new();
        for round in 0..1500 + 40 * table.len() {
            let request: OwnedArgs = match round.checked_sub(1500) {
                None => templates.request(&mut rng).words.iter().collect(),
                // A command that is seldom improvised with its keys in place gets more tries.
                Some(row)
                    if row >= 4 * table.len()
                        && denied.contains(table[row % table.len()].spec.name) =>
                {
                    continue;
                }
                Some(row) => improvise(table[row % table.len()], &mut rng),
            };
            let Some(command) = command_table()
                .resolve(&request.args())
                .filter(|it| is_tried(it))
            else {
                continue;
            };
            let (name, secret) = (command.spec.name, ["a", "b", "c"][rng.usize(..3)]);
            let shown: Vec<_> = request.args().map(String::from_utf8_lossy).collect();
            let mut observe = |client: &str, left_out| {
                fill(&mut probe, &mut source, left_out);
                let mut before = keys(&mut probe.engine.store);
                fastrand::seed(1);
                let reply = run(&mut probe, &format!("{client}-{secret}"), &request);
                let (after, others): (Vec<_>, Vec<_>) = keys(&mut probe.engine.store)
                    .into_iter()
                    .partition(|((_, key), _)| key == secret.as_bytes());
                before.retain(|(_, key), _| key == secret.as_bytes());
                assert!(
                    before.into_iter().eq(after)
                        || (client == "reader" && WRITING_READS.contains(&name)),
                    "{shown:?} changed {secret} for a {client} user"
                );
                (reply, others)
            };
            observe("reader", None);
            let (with, without) = (
                observe("blind", None),
                observe("blind", Some(secret.as_bytes())),
            );
            if with != without {
                leaks.insert(
                    name,
                    format!(
                        "{shown:?} depends on {secret}: {:.80} or {:.80}",
                        with.0, without.0
                    ),
                );
            }
            if with.0.starts_with("-NOPERM") {
                denied.insert(name);
            }
            if round < 1500 {
                run(&mut source, "admin", &request);
            }
        }
    }
    let unseen = table
        .iter()
        .filter(|it| has_keys(it) && !denied.contains(it.spec.name));
    let unseen: Vec<_> = unseen.map(|command| command.spec.name).collect();
    assert!(
        leaks.is_empty() && unseen.is_empty(),
        "{leaks:#?}; never aimed at a secret key: {unseen:?}"
    );
}

#[test]
fn protected_mode_follows_the_default_user() {
    let mut server = Harness::new();
    for (rule, refusal) in [
        ("on", Some(Refusal::Protected)),
        (">secret", None),
        ("nopass", Some(Refusal::Protected)),
    ] {
        server.call("admin", &format!("ACL SETUSER default {rule}"));
        let outcome = server.engine.connect(Peer::default(), &mut server.host);
        assert_eq!(
            outcome.map(|id| server.engine.clients.remove(id)).err(),
            refusal,
            "{rule}"
        );
    }
}

#[test]
fn denials_are_counted_until_resetstat_and_the_log_stays_small() {
    let mut server = Harness::new();
    server.call("admin", "ACL SETUSER u on nopass +get +publish");
    server.call("u", "AUTH u x");
    for round in 0..300 {
        server.call("u", &format!("GET {round}{}", "k".repeat(20_000)));
    }
    ["AUTH nobody x", "PING", "PING", "PUBLISH c m"]
        .iter()
        .for_each(|line| _ = server.call("u", line));
    let log = server.call("admin", "ACL LOG 1000");
    assert_eq!(log.matches("entry-id").count(), 128);
    assert!(log.len() < 128 * 2000);
    assert_eq!(server.engine.acl.denials(), [1, 2, 300, 1, 0, 0]);
    server.call("admin", "CONFIG RESETSTAT");
    assert_eq!(server.engine.acl.denials(), [0; 6]);
}

#[test]
fn a_generated_password_is_new_and_has_a_digit_for_every_four_bits() {
    let mut server = Harness::new();
    let mut digits = |line| server.call("a", line).trim_matches('"').to_owned();
    let [first, second, short] = ["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 9"].map(&mut digits);
    assert_ne!(first, second);
    assert_eq!((first.len(), short.len()), (64, 3));
    assert!(first.bytes().all(|digit| digit.is_ascii_hexdigit()));
}

#[test]
fn a_spell_without_a_password_logs_nobody_in() {
    let mut server = Harness::new();
    server.call("admin", "CONFIG SET requirepass first");
    assert!(server.call("guest", "GET k").contains("NOAUTH"));
    server.call("admin", "CONFIG SET requirepass \"\"");
    assert_eq!(server.call("guest", "PING"), "PONG");
    server.call("admin", "CONFIG SET requirepass second");
    assert!(server.call("guest", "GET k").contains("NOAUTH"));
}
