//! A filter sees each request of a client or a script once, and nothing else.

use tempfile::TempDir;

use super::{Seen, extend, kit, play, server_with};
use crate::engine::Additions;
use crate::engine::tests::persistence::config_in;
use crate::engine::tests::simulation::pair::Pair;
use crate::extension::{Error, Extension, Parts, Verdict};
use crate::files::Disk;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

/// It notes each request. `KEYS` is refused, `BUMP k` becomes `INCR real:k`, `AS words` becomes the words.
fn watcher(seen: &Seen) -> Parts {
    let extension = Extension::new("watcher", seen.clone()).filter(|seen, request| {
        let words: Vec<_> = request.args().map(String::from_utf8_lossy).collect();
        let _ = seen.note(words.join(" "));
        match (request.command(), &*words[0]) {
            (Some("keys"), _) => Verdict::Refuse(Error::new("no\r\nkeys")),
            (_, "BUMP") => {
                Verdict::Rewrite(vec!["INCR".into(), format!("real:{}", words[1]).into()])
            }
            (_, "AS") => Verdict::Rewrite(request.args().skip(1).map(Vec::from).collect()),
            _ => Verdict::Pass,
        }
    });
    extension.parts
}

#[test]
fn it_passes_rewrites_or_refuses_for_clients_transactions_and_scripts() {
    let seen = Seen::default();
    let mut server = server_with(vec![watcher(&seen), kit()]);
    play(
        &mut server,
        &[
            "a> keys * => (error) ERR no  keys",
            "a> BUMP k => :1",
            "a> MULTI => OK",
            "a> BUMP k => QUEUED",
            "a> EXEC => [:2]",
            "a> DO k KEYS * => [\"real:k\"]",
        ],
    );
    assert_eq!(
        seen.take(),
        ["keys *", "BUMP k", "MULTI", "BUMP k", "EXEC", "DO k KEYS *"]
    );
    play(
        &mut server,
        &[
            r#"a> EVAL "return redis.call('BUMP', 'k')" 0 => :3"#,
            r#"a> EVAL "return redis.call('keys', '*')" 0 => (error) ERR no  keys…"#,
            r#"a> EVAL_RO "return redis.call('BUMP', 'k')" 0 => (error) ERR Write commands…"#,
            "a> MULTI => OK",
            "a> BUMP k => QUEUED",
            "a> KEYS * => (error) ERR no  keys",
            "a> EXEC => (error) EXECABORT…",
            "a> AS => (error) ERR an extension has made a request that is empty…",
            "a> AS NOPE => (error) ERR unknown command 'NOPE'…",
            // It has no key, so the filter panics.
            "a> BUMP => (error) ERR the extension 'watcher' has panicked…",
            "a> GET real:k => \"3\"",
        ],
    );
}

#[test]
fn the_rewritten_request_is_what_is_checked_and_what_the_next_filter_sees() {
    let (first, second) = (Seen::default(), Seen::default());
    let later = Extension::new("later", second.clone()).filter(|seen, request| {
        let user = request.user().map(String::from_utf8_lossy);
        let _ = seen.note(format!("{:?} {user:?}", request.command()));
        Verdict::Pass
    });
    let mut server = server_with(vec![watcher(&first), later.parts]);
    play(
        &mut server,
        &[
            "a> ACL SETUSER u on nopass ~real:a ~b +incr => OK",
            "a> CONFIG SET requirepass secret => OK",
            "u> BUMP a => (error) NOAUTH…",
            "u> AUTH u x => OK",
            "u> BUMP a => :1",
            "u> BUMP b => (error) NOPERM No permissions to access a key",
            "u> AS FLUSHALL => (error) NOPERM…",
        ],
    );
    assert_eq!(
        second.take()[2..5],
        [
            r#"Some("incr") None"#,
            r#"Some("auth") None"#,
            r#"Some("incr") Some("u")"#
        ]
    );
}

#[test]
fn a_request_that_waits_is_seen_once() {
    let seen = Seen::default();
    let mut server = server_with(vec![watcher(&seen)]);
    server.call("admin", "CLIENT PAUSE 100 WRITE");
    server.send("a", b"BUMP k\r\nBUMP k\r\n");
    server.send("gone", b"BUMP gone\r\n");
    server.disconnect("gone");
    assert_eq!(server.reply("a"), None);
    server.advance(101);
    assert_eq!(
        [(); 2].map(|()| server.reply("a").unwrap().text()),
        ["1", "2"]
    );
    assert_eq!(server.call("a", "AS BLPOP list 0"), NOTHING);
    server.call("b", "RPUSH list x");
    assert_eq!(server.reply("a").unwrap().to_string(), r#"["list", "x"]"#);
    assert_eq!(
        seen.take()[1..],
        [
            "BUMP k",
            "BUMP gone",
            "BUMP k",
            "AS BLPOP list 0",
            "RPUSH list x"
        ]
    );
}

#[test]
fn it_sees_neither_the_aof_nor_a_primary() {
    let (seen, folder) = (Seen::default(), TempDir::new().unwrap());
    let mut server =
        Harness::open(config_in(&folder, true), START_MILLIS, Disk::default()).unwrap();
    server.call("a", "SET k v");
    drop(server);
    let mut server = Harness::starting_at(config_in(&folder, true), START_MILLIS);
    server
        .engine
        .extend(Additions::new(vec![watcher(&seen)]).unwrap());
    server.engine.open(Disk::default()).unwrap();
    server.settle();
    assert_eq!(server.call("a", "GET k"), "\"v\"");

    let mut pair = Pair::new("appendfsync no");
    extend(&mut pair.replica, vec![watcher(&seen)]);
    while !pair.carry(usize::MAX) {}
    pair.primary.call("a", "SET r v");
    while !pair.carry(usize::MAX) {}
    assert_eq!(pair.replica.call("a", "GET r"), "\"v\"");
    assert_eq!(seen.take(), ["GET k", "GET r"]);
}

#[test]
fn renaming_hides_a_command_from_a_rewrite_but_not_from_a_filter_or_a_handler() {
    let args = [
        "--rename-command",
        "KEYS",
        "LIST",
        "--rename-command",
        "INCR",
        "",
    ];
    let more = ["--rename-command", "DO", "ACT"];
    let args: Vec<_> = args.iter().chain(&more).map(Into::into).collect();
    let mut config = Harness::config().with_args(&args, &[][..]).unwrap();
    let folder = TempDir::new().unwrap();
    config.dir = folder.path().into();
    let mut server = Harness::starting_at(config, START_MILLIS);
    let additions = Additions::new(vec![watcher(&Seen::default()), kit()]);
    server.engine.extend(additions.unwrap());
    server.engine.open(Disk::default()).unwrap();
    server.settle();
    play(
        &mut server,
        &[
            "a> LIST * => (error) ERR no  keys",
            "a> BUMP k => (error) ERR unknown command 'INCR'…",
            "a> ACT k INCR k => :1",
        ],
    );
}
