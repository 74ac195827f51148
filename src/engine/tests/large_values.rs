//! A large value is saved in slices, and still as it was when the snapshot began.

use std::fs;

use fastrand::Rng;
use tempfile::TempDir;

use super::persistence::config_in;
use crate::engine::duties::{command_image, image};
use crate::engine::state::job::Image;
use crate::files::Disk;
use crate::testing::contents::assert_same;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::Target;

const LEN: u32 = 6000;

/// For each type: what adds its element `#` to the key `K`, and other changes to it.
/// A semicolon separates commands.
const TYPES: [(&str, &[&str]); 9] = [
    (
        "SETRANGE K #00 #",
        &[
            "APPEND K #",
            "SETBIT K #00 1",
            "BITFIELD K SET u8 #0 7 SET u8 #000 9",
        ],
    ),
    (
        "RPUSH K element-#",
        &[
            "LPUSH K #",
            "LPOP K 900",
            "RPOP K 900",
            "LSET K # x",
            "LREM K 1 element-#",
            "LINSERT K AFTER element-# L",
            "LTRIM K 700 -700",
        ],
    ),
    (
        "SADD K member-#",
        &["SREM K member-#", "SPOP K 500", "SADD K new-#", "SPOP K #0"],
    ),
    (
        "HSET K field-# #",
        &[
            "HDEL K field-#",
            "HSET K field-# L",
            "HPEXPIRE K # FIELDS 1 field-#",
            "HSET K new-# v",
        ],
    ),
    (
        "HSETEX K PX #00 FIELDS 1 field-# #",
        &[
            "HDEL K field-#",
            "HSET K field-# L",
            "HPERSIST K FIELDS 1 field-#",
        ],
    ),
    (
        "ZADD K # member-#",
        &[
            "ZREM K member-#",
            "ZADD K # member-77",
            "ZINCRBY K -900 member-#",
            "ZINCRBY K 900 member-#",
            "ZPOPMAX K 400",
            "ZREMRANGEBYRANK K 0 #0",
        ],
    ),
    (
        "XADD K #-1 field #",
        &[
            "XDEL K #-1",
            "XADD K * other L",
            "XTRIM K MINID #",
            "XGROUP CREATE K g# 0",
        ],
    ),
    (
        "XADD K #-1 f v;XGROUP CREATE K g 0;XREADGROUP GROUP g c STREAMS K >",
        &[
            "XACK K g #-1",
            "XCLAIM K g d 0 #-1 FORCE",
            "XNACK K g FAIL IDS 1 #-1",
            "XREADGROUP GROUP g c COUNT 9 STREAMS K #",
            "XACKDEL K g IDS 1 #-1",
        ],
    ),
    (
        "ARSET K #0 element-#",
        &[
            "ARSET K #1 L",
            "ARDEL K #0",
            "ARDELRANGE K # #0",
            "ARRING K 3000 x",
        ],
    ),
];

const FATES: [&str; 12] = [
    "DEL K",
    "SET K small",
    "RENAME K other",
    "RENAME other K",
    "MOVE K 1",
    "COPY K other REPLACE",
    "SWAPDB 0 1",
    "FLUSHDB",
    "PEXPIRE K 5",
    "LOCK.ACQUIRE lock-# me 900000",
    "LOCK.RELEASE lock-# me",
    "SET key-# #",
];

fn send(server: &mut Harness, line: &str, key: &str, number: u32) {
    let line = line.replace('#', &number.to_string());
    let word = |word| match word {
        "K" => key.into(),
        "L" => "long".repeat(600),
        other => String::from(other),
    };
    for command in line.split(';') {
        server.request("a", &command.split(' ').map(word).collect::<Vec<_>>());
    }
}

/// Returns the file, and the most bytes that one step gave.
fn write_meanwhile(
    server: &mut Harness,
    mut image: Image,
    changes: &[&str],
    rng: &mut Rng,
) -> (Vec<u8>, usize) {
    let (mut file, mut most) = (Vec::new(), 0);
    while server.engine.store.is_capturing() {
        for _ in 0..rng.u8(..60) {
            let lines = if rng.u8(..40) == 0 {
                &FATES[..]
            } else {
                changes
            };
            send(
                server,
                lines[rng.usize(..lines.len())],
                ["k", "j"][rng.usize(..2)],
                rng.u32(1..LEN),
            );
        }
        server.advance(rng.i64(0..300));
        let (store, locks) = (&mut server.engine.store, &mut server.engine.locks);
        let bytes = image.next(store, locks, true);
        most = most.max(bytes.len());
        file.extend(bytes);
    }
    (file, most)
}

#[test]
fn a_large_value_is_saved_as_it_was_whatever_becomes_of_it() {
    for (seed, (add, changes)) in (0..6 * TYPES.len()).zip(TYPES.iter().cycle()) {
        let (folder, mut rng) = (TempDir::new().unwrap(), Rng::with_seed(seed as u64));
        let is_commands = seed / TYPES.len() % 3 == 2;
        let mut server = Harness::starting_at(config_in(&folder, is_commands), START_MILLIS);
        server.checks_invariants = false;
        for number in 1..LEN {
            send(&mut server, add, "k", number);
            send(&mut server, "LOCK.ACQUIRE lock-# me 900000", "", number / 3);
        }
        server.call("a", "COPY k j");
        let state = |server: &mut Harness| (server.contents(), server.call("b", "LOCK.LIST"));
        let ((contents, locks), taken_at) = (state(&mut server), server.host.now.unix_millis());
        let (name, image) = match is_commands {
            true => ("appendonly.aof", command_image::begin(&mut server.engine)),
            false => ("dump.rdb", image::begin(&mut server.engine, &[])),
        };
        let (file, most) = write_meanwhile(
            &mut server,
            image,
            &[changes, &[*add][..]].concat(),
            &mut rng,
        );
        assert!(most < file.len() / 2, "{add}: {most} of {}", file.len());

        fs::write(folder.path().join(name), file).unwrap();
        let mut loaded =
            Harness::open(config_in(&folder, is_commands), taken_at, Disk::default()).unwrap();
        loaded.wait_for_info(r"\nloading:0");
        let (loaded_contents, loaded_locks) = state(&mut loaded);
        assert_same(&contents, &loaded_contents, &format!("{add}, seed {seed}"));
        assert!(loaded_locks == locks, "{add}, seed {seed}");
    }
}
