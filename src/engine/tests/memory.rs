//! `maxmemory` and `maxmemory-clients`.

use crate::testing::harness::Harness;
use crate::testing::transcript::{NOTHING, Target};

const POLICIES: [&str; 7] = [
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
];
const LIMIT: usize = 400_000;
const OOM: &str = "(error) OOM command not allowed when used memory > 'maxmemory'.";

fn limited(policy: &str) -> Harness {
    fastrand::seed(1);
    let mut server = Harness::new();
    assert_eq!(
        server.call(
            "a",
            &format!("CONFIG SET maxmemory {LIMIT} maxmemory-policy {policy}")
        ),
        "OK"
    );
    server
}

fn set(server: &mut Harness, key: &str, options: &str) -> String {
    server.call("a", &format!("SET {key} {} {options}", "v".repeat(100)))
}

fn count(server: &mut Harness, keys: impl Iterator<Item = String>) -> usize {
    keys.filter(|key| server.call("a", &format!("EXISTS {key}")) == ":1")
        .count()
}

#[test]
fn every_policy_keeps_the_limit_and_evicts_no_lock() {
    for policy in POLICIES {
        let mut server = limited(policy);
        server.call("a", "CONFIG SET lock-keys mutex:*");
        server.call("a", "LOCK.ACQUIRE native me 60000");
        server.call("a", "SET mutex:string me NX EX 60");
        server.call("a", "HSET mutex:hash me 1");
        server.call("a", "EXPIRE mutex:hash 60");
        server.call("a", "SET lasting v");
        for key in 0..20_000 {
            assert_eq!(set(&mut server, &key.to_string(), "EX 9999"), "OK");
            assert!(server.engine.used_memory() <= LIMIT, "{policy}");
            server.host.now.micros += 1000;
        }
        assert!(server.engine.used_memory() > LIMIT * 9 / 10, "{policy}");
        assert_eq!(
            server.call("a", "EXISTS native mutex:string mutex:hash"),
            ":3",
            "{policy}"
        );
        assert!(policy.starts_with("allkeys") || server.call("a", "EXISTS lasting") == ":1");
    }
}

#[test]
fn with_only_locks_left_writes_are_refused_but_locks_can_be_extended_and_released() {
    for policy in POLICIES.into_iter().chain(["noeviction"]) {
        let mut server = limited(policy);
        let held = (0..LIMIT)
            .take_while(|key| server.call("a", &format!("LOCK.ACQUIRE {key} me 60000")) != OOM)
            .count();
        assert_eq!(server.call("a", "DBSIZE"), format!(":{held}"), "{policy}");
        assert!(server.engine.used_memory() < LIMIT * 11 / 10, "{policy}");
        assert_eq!(set(&mut server, "k", ""), OOM);
        assert_eq!(server.call("a", "GET 0"), "\"me\"");
        let unlock = "EVAL \"return redis.call('get', KEYS[1]) == 'me' and redis.call('del', KEYS[1])\" 1 4 me";
        for line in [
            "LOCK.EXTEND 0 me 70000",
            "PEXPIRE 1 70000",
            "LOCK.RELEASE 2 me",
            "DEL 3",
            unlock,
        ] {
            assert_eq!(server.call("a", line), ":1", "{policy}: {line}");
        }
        (5..held / 2).for_each(|key| _ = server.call("a", &format!("DEL {key}")));
        assert_eq!(set(&mut server, "k", ""), "OK");
    }
}

#[test]
fn the_keys_that_a_policy_favours_survive_in_any_database() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "volatile-lru",
        "volatile-lfu",
        "volatile-ttl",
    ] {
        let (mut server, favoured) = (limited(policy), || (0..200).map(|key| format!("hot{key}")));
        server.call("a", "SELECT 3");
        favoured().for_each(|key| _ = set(&mut server, &key, "EX 99999"));
        for round in 0..40 {
            server.call("a", "SELECT 3");
            favoured().for_each(|key| _ = server.call("a", &format!("GET {key}")));
            server.call("a", "SELECT 0");
            (0..500).for_each(|key| _ = set(&mut server, &format!("{round}.{key}"), "EX 9999"));
            server.advance(100);
        }
        assert!(
            count(&mut server, (0..500).map(|key| format!("0.{key}"))) < 50,
            "{policy}"
        );
        server.call("a", "SELECT 3");
        assert_eq!(count(&mut server, favoured()), 200, "{policy}");
    }
}

#[test]
fn a_lower_limit_is_reached_a_slice_at_a_time() {
    let mut server = Harness::new();
    (0..30_000).for_each(|key| _ = set(&mut server, &key.to_string(), ""));
    let before = server.engine.used_memory();
    server.host.tick_micros = 100;
    server.call(
        "a",
        &format!("CONFIG SET maxmemory {LIMIT} maxmemory-policy allkeys-lru"),
    );
    assert_eq!(set(&mut server, "k", ""), "OK");
    assert!((before / 2..before).contains(&server.engine.used_memory()));
    while server.engine.next_deadline() <= server.host.now.instant() {
        server.settle();
    }
    assert!(server.engine.used_memory() <= LIMIT);
}

#[test]
fn a_count_of_uses_grows_slowly_and_decays_by_the_minute() {
    let mut server = limited("allkeys-lfu");
    let frequency = |server: &mut Harness| {
        server.call("a", "OBJECT FREQ k")[1..]
            .parse::<i64>()
            .unwrap()
    };
    set(&mut server, "k", "");
    assert_eq!(frequency(&mut server), 5);
    (0..10_000).for_each(|_| _ = server.call("a", "STRLEN k"));
    let used = frequency(&mut server);
    assert!((25..75).contains(&used), "{used}");
    server.advance(10 * 60_000);
    assert_eq!(frequency(&mut server), used - 10);
    server.call("a", "CONFIG SET lfu-decay-time 5");
    assert_eq!(frequency(&mut server), used - 2);
    server.call("a", "CONFIG SET lfu-decay-time 0");
    assert_eq!(frequency(&mut server), used);
}

#[test]
fn an_eviction_is_logged_and_aborts_a_watch() {
    let mut server = Harness::new();
    for line in ["SET k v", "WATCH k", "MULTI"] {
        server.call("a", line);
    }
    server.engine.propagation.log.is_on = true;
    let (id, requests) = (
        server.id("b").unwrap(),
        b"CONFIG SET maxmemory 1 maxmemory-policy allkeys-random\nPING\n",
    );
    server.engine.receive(id, requests, &mut server.host);
    assert!(
        server
            .engine
            .propagation
            .log
            .pending()
            .ends_with(b"DEL\r\n$1\r\nk\r\n")
    );
    assert_eq!(server.call("a", "EXEC"), "(nil array)");
}

#[test]
fn past_maxmemory_clients_the_largest_go_unless_they_are_exempt() {
    let mut server = Harness::new();
    server.call("small", "CONFIG SET maxmemory-clients 1mb");
    server.call("exempt", "CLIENT NO-EVICT ON");
    for (client, len) in [
        ("exempt", 2_000_000),
        ("large", 700_000),
        ("medium", 400_000),
    ] {
        server.send(
            client,
            &[&b"*2\r\n$4\r\nECHO\r\n$9000000\r\n"[..], &vec![b'x'; len]].concat(),
        );
    }
    assert!(server.id("large").is_none());
    assert_eq!(server.call("exempt", "PING"), NOTHING);
    assert!(
        ["exempt", "medium", "small"]
            .iter()
            .all(|client| server.id(client).is_some())
    );
    assert!(
        server
            .call("small", "INFO stats")
            .contains("evicted_clients:1")
    );
}

#[test]
fn a_trickle_of_evictable_keys_does_not_let_locks_outgrow_the_limit() {
    let mut server = limited("allkeys-lru");
    let acquire = |server: &mut Harness, key: usize, owner: &str| {
        server.call("a", &format!("LOCK.ACQUIRE {key} {owner} 600000"))
    };
    (0..LIMIT).find(|&key| acquire(&mut server, key, "me") == OOM);
    (0..10).for_each(|key| _ = server.call("a", &format!("DEL {key}")));
    // A slice now ends long before a lap does.
    server.host.tick_micros = 400;
    for key in LIMIT..LIMIT + 300 {
        let requests = format!(
            "SET c{key} v\r\nLOCK.ACQUIRE {key} {} 600000\r\n",
            "o".repeat(2000)
        );
        server.send("b", requests.as_bytes());
        assert!(server.engine.used_memory() < LIMIT * 11 / 10);
    }
}

#[test]
fn a_key_that_becomes_evictable_among_locks_is_found_without_a_write() {
    let mut server = Harness::new();
    (0..8000).for_each(|key| _ = server.call("a", &format!("LOCK.ACQUIRE {key} me 600000")));
    server.call("a", "SETRANGE big 1000000 v");
    let limit = server.engine.used_memory() - 1000;
    server.call(
        "a",
        &format!("CONFIG SET maxmemory {limit} maxmemory-policy volatile-lru"),
    );
    assert_eq!(set(&mut server, "k", ""), OOM);
    server.call("a", "EXPIRE big 999");
    server.advance(1);
    assert_eq!(set(&mut server, "k", ""), "OK");
}

#[test]
fn an_ephemeral_lock_is_charged_for_its_second_copy_of_the_key() {
    let (mut server, key) = (Harness::new(), "k".repeat(1000));
    let mut size_with = |option: &str| {
        server.call("a", &format!("LOCK.ACQUIRE {key} me 60000 {option}"));
        let size = server.engine.used_memory();
        assert_eq!(server.call("a", &format!("LOCK.RELEASE {key} me")), ":1");
        size
    };
    let plain = size_with("");
    assert!(size_with("EPHEMERAL") > plain + 1000);
    assert_eq!(size_with(""), plain);
}

#[test]
fn a_client_that_quits_without_reading_is_still_listed_and_limited() {
    for (remedy, answer) in [
        ("CLIENT KILL TYPE normal", ":1"),
        ("CONFIG SET maxmemory-clients 1mb", "OK"),
    ] {
        let mut server = Harness::new();
        server.call("a", "SETRANGE k 2000000 v");
        let id = server.id("gone").unwrap();
        server
            .engine
            .receive(id, b"GET k\r\nQUIT\r\n", &mut server.host);
        // Its socket is full.
        server.engine.take_touched(&mut Vec::new());
        assert!(
            server
                .call("a", "INFO clients")
                .contains("connected_clients:2")
        );
        assert!(server.call("a", "CLIENT LIST").contains("cmd=quit"));
        assert_eq!(server.call("a", remedy), answer);
        assert!(server.id("gone").is_none(), "{remedy}");
    }
}

#[test]
fn a_client_is_not_charged_for_the_room_in_a_pooled_buffer() {
    let mut server = Harness::new();
    (0..500).for_each(|_| _ = server.call("a", &format!("RPUSH list {}", "v".repeat(100))));
    server.call("a", "CONFIG SET maxmemory-clients 256kb");
    let clients: Vec<_> = (0..10)
        .map(|n| server.id(&n.to_string()).unwrap())
        .collect();
    for (exemption, request) in [("ON", "LRANGE list 0 -1"), ("OFF", "PING")] {
        for &id in &clients {
            let requests = format!("CLIENT NO-EVICT {exemption}\r\n{request}\r\n");
            server
                .engine
                .receive(id, requests.as_bytes(), &mut server.host);
        }
        server.settle();
    }
    assert!(server.call("a", "INFO stats").contains("evicted_clients:0"));
}

#[test]
fn a_key_that_set_nx_made_with_a_ttl_is_evicted_last_of_all() {
    for policy in POLICIES.into_iter().chain(["allkeys-lrm", "volatile-lrm"]) {
        let mut server = limited(policy);
        let locks = ["taken", "extended", "renewed", "overwritten"];
        locks
            .iter()
            .for_each(|key| _ = server.call("a", &format!("SET {key} alice NX EX 30")));
        for line in [
            "EXPIRE extended 20",
            "SET renewed alice IFEQ alice EX 20",
            "SET overwritten x EX 20",
        ] {
            server.call("a", line);
        }
        for number in 0..40_000 {
            server.host.now.micros += 200;
            assert_eq!(set(&mut server, &number.to_string(), "EX 9999"), "OK");
        }
        let left = locks.map(|key| server.call("a", &format!("EXISTS {key}")));
        assert_eq!(left[..3], [":1"; 3], "{policy}");
        // Counting uses, the one that was written twice is worth more than the rest.
        assert!(left[3] == ":0" || policy.ends_with("lfu"), "{policy}");
    }
    let mut server = limited("volatile-lru");
    server.call("a", "SET job alice NX EX 30");
    assert!((0..10_000).any(|number| set(&mut server, &number.to_string(), "") == OOM));
    assert_eq!(server.call("a", "EXISTS job"), ":0");
}

#[test]
fn past_a_tenth_of_the_limit_such_keys_are_evicted_as_any_other() {
    let mut server = limited("allkeys-lru");
    for number in 0..10_000 {
        server.host.now.micros += 1000;
        assert_eq!(set(&mut server, &number.to_string(), "NX EX 9999"), "OK");
        set(&mut server, &format!("hot{}", number % 50), "");
    }
    assert_eq!(count(&mut server, (0..50).map(|n| format!("hot{n}"))), 50);
    assert!(server.engine.used_memory() <= LIMIT);
}

#[test]
fn lrm_keeps_what_is_written_and_not_what_is_read() {
    let mut server = limited("allkeys-lrm");
    (0..50).for_each(|n| _ = set(&mut server, &format!("read{n}"), ""));
    for number in 0..10_000 {
        server.host.now.micros += 1000;
        set(&mut server, &number.to_string(), "");
        server.call("a", &format!("GET read{}", number % 50));
        server.call("a", &format!("HINCRBY written{} f 1", number % 50));
    }
    assert_eq!(count(&mut server, (0..50).map(|n| format!("read{n}"))), 0);
    assert!((0..50).all(|n| server.call("a", &format!("HGET written{n} f")) == "\"200\""));
}
