//! Handlers and hooks write, fail and panic at random, and every copy of the data stays the same.

use std::time::Duration;

use fastrand::Rng;

use super::for_each_seed;
use super::pair::Pair;
use super::quorum::{NODES, Quorum};
use crate::engine::tests::extensions::{Seen, extend, kit};
use crate::extension::{Extension, LockEvent, Parts};
use crate::testing::contents::assert_same;
use crate::testing::harness::Harness;
use crate::testing::transcript::Target;
use crate::testing::wire;

/// Its hooks write whenever they are let, and note each role.
fn busybody(roles: &Seen) -> Vec<Parts> {
    let extension = Extension::new("busybody", roles.clone())
        .on_role(|roles, _, role| roles.note(format!("{role:?}")))
        .every(Duration::from_millis(7), |_, server| {
            server.call(&[b"INCR", b"ticks"])?;
            server.call(&[b"SPOP", b"set"]).map(drop)
        })
        .on_key(|_, server, _| server.call(&[b"INCR", b"changes"]).map(drop))
        .on_lock(|_, server, event| {
            server.call(&[b"RPUSH", b"list", b"lock"])?;
            assert!(!matches!(event, LockEvent::Expired { .. }), "as planned");
            server.call(&[b"INCR", b"locks"]).map(drop)
        });
    vec![kit(), extension.parts]
}

fn act(server: &mut Harness, rng: &mut Rng, step: usize) {
    const CALLS: &[&str] = &[
        "INCR n",
        "SADD set a b c d",
        "SPOP set",
        "SET brief v PX 5",
        "APPEND brief more",
        "RPUSH list x",
        "LPUSH n wrongtype",
        "SELECT 1",
        "LOCK.ACQUIRE job alice 12",
        "LOCK.RELEASE job alice",
        "XADD stream * f v",
        "PANIC",
    ];
    let calls: Vec<_> = (0..rng.usize(1..5))
        .map(|_| CALLS[rng.usize(..CALLS.len())])
        .collect();
    let request = format!("DO k {}", calls.join(" ; "));
    let lines = match rng.u8(..7) {
        0 => vec!["BLPOP list 0.02".into()],
        1 => vec![format!("LOCK.ACQUIRE job w{step} 9 WAIT 30")],
        2 => vec!["MULTI".into(), request, "INCR n".into(), "EXEC".into()],
        3 => vec![format!(
            "EVAL \"redis.pcall(unpack(ARGV)) redis.call('incr', 'm')\" 0 {request}"
        )],
        _ => vec![request],
    };
    let bytes = lines.iter().flat_map(|it| wire::encode(&wire::words(it)));
    server.send(&format!("client {step}"), &bytes.collect::<Vec<_>>());
}

#[test]
fn a_replica_and_the_aof_agree_with_the_primary() {
    for_each_seed(6, |seed| {
        let (mut rng, roles) = (Rng::with_seed(seed), Seen::default());
        let mut pair = Pair::new(["appendfsync always", "appendfsync no"][seed as usize % 2]);
        extend(&mut pair.primary, busybody(&roles));
        extend(&mut pair.replica, busybody(&roles));
        for step in 0..120 {
            act(&mut pair.primary, &mut rng, step);
            pair.pass(rng.i64(0..4));
            pair.carry(rng.usize(1..400));
            if step % 40 == 39 {
                // Without writes that the replica would lose, it has all that the primary has.
                (0..2).for_each(|_| while !pair.carry(usize::MAX) {});
                assert_same(
                    &pair.primary.contents(),
                    &pair.replica.contents(),
                    "the replica",
                );
                pair.fail_over();
            }
        }
        assert_eq!(roles.take(), ["Primary", "Replica"].repeat(4));
        assert_ne!(pair.primary.call("admin", "GET ticks"), "(nil)");
        let contents = pair.primary.contents();
        pair.crash_primary(|| {});
        assert_same(&contents, &pair.primary.contents(), "the AOF");
    });
}

#[test]
fn the_members_of_a_group_agree_over_elections() {
    for_each_seed(6, |seed| {
        let (mut rng, roles) = (Rng::with_seed(seed), [(); NODES].map(|()| Seen::default()));
        let mut quorum = Quorum::new(&[], &mut rng);
        for (node, roles) in quorum.nodes.iter_mut().zip(&roles) {
            extend(&mut node.server, busybody(roles));
        }
        for step in 0..90 {
            let leader = quorum.leader;
            act(&mut quorum.nodes[leader].server, &mut rng, step);
            quorum.pass_time(rng.i64(0..4));
            if step % 30 == 29 {
                // The old leader has writes that will never be committed.
                quorum.elect((leader + 1) % NODES, 0);
                quorum.settle();
            } else if rng.bool() {
                quorum.settle();
            }
        }
        assert_ne!(quorum.call("admin", "GET ticks"), "(nil)");
        let contents = quorum.nodes[0].contents();
        for node in &mut quorum.nodes[1..] {
            assert_same(&contents, &node.contents(), "a follower");
        }
        assert_eq!(roles[0].take(), ["Leader", "Follower", "Leader"]);
        assert_eq!(roles[1].take(), ["Follower", "Leader", "Follower"]);
    });
}
