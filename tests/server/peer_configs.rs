//! Whatever configures Redis or Valkey configures keylatch.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use keylatch::testing::process::{
    Connection, Server, keylatch_path, redis_server, valkey_server, wait_until,
};
use keylatch::testing::wire::Frame;

fn peers() -> [PathBuf; 2] {
    [redis_server(), valkey_server()]
}

fn list(client: &mut Connection, words: &[&str]) -> Vec<String> {
    match client.request(words) {
        Frame::Aggregate(_, items) => items.iter().map(Frame::text).collect(),
        other => panic!("{words:?} gave {other}"),
    }
}

/// `CONFIG GET *` leaves out the hidden ones, so each word in the program is asked for by name.
fn settings(peer: &Server) -> Vec<String> {
    let program = fs::read(format!("/proc/{}/exe", peer.child.id())).unwrap();
    let words =
        program.split(|byte| !(byte.is_ascii_lowercase() || b"-_0123456789".contains(byte)));
    let words: BTreeSet<_> = words
        .filter(|it| it.len() > 3)
        .flat_map(str::from_utf8)
        .collect();
    let request: Vec<_> = ["CONFIG", "GET", "*"].into_iter().chain(words).collect();
    list(&mut peer.connect(), &request)
}

fn start_from(program: &Path, dir: &Arc<TempDir>, file: &str) -> Server {
    let command = || {
        let mut command = Command::new(program);
        command.arg(dir.path().join(file));
        command
    };
    Server::start_in(dir, command, &[])
}

#[test]
#[ignore = "needs Redis and Valkey"]
fn every_directive_is_accepted_with_the_value_that_they_give_it() {
    for program in peers() {
        let peer = Server::start(|| Command::new(&program), &[]);
        let settings = settings(&peer);
        assert!(settings.contains(&"key-load-delay".into()));
        let lines: String = (settings.chunks(2))
            .map(|it| format!("{} {:?}\n", it[0], it[1]))
            .collect();
        fs::write(peer.path("all.conf"), lines).unwrap();
        let server = start_from(keylatch_path().as_ref(), &peer.dir, "all.conf");
        assert_eq!(server.connect().call("PING"), "PONG");
    }
}

#[test]
#[ignore = "needs Redis and Valkey"]
fn their_rewritten_configs_and_saved_users_load_whatever_commands_they_name() {
    for program in peers() {
        for (lines, saving) in [("", "CONFIG REWRITE"), ("aclfile users.acl", "ACL SAVE")] {
            let dir = Arc::new(TempDir::new().unwrap());
            fs::write(dir.path().join("own.conf"), lines).unwrap();
            fs::write(dir.path().join("users.acl"), "").unwrap();
            let peer = start_from(&program, &dir, "own.conf");
            let mut client = peer.connect();
            let categories = list(&mut client, &["ACL", "CAT"])
                .into_iter()
                .map(|it| format!("-@{it}"));
            let commands = list(&mut client, &["COMMAND", "LIST"])
                .into_iter()
                .map(|it| format!("+{it}"));
            for (number, rule) in categories.chain(commands).enumerate() {
                assert_eq!(client.call(&format!("ACL SETUSER u{number} {rule}")), "OK");
            }
            for line in [
                "ACL SETUSER worker on >secret ~jobs:* +get (%R~a &b +set)",
                "CONFIG SET masterauth secret maxmemory 1gb shutdown-on-sigint \"nosave now\" aof-timestamp-enabled yes",
                saving,
                "CONFIG REWRITE",
            ] {
                assert_eq!(client.call(line), "OK", "{line}");
            }
            let users = list(&mut client, &["ACL", "USERS"]);
            drop(peer);
            let server = start_from(keylatch_path().as_ref(), &dir, "own.conf");
            let mut client = server.connect();
            assert_eq!(list(&mut client, &["ACL", "USERS"]), users);
            assert_eq!(
                list(&mut client, &["CONFIG", "GET", "primaryauth"])[1],
                "secret"
            );
            assert_eq!(client.call("AUTH worker secret"), "OK");
        }
    }
}

#[test]
#[ignore = "needs Valkey 9.1"]
fn rules_on_databases_give_valkeys_replies() {
    let servers = [
        Server::start(|| Command::new(valkey_server()), &[]),
        Server::keylatch(&[]),
    ];
    let mut clients = servers.each_ref().map(Server::connect);
    let script = "ACL SETUSER u on nopass ~* &* +@all db=2,1 (~a +get db=5);ACL GETUSER u;\
        ACL SETUSER u db=;ACL SETUSER u db=-1;ACL DRYRUN u GET k;ACL DRYRUN u SWAPDB 1 3;\
        ACL DRYRUN u FLUSHALL;AUTH u x;PING;GET k;DBSIZE;WATCH k;EVAL return 0;SELECT 0;SELECT 99;\
        SELECT x;SWAPDB 1 2;MULTI;SELECT 1;INCR k;EXEC;MOVE k 0;MOVE k 99;COPY k l DB 0;COPY k l DB 2;\
        MOVE k 2;SWAPDB 0 1;FLUSHALL;FLUSHDB;MULTI;SELECT 0;EXEC;\
        EVAL \"return redis.acl_check_cmd('select', 0)\" 0";
    for line in script.split(';') {
        let [theirs, ours] = clients.each_mut().map(|client| client.call(line));
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
#[ignore = "needs Redis and Valkey"]
fn they_load_an_aof_of_commands_and_timestamps() {
    for program in peers() {
        let server = Server::keylatch(&[
            "--appendonly",
            "yes",
            "--aof-use-rdb-preamble",
            "no",
            "--aof-timestamp-enabled",
            "yes",
        ]);
        let mut client = server.connect();
        for line in [
            "ZADD z 1.5 a",
            "HSET h f v",
            "XADD s 1-1 f v",
            "LOCK.ACQUIRE job a 600000",
            "BGREWRITEAOF",
        ] {
            client.call(line);
        }
        wait_until("it is rewritten", || client.info("aof_rewrites") == "2");
        client.call("RPUSH l a");
        let peer = server.succeed(&program, &["--appendonly", "yes"]);
        assert_eq!(peer.connect().call("EXISTS z h s job l"), ":5");
    }
}
