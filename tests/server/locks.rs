//! Native locks in the real process: its clock, its log and its sockets.

use std::thread;

use keylatch::testing::process::{Server, keylatch_path, wait_until};

fn token(reply: &str) -> i64 {
    reply
        .strip_prefix(':')
        .unwrap_or_else(|| panic!("no token: {reply}"))
        .parse()
        .unwrap()
}

#[test]
fn fifty_waiters_get_growing_tokens_one_at_a_time() {
    let server = Server::keylatch(&[]);
    server.connect().call("SET fence 0");
    thread::scope(|scope| {
        for worker in 0..50 {
            let mut client = server.connect();
            scope.spawn(move || {
                for round in 0..20 {
                    let granted = token(
                        &client.call(&format!("LOCK.ACQUIRE job {worker}.{round} 600000 WAIT 0")),
                    );
                    let before = client.call(&format!("SET fence {granted} GET"));
                    assert!(before.trim_matches('"').parse::<i64>().unwrap() < granted);
                    assert_eq!(client.call("GET fence"), format!("\"{granted}\""));
                    assert_eq!(
                        client.call(&format!("LOCK.RELEASE job {worker}.{round}")),
                        ":1"
                    );
                }
            });
        }
    });
    assert_eq!(server.connect().info("lock_grants"), "1000");
}

#[test]
fn a_crashed_holder_and_a_crashed_waiter_block_nobody() {
    let server = Server::keylatch(&[]);
    let [mut holder, mut first, mut second, mut admin] = [(); 4].map(|()| server.connect());
    let held = token(&holder.call("LOCK.ACQUIRE job holder 3600000 EPHEMERAL"));
    first.send("LOCK.ACQUIRE job first 3600000 WAIT 0");
    wait_until("one waits", || admin.info("lock_waiters") == "1");
    drop(first);
    wait_until("it has left", || admin.info("lock_waiters") == "0");
    second.send("LOCK.ACQUIRE job second 3600000 WAIT 0");
    drop(holder);
    assert_eq!(token(&second.receive().to_string()), held + 1);
}

#[test]
fn tokens_grow_across_a_restart() {
    let [first, second] = [(); 2].map(|()| {
        token(
            &Server::keylatch(&[])
                .connect()
                .call("LOCK.ACQUIRE job a 1000"),
        )
    });
    assert!(first < second && second < 1 << 53);
}

#[test]
fn tokens_grow_over_stops_crashes_and_promotions_with_the_default_save_rules() {
    let (args, mut last) = (["--save", "3600 1 300 100 60 10000"], 0);
    let mut server = Server::keylatch(&args);
    for (round, line) in ["SHUTDOWN", "PING", "PING", "REPLICAOF NO ONE", "PING"]
        .iter()
        .enumerate()
    {
        let mut client = server.connect();
        if line.starts_with("REPLICAOF") {
            client.call(&format!("REPLICAOF 127.0.0.1 {}", server.port));
        }
        client.send(line);
        if client.try_receive().unwrap().is_some() {
            let next = token(&client.call(&format!("LOCK.ACQUIRE {round} a 1000")));
            assert!(next > std::mem::replace(&mut last, next), "round {round}");
        }
        server = server.succeed(keylatch_path(), &args);
    }
}

#[test]
fn a_lapsed_lease_is_logged_on_one_line_and_not_too_often() {
    let server = Server::keylatch(&["--test-clock", "yes"]);
    let mut client = server.connect();
    for _ in 0..3 {
        client.call("LOCK.ACQUIRE \"job\\nERROR\" alice 1000");
        client.call("CLOCK.ADVANCE 1001");
    }
    assert_eq!(client.info("lock_leases_expired"), "3");
    assert_eq!(
        server
            .log()
            .matches(r#"key="job\nERROR" held_ms=1001"#)
            .count(),
        1,
        "{}",
        server.log()
    );
}

#[test]
fn the_debug_log_shows_each_stage_and_no_password() {
    let server = Server::keylatch(&["--loglevel", "debug", "--requirepass", "hunter2"]);
    let mut client = server.connect();
    for line in [
        "hunter2",
        "AUTH hunter2",
        "HELLO 3 AUTH default hunter2",
        "CONFIG SET requirepass hunter2",
        "SET job hunter2",
        "PING",
    ] {
        client.call(line);
    }
    let log = server.log();
    let mut rest = log.as_str();
    for stage in [
        "read client=1",
        "parsed client=1",
        r#"executed client=1 command="set" key="job""#,
        "reply flushed client=1",
    ] {
        rest = rest
            .split_once(stage)
            .unwrap_or_else(|| panic!("no {stage} in {log}"))
            .1;
    }
    assert!(!log.contains("hunter2"));
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs libfaketime"]
fn stepping_the_wall_clock_neither_ends_nor_stretches_a_lease() {
    let clock = crate::wall_clock::WallClock::new();
    let server = Server::start(|| clock.keylatch("export FAKETIME_NO_CACHE=1"), &[]);
    let [mut holder, mut waiter] = [(); 2].map(|()| server.connect());
    let seconds = |client: &mut keylatch::testing::process::Connection| {
        client.info("server_time_usec").parse::<i64>().unwrap() / 1_000_000
    };
    let start = seconds(&mut holder);
    holder.call("LOCK.ACQUIRE job alice 1800000");
    waiter.send("LOCK.ACQUIRE job bob 1000 WAIT 1800000");
    wait_until("bob waits", || holder.info("lock_waiters") == "1");

    for step in [3600, -3600] {
        clock.shift(step);
        wait_until("TIME follows", || {
            (seconds(&mut holder) - start - step).abs() < 600
        });
        assert!((1200..=1800).contains(&token(&holder.call("TTL job"))));
        assert_eq!(holder.info("lock_waiters"), "1");
        holder.call(&format!("SET dated v EXAT {}", start + step + 900));
        assert!((300..=900).contains(&token(&holder.call("TTL dated"))));
    }
    // A lease and a timeout that are under way when the clock goes back still end.
    holder.call("LOCK.EXTEND job alice 300");
    holder.send("LOCK.ACQUIRE dated alice 1000 WAIT 300");
    clock.shift(-7200);
    assert!(token(&waiter.receive().to_string()) > 0);
    assert_eq!(holder.receive().to_string(), "(nil)");
}

#[test]
fn commas_in_lock_keys_get_a_warning_with_the_right_spelling() {
    let server = Server::keylatch(&["--lock-keys", "a:*,b:*"]);
    assert!(
        server.log().contains("You may mean: lock-keys \"a:* b:*\""),
        "{}",
        server.log()
    );
    server
        .connect()
        .call("CONFIG SET lock-keys \"c[,;]* d\\\\,*\"");
    assert_eq!(server.log().matches("You may mean").count(), 1);
}
