//! Files: to and from real Redis, across `kill -9`, and from earlier versions of keylatch.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::clients::output_of;
use keylatch::testing::contents::{assert_same, bytes, items};
use keylatch::testing::process::{Connection, Server, keylatch_path, redis_server, wait_until};
use keylatch::testing::wire;

use samples::samples;

use keylatch::testing::samples;

pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const LOGGING: &[&str] = &["--appendonly", "yes"];

/// Values of every type, in each size at which Redis changes its encoding.
pub fn fill(client: &mut Connection, tag: &str) {
    let script = "
        for _, size in ipairs{3, 200, 3000} do for _, width in ipairs{0, 10, 70, 9000} do
          local name = ARGV[1] .. size .. ':' .. width
          for i = 1, width == 9000 and 3 or size do
            local text = width == 0 and tostring((-7) ^ (i % 17) + i) or string.rep('x', width) .. i
            redis.call('rpush', 'list' .. name, text) redis.call('sadd', 'set' .. name, text)
            redis.call('hset', 'hash' .. name, text, i) redis.call('zadd', 'zset' .. name, i / 3 - 9, text)
            redis.call('xadd', 'stream' .. name, i .. '-' .. i, 'f' .. i % 2, text) redis.call('pfadd', 'hll' .. name, text)
            redis.call('set', 'string' .. name, text, 'pxat', 4000000000000 + i)
          end
          local stream = 'stream' .. name
          redis.call('xgroup', 'create', stream, 'group', 0)
          redis.call('xreadgroup', 'group', 'group', 'alice', 'count', 3, 'streams', stream, '>')
          redis.call('xclaim', stream, 'group', 'bob', 0, '1-1') redis.call('xdel', stream, '2-2')
          redis.call('select', size % 3)
        end end
        redis.call('zadd', ARGV[1], '-inf', '', 'inf', '\\0\\255')";
    assert_eq!(
        client.request(&["EVAL", script, "0", tag]).to_string(),
        "(nil)"
    );
    let library =
        format!("#!lua name={tag}\nredis.register_function('{tag}', function() return 1 end)");
    assert_eq!(client.request(&["FUNCTION", "LOAD", &library]).text(), tag);
}

fn failure_to_start(folder: &Path, args: &[&str]) -> String {
    let socket = folder.join("socket");
    let output = Command::new(keylatch_path())
        .args(["--port", "0", "--unixsocket"])
        .arg(socket)
        .args(args)
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
#[ignore = "needs redis-server, redis-check-rdb and redis-check-aof"]
fn data_goes_from_redis_to_keylatch_and_back_by_snapshot_and_by_log() {
    for args in [&["--save", "3600 1"], LOGGING] {
        let mut server = Server::redis(args);
        for (tag, next) in [
            ("a", keylatch_path().into()),
            ("b", redis_server()),
            ("c", keylatch_path().into()),
        ] {
            let mut client = server.connect();
            fill(&mut client, &format!("{tag}1"));
            client.call("BGREWRITEAOF");
            wait_until("the rewrite is done", || {
                client.info("aof_rewrite_in_progress") == "0"
            });
            fill(&mut client, &format!("{tag}2"));
            if tag == "b" {
                client.call("LOCK.ACQUIRE job alice 100000000");
            } else if args == LOGGING {
                // Redis's log loses a group's count of entries read, so what it loads itself is the measure.
                server = server.succeed(redis_server(), args);
                client = server.connect();
            }
            let contents = client.contents();
            client.send("SHUTDOWN");
            assert!(server.wait_for_exit().success());
            if args == LOGGING {
                output_of(
                    Command::new("redis-check-aof")
                        .arg(server.path("appendonlydir/appendonly.aof.manifest")),
                );
            } else {
                output_of(Command::new("redis-check-rdb").arg(server.path("dump.rdb")));
            }
            server = server.succeed(next, args);
            assert_same(&contents, &server.connect().contents(), tag);
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn compressed_strings_go_to_redis_and_back() {
    let (values, mut server) = (samples(), Server::keylatch(&[]));
    let mut client = server.connect();
    for (index, value) in values.iter().enumerate() {
        client.request(&[b"SET", index.to_string().as_bytes(), value]);
    }
    for next in [redis_server(), keylatch_path().into()] {
        assert_eq!(client.call("SAVE"), "OK");
        server = server.succeed(next, &["--save", "3600 1"]);
        client = server.connect();
        for (index, value) in values.iter().enumerate() {
            assert!(
                bytes(&client.request(&["GET", &index.to_string()])) == value,
                "{index}"
            );
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn data_goes_both_ways_by_dump_and_restore_and_by_migrate() {
    let servers = [Server::redis(&[]), Server::keylatch(&[])];
    let [mut redis, mut keylatch] = servers.each_ref().map(Server::connect);
    fill(&mut redis, "a");
    let contents = redis.contents();
    let functions = redis.request(&["FUNCTION", "DUMP"]);
    assert_eq!(
        keylatch
            .request(&[b"FUNCTION", b"RESTORE".as_slice(), bytes(&functions)])
            .text(),
        "OK"
    );
    let functions = keylatch.request(&["FUNCTION", "DUMP"]);
    assert_eq!(
        redis
            .request(&[
                b"FUNCTION",
                b"RESTORE".as_slice(),
                bytes(&functions),
                b"FLUSH"
            ])
            .text(),
        "OK"
    );
    for (from, to) in [(0, 1), (1, 0)] {
        let [mut source, mut target] = [from, to].map(|index| servers[index].connect());
        for db in 0..3 {
            source.call(&format!("SELECT {db}"));
            target.call(&format!("SELECT {db}"));
            for key in items(source.request(&["KEYS", "*"])) {
                let deadline = source.request(&[b"PEXPIRETIME", bytes(&key)]).text();
                assert_eq!(
                    source.call(&format!(
                        "MIGRATE 127.0.0.1 {} {key} {db} 60000",
                        servers[to].port
                    )),
                    "OK"
                );
                // MIGRATE sends the time that is left, which the journey shifts a little.
                assert_eq!(
                    target.call(&format!("PTTL {key}")) == ":-1",
                    deadline == "-1"
                );
                if deadline != "-1" {
                    target.call(&format!("PEXPIREAT {key} {deadline}"));
                }
            }
            assert_eq!(source.call("DBSIZE"), ":0");
        }
        assert_same(&contents, &target.contents(), "migrated");
    }
}

#[test]
fn migrate_keeps_the_keys_that_the_target_refuses() {
    let servers = [
        Server::keylatch(&[]),
        Server::keylatch(&["--requirepass", "secret"]),
    ];
    let [mut source, mut target] = servers.each_ref().map(Server::connect);
    source.call("MSET a 1 b 2");
    target.call("AUTH secret");
    target.call("SET b old");
    let mut migrate = |rest: &str| {
        source.call(&format!(
            "MIGRATE 127.0.0.1 {} \"\" {rest}",
            servers[1].port
        ))
    };
    assert!(migrate("0 60000 KEYS a b").contains("NOAUTH"));
    assert!(migrate("99 60000 AUTH secret KEYS a b").contains("out of range"));
    assert!(migrate("0 60000 AUTH2 default secret KEYS a b").contains("BUSYKEY"));
    assert_eq!(migrate("0 60000 AUTH secret KEYS a"), "NOKEY");
    assert_eq!(migrate("0 60000 COPY REPLACE AUTH secret KEYS b"), "OK");
    assert_eq!(
        (source.call("KEYS *"), target.call("MGET a b")),
        (r#"["b"]"#.into(), r#"["1", "2"]"#.into())
    );
}

/// `KILLS` sets how often.
#[test]
fn killing_it_at_any_moment_loses_no_acknowledged_write() {
    let args = ["--appendonly", "yes", "--appendfsync", "always"];
    let (mut server, mut acknowledged) = (Server::keylatch(&args), [0; 3]);
    server
        .connect()
        .call("EVAL \"for i = 1, 20000 do redis.call('set', i, i) end\" 0");
    for _ in 0..env::var("KILLS").map_or(15, |count| count.parse().unwrap()) {
        thread::scope(|scope| {
            for (writer, count) in acknowledged.iter_mut().enumerate() {
                let mut client = server.connect();
                let stored =
                    client.request(&["MGET", &format!("n{writer}"), &format!("twin{writer}")]);
                let stored: Vec<i64> = items(stored)
                    .iter()
                    .map(|value| value.to_string().trim_matches('"').parse().unwrap_or(0))
                    .collect();
                assert!(
                    stored[0] == stored[1] && (*count..=*count + 1).contains(&stored[0]),
                    "{stored:?} after {count}"
                );
                *count = stored[0];
                let script = format!(
                    "redis.call('incr', 'twin{writer}') return redis.call('incr', 'n{writer}')"
                );
                scope.spawn(move || {
                    while client
                        .stream
                        .write_all(&wire::encode(&["EVAL", &script, "0"]))
                        .is_ok()
                        && let Ok(Some(reply)) = client.try_receive()
                    {
                        *count = reply.text().parse().unwrap();
                    }
                });
            }
            let mut admin = server.connect();
            for _ in 0..fastrand::u8(1..12) {
                admin.call(fastrand::choice(["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE"]).unwrap());
                thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
            }
            server.child.kill().unwrap();
        });
        // The snapshot must be whole too.
        server = server
            .succeed(keylatch_path(), &[])
            .succeed(keylatch_path(), &args);
        assert_eq!(server.connect().call("GET 20000"), "\"20000\"");
    }
    assert!(acknowledged.iter().all(|&count| count > 0));
}

#[test]
fn it_saves_when_it_is_stopped_and_on_reload() {
    let mut server = Server::keylatch(&["--save", "3600 1", "--enable-debug-command", "local"]);
    let mut client = server.connect();
    fill(&mut client, "a");
    client.call("HPEXPIREAT hasha3:10 4000000000000 FIELDS 1 xxxxxxxxxx1");
    let contents = client.contents();
    assert_eq!(client.call("DEBUG RELOAD"), "OK");
    assert_same(&contents, &client.contents(), "reloaded");
    client.call("SET last 1");
    output_of(Command::new("kill").arg(server.child.id().to_string()));
    assert!(server.wait_for_exit().success());
    assert_eq!(
        server
            .succeed(keylatch_path(), &[])
            .connect()
            .call("GET last"),
        "\"1\""
    );
}

#[test]
fn it_writes_the_oldest_version_that_holds_the_data() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    for (line, version) in [
        ("HSET h f v", "0009"),
        ("XADD s * f v", "0010"),
        ("HEXPIRE h 1000 FIELDS 1 f", "0012"),
        ("HPERSIST h FIELDS 1 f", "0010"),
    ] {
        client.call(line);
        client.call("SAVE");
        assert_eq!(
            &fs::read(server.path("dump.rdb")).unwrap()[5..9],
            version.as_bytes()
        );
    }
}

#[test]
fn a_log_has_one_writer_and_paths_are_protected() {
    let server = Server::keylatch(LOGGING);
    assert!(
        failure_to_start(server.dir.path(), LOGGING).contains("another server is using the log")
    );
    for line in ["CONFIG SET dir .", "CONFIG SET dbfilename other.rdb"] {
        assert!(server.connect().call(line).contains("protected config"));
    }
    let server = Server::keylatch(&["--enable-protected-configs", "local"]);
    let mut client = server.connect();
    fs::create_dir(server.path("inner")).unwrap();
    assert!(
        client
            .call("CONFIG SET dbfilename ../out.rdb")
            .contains("just a filename")
    );
    assert!(
        client
            .call("CONFIG SET dir missing")
            .contains("No such file")
    );
    assert_eq!(
        [
            client.call("CONFIG SET dir inner dbfilename other.rdb"),
            client.call("SAVE")
        ],
        ["OK", "OK"]
    );
    assert!(server.path("inner/other.rdb").exists());
}

#[test]
fn a_file_that_it_cannot_read_stops_the_start_and_is_left_alone() {
    let folder = TempDir::new().unwrap();
    for (file, advice) in [
        (&b"REDIS0015\x63\x01k"[..], "at the key \"k\""),
        (b"REDIS0009\x07\x01k\x01", "module"),
        (b"REDIS0009\xfe\x20", "`databases`"),
        (b"", "backup"),
    ] {
        fs::write(folder.path().join("dump.rdb"), file).unwrap();
        let error = failure_to_start(folder.path(), &[]);
        assert!(
            error.contains("dump.rdb\", at offset") && error.contains(advice),
            "{error}"
        );
        assert_eq!(fs::read(folder.path().join("dump.rdb")).unwrap(), file);
    }
    let server = Server::keylatch(LOGGING);
    let mut client = server.connect();
    client.call("BGREWRITEAOF");
    wait_until("the rewrite is done", || {
        client.info("aof_rewrite_in_progress") == "0"
    });
    client.call("SET k v");
    let folder = Arc::clone(&server.dir);
    drop(server);
    fs::remove_file(folder.path().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert!(failure_to_start(folder.path(), LOGGING).contains("manifest"));
}

#[test]
fn turning_the_log_on_takes_over_a_snapshot_or_a_single_file_log() {
    let server = Server::keylatch(&[]);
    server
        .connect()
        .call("EVAL \"redis.call('set', 'k', 'saved')\" 0");
    server.connect().call("SAVE");
    let server = server.succeed(keylatch_path(), LOGGING);
    assert_eq!(server.connect().call("GET k"), "\"saved\"");

    // As Redis 6 wrote it: a snapshot, then commands.
    let commands = [&["SELECT", "0"][..], &["APPEND", "k", " and logged"]]
        .map(wire::encode)
        .concat();
    fs::write(
        server.path("appendonly.aof"),
        [
            fs::read(server.path("dump.rdb")).unwrap(),
            b"#TS:1\r\n".into(),
            commands,
        ]
        .concat(),
    )
    .unwrap();
    fs::remove_dir_all(server.path("appendonlydir")).unwrap();
    let server = server
        .succeed(keylatch_path(), LOGGING)
        .succeed(keylatch_path(), LOGGING);
    assert_eq!(server.connect().call("GET k"), "\"saved and logged\"");
}

/// Each folder was written by a released version, and must never be changed.
#[test]
fn the_files_of_every_earlier_version_open_whole() {
    let versions: Vec<_> = fs::read_dir(FIXTURES)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        // The files of a cluster node and of a group have tests of their own.
        .filter(|path| path.join("dump.rdb").exists())
        .collect();
    assert!(!versions.is_empty());
    for version in versions {
        for args in [&[], LOGGING] {
            let folder = Arc::new(TempDir::new().unwrap());
            output_of(
                Command::new("cp")
                    .arg("-r")
                    .arg(version.join("."))
                    .arg(folder.path()),
            );
            let server = Server::start_in(&folder, || Command::new(keylatch_path()), args);
            assert_as_expected(&server, &version, &format!("{args:?}"));
        }
    }
}

/// Plays a fixture's `expected.txt`.
pub fn assert_as_expected(server: &Server, fixture: &Path, context: &str) {
    let mut client = server.connect();
    let text = fs::read_to_string(fixture.join("expected.txt")).unwrap();
    for exchange in text.lines().collect::<Vec<_>>().chunks(2) {
        let reply = client.call(exchange[0].trim_start_matches("> "));
        assert!(
            keylatch::testing::transcript::matches(exchange[1], &reply),
            "{fixture:?} {context} {}: {reply}",
            exchange[0]
        );
    }
}
