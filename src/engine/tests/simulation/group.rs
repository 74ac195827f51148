//! A consensus group's promises, through elections, restarts, steps of the wall clock and late news.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::for_each_seed;
use super::quorum::{NODES, Quorum};
use crate::engine::state::group::Plant;
use crate::testing::contents::assert_same;
use crate::testing::template::Templates;
use crate::testing::transcript::Target;
use crate::testing::wire;

const TTL: i64 = 400;
const SMALL_LOG: &[&str] = &["--consensus-log-size", "4096"];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Violation {
    /// A counter was below what had been answered before, or gave a number twice.
    WentBack,
    TokenDidNotGrow,
    TwoHolders,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Increment,
    Read,
    Plain,
    Native,
}

struct Pending {
    kind: Kind,
    node: usize,
    client: String,
    sent_at: i64,
    /// The greatest count or token that had been answered by then.
    floor: i64,
}

#[derive(Default)]
struct Model {
    count: i64,
    counted: BTreeSet<i64>,
    token: i64,
    /// For the plain and the native lock: when each holder was told, and until when it may rely on it.
    leases: [Vec<(i64, i64)>; 2],
    violations: BTreeSet<Violation>,
}

impl Model {
    fn check(&mut self, pending: &Pending, reply: &str, now: i64) {
        let number = reply.trim_matches([':', '"']).parse::<i64>().ok();
        let mut unless = |holds: bool, violation| _ = holds || self.violations.insert(violation);
        match (pending.kind, number) {
            _ if reply.starts_with("(error) MASTERDOWN") || reply.starts_with("(error) OOM") => {}
            (Kind::Read, _) => {
                unless(number.unwrap_or(0) >= pending.floor, Violation::WentBack);
                self.count = self.count.max(number.unwrap_or(0));
            }
            (Kind::Increment, Some(count)) => {
                unless(
                    count > pending.floor && self.counted.insert(count),
                    Violation::WentBack,
                );
                self.count = self.count.max(count);
            }
            _ if reply == "(nil)" => {}
            (kind, token) => {
                assert!(token.is_some() || reply == "OK", "{reply}");
                unless(
                    token.is_none_or(|token| token > pending.floor),
                    Violation::TokenDidNotGrow,
                );
                self.token = self.token.max(token.unwrap_or(0));
                let (leases, end) = (
                    &mut self.leases[usize::from(kind == Kind::Native)],
                    pending.sent_at + TTL,
                );
                unless(
                    now >= end
                        || leases
                            .iter()
                            .all(|&(from, to)| to <= now || end <= from || to <= from),
                    Violation::TwoHolders,
                );
                leases.push((now, end));
            }
        }
    }
}

fn simulate(seed: u64, plant: Option<Plant>) -> BTreeSet<Violation> {
    let (mut rng, all) = (Rng::with_seed(seed), Templates::all("keylatch"));
    let extra: [&[&str]; 3] = [
        &[],
        &["--save", "1 1"],
        &[
            "--maxmemory",
            "20000",
            "--maxmemory-policy",
            "volatile-lru",
            "--lock-keys",
            "plain",
        ],
    ];
    let (args, templates) = (
        [SMALL_LOG, extra[seed as usize % 3]].concat(),
        &all[seed as usize % all.len()],
    );
    let (mut quorum, mut model, mut pending) = (
        Quorum::new(&args, &mut rng),
        Model::default(),
        Vec::<Pending>::new(),
    );
    // An old leader that hears nothing, and whose clients mostly read.
    let mut cut_off = None;
    for step in 0..1500 {
        cut_off.take_if(|&mut it| it == quorum.leader || rng.u8(..) == 0);
        let leading: Vec<_> = (0..NODES)
            .filter(|&it| quorum.nodes[it].server.engine.group().is_leading())
            .collect();
        let (any, busy) = (
            rng.usize(..NODES),
            rng.choice(leading).unwrap_or(quorum.leader),
        );
        let server = &mut quorum.nodes[busy].server;
        server.engine.group().plant = plant;
        match rng.u16(..300) {
            0..50 => {
                let client = format!("c{step}");
                let choice = if cut_off == Some(busy) && rng.u8(..10) > 0 {
                    2
                } else {
                    rng.u8(..7)
                };
                let (kind, line, floor) = match choice {
                    0 => (Kind::Increment, "INCR count".into(), model.count),
                    1 => (
                        Kind::Increment,
                        r#"EVAL "redis.call('incr', 'twin') return redis.call('incr', 'count')" 0"#
                            .into(),
                        model.count,
                    ),
                    2..5 => (Kind::Read, "GET count".into(), model.count),
                    5 => (Kind::Plain, format!("SET plain {client} NX PX {TTL}"), 0),
                    _ => (
                        Kind::Native,
                        format!("LOCK.ACQUIRE native {client} {TTL} WAIT 600"),
                        model.token,
                    ),
                };
                // The templates have the first databases, and may flush them.
                assert_eq!(server.call(&client, "SELECT 9"), "OK");
                server.send(&client, &wire::encode(&wire::words(&line)));
                pending.push(Pending {
                    kind,
                    node: busy,
                    client,
                    sent_at: quorum.now,
                    floor,
                });
            }
            50..70 if cut_off == Some(busy) => {}
            170..265 if cut_off == Some(any) => {}
            50..70 => {
                let words = templates.request(&mut rng).words;
                if !words
                    .iter()
                    .any(|word| word.eq_ignore_ascii_case(b"flushall"))
                {
                    server.send("templates", &wire::encode(&words));
                    server.disconnect("templates");
                    server.links.remove("templates");
                }
            }
            70..130 => _ = quorum.obey(if rng.bool() { busy } else { any }),
            130..170 => quorum.commit(rng.usize(1..3)),
            170..250 => {
                _ = quorum.tell_entries(
                    if rng.bool() { quorum.leader } else { any },
                    rng.usize(1..20),
                )
            }
            250..265 => quorum.tell_status(
                if rng.bool() { quorum.leader } else { any },
                rng.u8(..20) > 0,
            ),
            265..293 => quorum.pass_time(rng.i64(1..60)),
            293..296 => quorum.nodes[any]
                .server
                .step_wall_clock(rng.i64(-3_600_000..3_600_000)),
            296..299 => {
                if rng.bool() {
                    quorum.settle();
                    cut_off = Some(quorum.leader);
                }
                quorum.elect(any, rng.usize(..3));
            }
            _ => {
                pending.retain(|it| it.node != any);
                quorum.restart(any, &args, &mut rng);
            }
        }
        pending.retain(|it| match quorum.reply(it.node, &it.client).as_str() {
            "(nothing)" => true,
            reply => {
                if reply != "(closed)" {
                    model.check(it, reply, quorum.now);
                }
                quorum.nodes[it.node].server.disconnect(&it.client);
                quorum.nodes[it.node].server.links.remove(&it.client);
                false
            }
        });
    }
    quorum.settle();
    assert!(plant.is_some() || (quorum.compactions > 0 && model.count > 0));
    let expected = quorum.nodes[quorum.leader].contents();
    for node in &mut quorum.nodes {
        assert!(node.server.engine.take_failure().is_none());
        assert_same(&expected, &node.contents(), "a member");
    }
    model.violations
}

#[test]
fn a_group_loses_no_write_and_grants_no_lock_twice() {
    for_each_seed(24, |seed| assert_eq!(simulate(seed, None), [].into()));
}

#[test]
fn the_model_catches_a_stale_read_and_an_early_reply() {
    for plant in [Plant::StaleRead, Plant::EarlyReply] {
        assert!((0..100).any(|seed| simulate(seed, Some(plant)).contains(&Violation::WentBack)));
    }
}

fn quorum() -> Quorum {
    Quorum::new(SMALL_LOG, &mut Rng::with_seed(1))
}

#[test]
fn nothing_tells_of_a_write_before_its_commit() {
    let mut quorum = quorum();
    assert_eq!(
        quorum.call("listener", "SUBSCRIBE news"),
        r#"["subscribe", "news", :1]"#
    );
    quorum.call("sentinel", "SENTINEL masters");
    quorum.call("sentinel", "PSUBSCRIBE *");
    let server = &mut quorum.nodes[0].server;
    let calls = [
        ("a", "SET job a NX"),
        ("b", "SET job b NX"),
        ("c", "GET job"),
        ("d", "PUBLISH news taken"),
    ];
    assert!(
        calls
            .iter()
            .all(|(client, line)| server.call(client, line) == "(nothing)")
    );
    assert_eq!(
        [server.call("e", "PING"), server.call("a", "PING")],
        ["PONG", "(nothing)"]
    );
    assert!(server.call("e", "SAVE").contains("has not committed"));
    server.call("e", "BGSAVE");
    quorum.obey(0);
    assert_eq!(
        ["listener", "sentinel"].map(|client| quorum.reply(0, client)),
        ["(nothing)"; 2]
    );
    assert!(!quorum.nodes[0].folder.path().join("dump.rdb").exists());
    quorum.settle();
    let replies = ["a", "a", "b", "c", "d", "listener"].map(|client| quorum.reply(0, client));
    assert_eq!(
        replies,
        [
            "OK",
            "PONG",
            "(nil)",
            r#""a""#,
            ":2",
            r#"["message", "news", "taken"]"#
        ]
    );
    quorum.nodes[0]
        .server
        .wait_for_info("rdb_bgsave_in_progress:0");
    assert!(quorum.nodes[0].folder.path().join("dump.rdb").exists());
}

#[test]
fn a_leader_that_is_elected_again_does_not_commit_its_old_effects() {
    let mut quorum = quorum();
    quorum.nodes[0].server.call("late", "SET job late NX");
    quorum.elect(1, 0);
    while !quorum.nodes[1].server.engine.group().is_leading() {
        quorum.commit(9);
        quorum.tell_status(1, true);
        quorum.tell_entries(1, 9);
        quorum.obey(1);
    }
    quorum.nodes[1].server.call("first", "SET job first NX");
    quorum.obey(1);
    quorum.commit(9);
    quorum.elect(0, 0);
    assert!(quorum.obey(0));
    quorum.settle();
    assert_eq!(quorum.reply(0, "late"), "(closed)");
    assert_eq!(quorum.call("reader", "GET job"), r#""first""#);
}

#[test]
fn a_waiter_is_not_told_of_a_lease_that_ran_out_during_its_commit() {
    let mut quorum = quorum();
    quorum.call("holder", "LOCK.ACQUIRE job holder 1000");
    assert_eq!(
        quorum.call("brief", "LOCK.ACQUIRE job brief 50 WAIT 0"),
        "(nothing)"
    );
    assert_eq!(
        quorum.call("next", "LOCK.ACQUIRE job next 5000 WAIT 0"),
        "(nothing)"
    );
    quorum.nodes[0]
        .server
        .call("holder", "LOCK.RELEASE job holder");
    quorum.pass_time(60);
    quorum.settle();
    assert_eq!(quorum.reply(0, "brief"), "(closed)");
    assert!(quorum.reply(0, "next").starts_with(':'));
}

#[test]
fn elections_and_restarts_stretch_a_lease_only_a_little() {
    let (mut quorum, mut rng) = (quorum(), Rng::with_seed(2));
    assert_eq!(quorum.call("a", "SET job a NX PX 10000"), "OK");
    for round in 0.. {
        for _ in 0..7 {
            quorum.pass_time(100);
            quorum.settle();
        }
        (0..NODES * (round % 2)).for_each(|index| quorum.restart(index, SMALL_LOG, &mut rng));
        quorum.elect(round % NODES, 0);
        quorum.settle();
        if quorum.call(&format!("b{round}"), "SET job b NX") == "OK" {
            break;
        }
        assert!(quorum.now < 14_000);
    }
    assert!(quorum.now > 10_000);
}
