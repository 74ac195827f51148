//! The test clock, tokens across a restart, and the punctuality of expiry.

use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

fn token(server: &mut Harness) -> i64 {
    server.call("a", "DEL job");
    server.call("a", "LOCK.ACQUIRE job alice 1000")[1..]
        .parse()
        .unwrap()
}

#[test]
fn advancing_the_clock_fires_leases_and_timeouts_in_order() {
    let mut config = Harness::config();
    config.test_clock = true;
    let mut server = Harness::starting_at(config, START_MILLIS);
    server.call("a", "SET cached v EX 1800");
    server.call("a", "LOCK.ACQUIRE job alice 600000");
    for (client, wait) in [("bob", 0), ("carol", 900_000), ("dave", 1_300_000)] {
        assert_eq!(
            server.call(
                client,
                &format!("LOCK.ACQUIRE job {client} 700000 WAIT {wait}")
            ),
            NOTHING
        );
    }
    server.call("erin", "LOCK.ACQUIRE job erin 700000 WAIT 1300001");
    assert_eq!(server.call("a", "CLOCK.ADVANCE 1800001"), "OK");

    let replies =
        ["bob", "carol", "dave", "erin"].map(|client| server.reply(client).unwrap().to_string());
    assert_eq!(
        replies.map(|reply| reply.starts_with(':')),
        [true, false, false, true]
    );
    assert_eq!(server.call("a", "PTTL job"), ":200001");
    assert_eq!(server.call("a", "DBSIZE"), ":1");
    assert_eq!(server.call("a", "TIME"), r#"["1893457800", "1000"]"#);
    // The host's clock has not moved, and is told deadlines on its own terms.
    server.advance(200_002);
    assert_eq!(server.call("a", "DBSIZE"), ":0");
    for millis in ["-1", "9223372036854775807"] {
        assert!(
            server
                .call("a", &format!("CLOCK.ADVANCE {millis}"))
                .contains("only forward")
        );
    }
}

#[test]
fn tokens_grow_across_a_restart_after_ten_grants_a_microsecond() {
    let mut first = Harness::new();
    let last = (0..9_999).map(|_| token(&mut first)).max().unwrap();
    assert!(
        token(&mut Harness::starting_at(
            Harness::config(),
            START_MILLIS + 1
        )) > last
    );
}

#[test]
fn tokens_are_refused_rather_than_reach_2_to_the_53() {
    let year = |year: i64| Harness::starting_at(Harness::config(), (year - 1970) * 31_557_600_000);
    assert_eq!(token(&mut year(1980)), 1);
    assert!(token(&mut year(2054)) < 1 << 53);
    assert!(
        year(2055)
            .call("a", "LOCK.ACQUIRE job alice 1000")
            .contains("tokens have run out")
    );
}

#[test]
fn short_ttls_among_long_ones_end_on_their_millisecond() {
    let mut server = Harness::new();
    for key in 0..20_000 {
        server.call(
            "a",
            &format!(
                "SET {key} v PX {}",
                if key % 200 == 0 {
                    1 + key / 200
                } else {
                    3_600_000
                }
            ),
        );
    }
    server.advance(1);
    for gone in 1..=100 {
        server.advance(1);
        assert_eq!(server.call("a", "DBSIZE"), format!(":{}", 20_000 - gone));
    }
}

#[test]
fn a_lease_that_begins_inside_a_slow_script_runs_from_its_end() {
    let mut server = Harness::new();
    server.call("a", "LOCK.ACQUIRE job alice 100000");
    for client in ["bob", "carol"] {
        server.call(client, &format!("LOCK.ACQUIRE job {client} 500 WAIT 0"));
    }
    server.host.tick_micros = 500;
    server.call(
        "a",
        "EVAL \"redis.call('del', 'job') for i = 1, 2000 do redis.call('time') end\" 0",
    );
    assert!(server.reply("bob").is_some() && server.reply("carol").is_none());
    assert!((480..=500).contains(&server.call("a", "PTTL job")[1..].parse().unwrap()));
}
