//! What one client can cost the server and the other clients.

use crate::engine::{Peer, Refusal, Wants};
use crate::testing::harness::Harness;
use crate::testing::transcript::Target;
use crate::testing::wire;

#[test]
fn a_client_that_never_reads_is_paused_and_then_closed() {
    let mut server = Harness::new();
    server.call("a", "CONFIG SET client-query-buffer-limit 4mb");
    server.call("a", "SETRANGE k 4000 x");
    let (id, requests) = (server.id("a").unwrap(), "GET k\r\n".repeat(100_000));
    for _ in 0..5 {
        server
            .engine
            .receive(id, requests.as_bytes(), &mut server.host);
        assert!((64 << 20..65 << 20).contains(&server.engine.output(id).len()));
        assert_eq!(server.engine.wants(id), Wants::Input);
    }
    (0..2).for_each(|_| {
        server
            .engine
            .receive(id, requests.as_bytes(), &mut server.host)
    });
    assert_eq!(server.engine.wants(id), Wants::Disconnect);
}

#[test]
fn before_auth_a_client_can_cost_only_about_a_megabyte() {
    let mut server = Harness::new();
    server.call("admin", "CONFIG SET requirepass secret");
    let id = server.id("stranger").unwrap();
    while server.engine.wants(id) != Wants::Disconnect {
        assert!(server.engine.clients[id].memory() < 3 << 20);
        server
            .engine
            .receive(id, "PING\r\n".repeat(1000).as_bytes(), &mut server.host);
    }
}

#[test]
fn queued_commands_count_as_pending_input() {
    let mut server = Harness::new();
    server.call("a", "CONFIG SET client-query-buffer-limit 1mb");
    server.call("a", "MULTI");
    (0..11).for_each(|_| server.send("a", &wire::encode(&["SET", "k", &"v".repeat(100_000)])));
    assert_eq!(server.id("a"), None);
}

#[test]
fn an_announced_length_reserves_nothing_and_an_idle_client_holds_no_buffer() {
    let mut server = Harness::new();
    server.send("a", b"*2000000000\r\n$500000000\r\n");
    server.call("b", "PING");
    let (announcer, idler) = (server.id("a").unwrap(), server.id("b").unwrap());
    assert!(server.engine.clients[announcer].memory() < 1024);
    assert_eq!(
        server.engine.clients[idler].input.bytes.capacity()
            + server.engine.output(idler).capacity(),
        0
    );
}

#[test]
fn an_enormous_reply_becomes_an_error() {
    let mut server = Harness::new();
    server.call("a", "SETRANGE k 10000000 x");
    assert_eq!(
        server.call("a", &format!("MGET{}", " k".repeat(300))),
        "(error) ERR the reply would leave this client more than 2 GB to read"
    );
    assert_eq!(server.call("a", "PING"), "PONG");
}

#[test]
fn a_long_pipeline_gives_way_after_one_slice() {
    let mut server = Harness::new();
    let id = server.id("a").unwrap();
    server.host.tick_micros = 100;
    server
        .engine
        .receive(id, "INCR n\r\n".repeat(10_000).as_bytes(), &mut server.host);
    assert_eq!(server.engine.wants(id), Wants::Turn);
    assert!(server.engine.stats.commands < 1000);
    server.settle();
    assert_eq!(server.call("b", "GET n"), "\"10000\"");
}

#[test]
fn a_lease_is_dated_after_the_slow_command_before_it() {
    let mut server = Harness::new();
    server.host.tick_micros = 600;
    server.send(
        "a",
        b"SET first v PX 100000\r\nKEYS x\r\nKEYS x\r\nSET second v PX 100000\r\n",
    );
    assert!(server.call("b", "PEXPIRETIME first") < server.call("b", "PEXPIRETIME second"));
}

#[test]
fn other_machines_need_a_password_or_protected_mode_off() {
    for (setting, refusal) in [
        ("hz 10", Some(Refusal::Protected)),
        ("requirepass secret", None),
        ("protected-mode no", None),
        ("maxclients 1", Some(Refusal::Full)),
    ] {
        let mut server = Harness::new();
        server.call("a", &format!("CONFIG SET {setting}"));
        let remote = Peer {
            is_local: false,
            ..Peer::default()
        };
        assert_eq!(
            server.engine.connect(remote, &mut server.host).err(),
            refusal
        );
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_cut_off() {
    for (limit, wait) in [("pubsub 100000 0 0", 0), ("pubsub 0 100000 1", 2000)] {
        let mut server = Harness::new();
        server.call(
            "a",
            &format!("CONFIG SET client-output-buffer-limit \"{limit}\""),
        );
        server.call("slow", "SUBSCRIBE news");
        let (publisher, slow) = (server.id("a").unwrap(), server.id("slow").unwrap());
        let request = wire::encode(&["PUBLISH", "news", &"x".repeat(30_000)]);
        for _ in 0..4 {
            server.engine.cron(&mut server.host);
            assert_eq!(server.engine.wants(slow), Wants::Input);
            server.engine.receive(publisher, &request, &mut server.host);
        }
        server.engine.cron(&mut server.host);
        server.host.now.micros += wait * 1000;
        server.engine.run_timers(&mut server.host);
        server.engine.cron(&mut server.host);
        assert_eq!(server.engine.wants(slow), Wants::Disconnect, "{limit}");
    }
}

#[test]
fn a_waiter_that_has_hung_up_is_given_nothing() {
    let mut server = Harness::new();
    server.call("a", "LOCK.ACQUIRE job alice 1000");
    server.call("gone", "LOCK.ACQUIRE job gone 1000 WAIT 0");
    for client in ["gone", "going"] {
        let id = server.id(client).unwrap();
        server.engine.hang_up(id);
    }
    server.call("going", "LOCK.ACQUIRE job going 1000 WAIT 0");
    assert_eq!(server.call("a", "DEL job"), ":1");
    assert_eq!(server.call("a", "GET job"), "(nil)");
}

#[test]
fn tracking_forgets_keys_past_its_limit() {
    let mut server = Harness::new();
    for line in [
        "HELLO 3",
        "CONFIG SET tracking-table-max-keys 10",
        "CLIENT TRACKING on",
    ] {
        server.call("a", line);
    }
    (0..100).for_each(|key| server.send("a", format!("GET {key}\r\n").as_bytes()));
    let pushes = std::iter::from_fn(|| server.reply("a"))
        .filter(|frame| frame.to_string().contains("invalidate"));
    assert_eq!(pushes.count(), 90);
}

#[test]
fn the_cache_of_eval_drops_the_least_used_and_keeps_what_was_loaded() {
    let mut server = Harness::new();
    let loaded = server.call("a", "SCRIPT LOAD \"return 'loaded'\"");
    let sha = |source: &str| {
        String::from_utf8_lossy(crate::lua::Sha::of(source.as_bytes()).as_ref()).into_owned()
    };
    for number in 0..2000 {
        server.call("a", &format!("EVAL \"return {number}\" 0"));
        server.call("a", "EVAL \"return 0\" 0");
    }
    assert_eq!(
        server.call(
            "a",
            &format!(
                "SCRIPT EXISTS {loaded} {} {}",
                sha("return 0"),
                sha("return 1")
            )
        ),
        "[:1, :1, :0]"
    );
    assert!(
        server
            .call("a", "INFO memory")
            .contains("number_of_cached_scripts:501")
    );
}

#[test]
fn a_library_that_never_finishes_loading_is_stopped() {
    let mut server = Harness::new();
    server.host.tick_micros = 900;
    assert!(
        server
            .call("a", "FUNCTION LOAD \"#!lua name=lib\\nwhile true do end\"")
            .ends_with("FUNCTION LOAD timeout")
    );
    assert_eq!(
        server.call(
            "a",
            "FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('f', function() end)\""
        ),
        "\"lib\""
    );
}

#[test]
fn a_client_that_hangs_up_during_a_pause_takes_nothing() {
    let mut server = Harness::new();
    server.call("a", "RPUSH queue job");
    server.call("a", "CLIENT PAUSE 100 WRITE");
    server.call("gone", "LPOP queue");
    let id = server.id("gone").unwrap();
    server.engine.hang_up(id);
    server.advance(200);
    assert_eq!(server.call("a", "LLEN queue"), ":1");
}

#[test]
fn a_large_reply_does_not_count_against_the_limit_on_pushes() {
    let mut server = Harness::new();
    for line in [
        "HELLO 3",
        "CONFIG SET client-output-buffer-limit \"pubsub 1000 0 0\"",
        "SETRANGE k 5000 x",
        "CLIENT TRACKING on",
    ] {
        server.call("a", line);
    }
    let id = server.id("a").unwrap();
    server.engine.receive(id, b"GET k\r\n", &mut server.host);
    server.call("b", "DEL k");
    assert!(
        server.reply("a").is_some()
            && server
                .reply("a")
                .unwrap()
                .to_string()
                .contains("invalidate")
    );
}
