//! Properties of snapshots and of the AOF.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::config::Config;
use crate::engine::duties::image;
use crate::files::{Disk, LoadError};
use crate::rdb;
use crate::testing::contents::{assert_same, bytes};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::template::Templates;
use crate::testing::transcript::Target;

pub fn config_in(folder: &TempDir, appendonly: bool) -> Config {
    let mut config = Harness::config();
    (config.dir, config.appendonly) = (folder.path().into(), appendonly);
    config
}

/// Starts another server from the same files, `later` by the wall clock.
pub fn restart(server: Harness, later: i64) -> Result<Harness, LoadError> {
    let (config, now) = (
        server.engine.config().clone(),
        server.host.now.unix_millis(),
    );
    drop(server);
    Harness::open(config, now + later, Disk::default())
}

fn play(server: &mut Harness, templates: &Templates, rng: &mut fastrand::Rng, commands: usize) {
    for _ in 0..commands {
        // Without a turn of the loop, so that commands find keys expired.
        server.host.now.micros += rng.i64(0..3) * 1000;
        if server.request("a", &templates.request(rng).words).is_none() {
            let id = server.id("a").unwrap();
            crate::engine::dispatch::wake::give_up(&mut server.engine, &mut server.host, id);
            server.settle();
            server.reply("a");
        }
    }
}

#[test]
fn replaying_the_log_gives_the_same_data() {
    for templates in Templates::all("keylatch") {
        let (folder, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(5));
        let mut server =
            Harness::open(config_in(&folder, true), START_MILLIS, Disk::default()).unwrap();
        for round in 0..30 {
            if round % 10 == 5 {
                server.call("admin", "BGREWRITEAOF");
            }
            play(&mut server, &templates, &mut rng, 100);
            server.wait_for_info("aof_rewrite_in_progress:0");
            let (contents, locks) = (server.contents(), server.call("admin", "LOCK.LIST"));
            server = restart(server, 0).unwrap();
            assert_same(
                &contents,
                &server.contents(),
                &format!("{}, round {round}", templates.name),
            );
            assert_eq!(server.call("admin", "LOCK.LIST"), locks);
        }
    }
}

#[test]
fn a_snapshot_is_the_keyspace_at_its_start_whatever_is_written_meanwhile() {
    for (templates, seed) in Templates::all("keylatch").iter().zip(0..) {
        let (folder, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(seed));
        let mut server = Harness::starting_at(config_in(&folder, false), START_MILLIS);
        for round in 0..3 {
            play(&mut server, templates, &mut rng, 200);
            // Enough keys for several segments, which are split and merged during the walk.
            let bulk = |rng: &mut fastrand::Rng, command: &str| {
                format!(
                    "EVAL \"redis.call('select', {}) for i = {}, 4000, {} do redis.call({command}) end\" 0",
                    rng.u8(..2),
                    rng.u8(..),
                    rng.u8(1..4)
                )
            };
            (0..2).for_each(|_| {
                _ = server.call("bulk", &bulk(&mut rng, "'set', 'k' .. i, i, 'px', i"))
            });
            let (contents, taken_at) = (server.contents(), server.host.now.unix_millis());

            let (mut image, mut file) = (image::begin(&mut server.engine, &[]), Vec::new());
            while server.engine.store.is_capturing() {
                play(&mut server, templates, &mut rng, 10);
                let line = match rng.u8(..12) {
                    0 => "FLUSHALL".into(),
                    1..4 => format!("SWAPDB {} {}", rng.u8(..3), rng.u8(..3)),
                    4..7 => bulk(&mut rng, "'del', 'k' .. i"),
                    7..9 => bulk(&mut rng, "'append', 'k' .. i * 3, 'x'"),
                    _ => bulk(&mut rng, "'get', 'other'"),
                };
                server.call("bulk", &line);
                server.advance(rng.i64(0..500));
                file.extend(image.next(
                    &mut server.engine.store,
                    &mut server.engine.locks,
                    rng.bool(),
                ));
            }
            fs::write(folder.path().join("dump.rdb"), file).unwrap();
            let mut loaded =
                Harness::open(config_in(&folder, false), taken_at, Disk::default()).unwrap();
            assert_same(
                &contents,
                &loaded.contents(),
                &format!("{}, round {round}", templates.name),
            );
        }
    }
}

#[test]
fn a_damaged_payload_is_refused_or_makes_a_sound_value() {
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(9), 0);
    for templates in Templates::all("keylatch") {
        let mut server = Harness::new();
        play(&mut server, &templates, &mut rng, 300);
        for _ in 0..1000 {
            let Some(key) = server.engine.store.db(Default::default()).random_key() else {
                break;
            };
            let dumped = server.request("b", &[b"DUMP".as_slice(), &key]).unwrap();
            let mut payload = rdb::open_payload(bytes(&dumped)).unwrap().to_vec();
            for _ in 0..rng.u8(1..4) {
                let at = rng.usize(..payload.len());
                payload[at] = [rng.u8(..), rng.u8(..26), 0x80, 0x81, 0xc3, 0xff][rng.usize(..6)];
            }
            rdb::seal_payload(&mut payload, rdb::Version::Plain);
            let reply = server
                .request(
                    "b",
                    &[b"RESTORE".as_slice(), &key, b"0", &payload, b"REPLACE"],
                )
                .unwrap()
                .to_string();
            assert!(
                reply == "OK" || reply.ends_with("Bad data format"),
                "{reply}"
            );
            refused += usize::from(reply != "OK");
            play(&mut server, &templates, &mut rng, 2);
        }
    }
    assert!(refused > 1000);
}

#[test]
fn a_snapshot_that_is_cut_short_or_has_a_byte_changed_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let file =
        fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/dump.rdb"))
            .unwrap();
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 0x55;
        for damaged in [&file[..at], &changed] {
            fs::write(folder.path().join("dump.rdb"), damaged).unwrap();
            let error = Harness::open(config_in(&folder, false), START_MILLIS, Disk::default())
                .err()
                .expect("the start fails")
                .to_string();
            assert!(error.contains("dump.rdb\", at offset"), "{error}");
        }
    }
}

#[test]
fn a_log_that_is_cut_anywhere_loads_whole_transactions_only() {
    let folder = TempDir::new().unwrap();
    let mut server =
        Harness::open(config_in(&folder, true), START_MILLIS, Disk::default()).unwrap();
    for line in [
        "MULTI",
        "INCR a",
        "INCR b",
        "EXEC",
        "EVAL \"redis.call('incr', 'a') redis.call('incr', 'b')\" 0",
    ] {
        server.call("a", line);
    }
    let path = folder
        .path()
        .join("appendonlydir/appendonly.aof.1.incr.aof");
    let log = fs::read(&path).unwrap();
    let mut seen = Vec::new();
    for len in 0..=log.len() {
        fs::write(&path, &log[..len]).unwrap();
        server = restart(server, 0).unwrap();
        server.call("a", "INCR after");
        server = restart(server, 0).unwrap();
        seen.push(server.call("a", "MGET a b after"));
    }
    seen.dedup();
    assert_eq!(
        seen,
        [
            r#"[(nil), (nil), "1"]"#,
            r#"["1", "1", "1"]"#,
            r#"["2", "2", "1"]"#
        ]
    );

    fs::write(&path, [&log[..40], b"?", &log[41..]].concat()).unwrap();
    let error = restart(server, 0).err().unwrap().to_string();
    assert!(
        error.contains("incr.aof\", at offset 38") && error.contains("redis-check-aof"),
        "{error}"
    );
    assert_eq!(fs::read(&path).unwrap().len(), log.len());
}

#[test]
fn locks_come_back_and_tokens_grow_though_the_clock_is_set_back() {
    for appendonly in [false, true] {
        let folder = TempDir::new().unwrap();
        let mut server = Harness::open(
            config_in(&folder, appendonly),
            START_MILLIS,
            Disk::default(),
        )
        .unwrap();
        let token = server.call("a", "LOCK.ACQUIRE job alice 10000 EPHEMERAL");
        server.call("a", "SAVE");
        let unsaved = server.call("a", "LOCK.ACQUIRE other bob 1");

        let mut server = restart(server, 4000).unwrap();
        assert_eq!(
            server.call("b", "LOCK.INFO job"),
            format!(
                r#"["owner", "alice", "token", {token}, "ttl-ms", :6000, "held-ms", :4000, "waiters", :0]"#
            )
        );
        let mut server = restart(server, -3_600_000).unwrap();
        assert!(server.call("b", "LOCK.ACQUIRE third carol 1000") > unsaved);
    }
}

#[test]
fn clients_are_told_loading_and_see_its_progress() {
    let folder = TempDir::new().unwrap();
    let mut server = Harness::starting_at(config_in(&folder, false), START_MILLIS);
    server.call(
        "a",
        "EVAL \"for i = 1, 20000 do redis.call('set', i, i) end\" 0",
    );
    server.call("a", "SAVE");
    let mut server = Harness::starting_at(config_in(&folder, false), START_MILLIS);
    server.engine.open(Disk::default()).unwrap();
    let id = server.id("a").unwrap();
    server
        .engine
        .receive(id, b"GET 1\r\nINFO persistence\r\n", &mut server.host);
    server.settle();
    assert!(server.reply("a").unwrap().to_string().contains("LOADING"));
    assert!(
        server
            .reply("a")
            .unwrap()
            .text()
            .contains("loading_loaded_perc:")
    );
    server.wait_for_info(r"\nloading:0");
    assert_eq!(server.call("a", "DBSIZE"), ":20000");
}

#[test]
fn the_save_rules_and_the_growth_of_the_log_start_their_jobs() {
    let folder = TempDir::new().unwrap();
    let mut server =
        Harness::open(config_in(&folder, false), START_MILLIS, Disk::default()).unwrap();
    server.call("a", "CONFIG SET save \"10 2\"");
    server.call("a", "SET a 1");
    server.advance(20_000);
    assert!(
        server
            .call("a", "INFO")
            .contains(r"rdb_bgsave_in_progress:0")
            && !folder.path().join("dump.rdb").exists()
    );
    server.call("a", "SET b 1");
    server.advance(1);
    server.wait_for_info("rdb_saves:1");

    server.call(
        "a",
        "CONFIG SET appendonly yes auto-aof-rewrite-min-size 1000",
    );
    server.wait_for_info("aof_rewrites:1");
    (0..100).for_each(|_| _ = server.call("a", "INCR a"));
    server.advance(1);
    server.wait_for_info("aof_rewrites:2");
    assert_eq!(
        fs::read_dir(folder.path().join("appendonlydir"))
            .unwrap()
            .count(),
        3
    );
    assert_eq!(
        restart(server, 0).unwrap().call("a", "MGET a b"),
        r#"["101", "1"]"#
    );
}

fn logging(folder: &TempDir) -> Harness {
    Harness::open(config_in(folder, true), START_MILLIS, Disk::default()).unwrap()
}

#[test]
fn a_command_that_fails_on_replay_is_passed_over_unless_writes_would_be_lost() {
    let folder = TempDir::new().unwrap();
    let mut server = logging(&folder);
    server.call("a", "EVAL \"redis.set_repl(0) redis.call('set', 'a', 1) redis.set_repl(3) redis.call('rename', 'a', 'b')\" 0");
    server.call("a", "SELECT 9");
    server.call("a", "SET k v");
    let mut server = restart(server, 0).unwrap();
    server.engine.config.databases = 9;
    assert!(
        restart(server, 0)
            .err()
            .unwrap()
            .to_string()
            .contains("DB index is out of range")
    );
}

#[test]
fn the_first_files_of_a_log_are_found_without_their_manifest() {
    let folder = TempDir::new().unwrap();
    let mut server = logging(&folder);
    server.call("a", "SET k v");
    fs::remove_file(folder.path().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert_eq!(restart(server, 0).unwrap().call("a", "GET k"), "\"v\"");
}

#[test]
fn a_gap_or_a_reload_in_the_middle_of_a_rewrite_leaves_the_log_right() {
    for middle in [
        "CONFIG SET appendonly no\nINCR n\nCONFIG SET appendonly yes",
        "MULTI\nINCR n\nDEBUG RELOAD\nEXEC",
    ] {
        let folder = TempDir::new().unwrap();
        let mut server = logging(&folder);
        server.engine.config.enable_debug_command = crate::config::Permit::Everybody;
        server.send(
            "a",
            format!("SELECT 1\nINCR n\nBGREWRITEAOF\n{middle}\nINCR n\n").as_bytes(),
        );
        server.wait_for_info(r"aof_rewrite_in_progress:0\r\naof_rewrite_scheduled:0");
        server.send("a", b"INCR n\n");
        assert_eq!(
            restart(server, 0).unwrap().contents()["1 \"n\""],
            "\"4\" until :-1"
        );
    }
}

#[test]
fn flushall_is_on_disk_before_it_is_answered() {
    let folder = TempDir::new().unwrap();
    let mut server =
        Harness::open(config_in(&folder, false), START_MILLIS, Disk::default()).unwrap();
    for line in ["CONFIG SET save \"900 1\"", "SET k v", "SAVE", "FLUSHALL"] {
        assert_eq!(server.call("a", line), "OK");
    }
    assert_eq!(restart(server, 0).unwrap().call("a", "DBSIZE"), ":0");
}
