//! Random faults and commands. `SEEDS` is how many runs there are, and `SEED` picks one.

use super::world::World;
use crate::cluster::{Failover, Flags, Membership, SlotChange};

fn seeds(default: u64) -> std::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().map(|it| it.parse().unwrap());
    number("SEED").map_or(0..number("SEEDS").unwrap_or(default), |seed| seed..seed + 1)
}

/// Tells `server` of a change to a slot that names another server.
fn set_slot(
    world: &mut World,
    server: usize,
    slot: u16,
    change: fn(usize) -> SlotChange,
    other: usize,
) {
    let change = change(world.key(server, other));
    world
        .command(server, |node| node.change_slot(slot, change, false))
        .unwrap();
}

/// What `redis-cli --cluster reshard` sends, with `between` after each step.
fn move_slot(
    world: &mut World,
    slot: u16,
    [source, target]: [usize; 2],
    mut between: impl FnMut(&mut World),
) {
    let steps: [(_, fn(_) -> _, _); 4] = [
        (target, SlotChange::Importing, source),
        (source, SlotChange::Migrating, target),
        (target, SlotChange::Node, target),
        (source, SlotChange::Node, target),
    ];
    for (server, change, other) in steps {
        set_slot(world, server, slot, change, other);
        between(world);
    }
}

fn disturb(world: &mut World) {
    let count = world.servers.len();
    let server = world.rng.usize(..count);
    match world.rng.u8(..8) {
        _ if !world.is_running(server) => world.start(server),
        0..=2 => {
            let is_silent = world.rng.bool();
            world.crash(server, is_silent);
        }
        3 => {
            let apart: Vec<_> = (0..world.rng.usize(1..=count / 2))
                .map(|_| world.rng.usize(..count))
                .collect();
            world.partition(&apart);
        }
        4 => world.partition(&[]),
        5 => world.max_delay = [2, 50, 300][world.rng.usize(..3)],
        // It may be refused.
        manner => {
            _ = world.command(server, |node| {
                node.fail_over([Failover::Orderly, Failover::Force][usize::from(manner - 6)])
            })
        }
    }
}

/// Moves a slot, and then has so many faults, each up to a node timeout after the last. Returns how
/// long the nodes took to agree once those were over.
fn weather(world: &mut World, faults: usize) -> i64 {
    let count = world.servers.len();
    let slots = [0; 2].map(|_| world.rng.u16(..16384));
    let owners = slots.map(|slot| world.owner(0, slot).unwrap());
    if owners[0] != owners[1] {
        move_slot(world, slots[0], owners, |world| world.run(1));
    }
    for _ in 0..faults {
        disturb(world);
        let millis = world.rng.i64(0..world.config.cluster.node_timeout);
        world.run(millis);
    }
    world.partition(&[]);
    world.max_delay = 2;
    for server in 0..count {
        if !world.is_running(server) {
            world.start(server);
        }
    }
    world.settle()
}

#[test]
fn after_partitions_delays_and_restarts_the_nodes_agree_on_one_owner_for_each_slot() {
    for seed in seeds(6) {
        println!("SEED={seed}");
        let (count, primaries) = [(6, 3), (9, 3), (12, 5)][seed as usize % 3];
        let mut world = World::formed(seed, count, primaries, 2000);
        (0..3).for_each(|_| _ = weather(&mut world, 12));
    }
}

/// Messages and kilobytes that a node sends in a second, while nothing happens.
fn traffic(world: &mut World) -> [f64; 2] {
    let totals = |world: &World| {
        let sum = |figure: fn(&Membership) -> u64| world.running().map(figure).sum::<u64>() as f64;
        [
            sum(|node| node.stats.sent.iter().sum()),
            sum(|node| node.stats.bytes_sent) / 1000.0,
        ]
    };
    world.run(10_000);
    let before = totals(world);
    world.run(20_000);
    let figures =
        [0, 1].map(|it| (totals(world)[it] - before[it]) / 20.0 / world.servers.len() as f64);
    println!(
        "{} nodes each send {:.1} messages and {:.1} kB a second",
        world.servers.len(),
        figures[0],
        figures[1]
    );
    figures
}

#[test]
fn ten_nodes_at_rest_send_little() {
    let [messages, kilobytes] = traffic(&mut World::formed(0, 10, 5, 15_000));
    assert!(messages < 3.0 && kilobytes < 8.0);
}

#[test]
fn a_hundred_nodes_form_a_cluster_replace_their_dead_and_agree_after_faults() {
    for seed in seeds(1) {
        println!("SEED={seed}");
        let mut world = World::formed(seed, 100, 50, 15_000);
        println!("formed in {} ms", world.millis);
        // Without gossip about pongs, each would ping each other twice in a node timeout.
        assert!(traffic(&mut world)[0] < 2.0 * 99.0 / 7.5);
        (0..3).for_each(|server| world.crash(server, server == 0));
        world.partition(&[3, 4, 60, 61]);
        let is_replaced = |world: &World| (50..55).all(|it| world.node(it).me().is(Flags::PRIMARY));
        println!(
            "five primaries replaced in {} ms",
            world.run_until("five are replaced", is_replaced)
        );
        assert!(!world.node(3).is_up(world.now().instant()));
        world.partition(&[]);
        (0..3).for_each(|server| world.start(server));
        world.settle();
        println!("agreed {} ms after the last fault", weather(&mut world, 8));
    }
}

#[test]
fn the_tokens_of_a_slot_only_grow_however_it_moves_and_however_late_the_bus_is() {
    for seed in seeds(6) {
        println!("SEED={seed}");
        let mut world = World::formed(seed, 3, 3, 15_000);
        let (slot, mut last, mut grants) = (7, 0, 0);
        // Whichever node would serve a client that asks it.
        let mut grant = |world: &mut World| {
            for _ in 0..world.rng.u8(..12) {
                let (server, millis) = (world.rng.usize(..3), world.rng.i64(0..60));
                // Locks in other slots take tokens too.
                world.servers[server].last_token += world.rng.i64(0..1_000_000);
                let node = world.node(server);
                if (node.me().slots.contains(slot) || node.is_importing(slot))
                    && node.may_grant(slot)
                {
                    world.servers[server].last_token += 1;
                    assert!(std::mem::replace(&mut last, world.servers[server].last_token) < last);
                    grants += 1;
                }
                world.run(millis);
            }
        };
        for _ in 0..30 {
            world.max_delay = [0, 20, 200][world.rng.usize(..3)];
            let source = world.owner(0, slot).unwrap();
            let target = (source + world.rng.usize(1..3)) % 3;
            if world.rng.u8(..4) > 0 {
                move_slot(&mut world, slot, [source, target], &mut grant);
            } else {
                // The move is abandoned.
                let stable: fn(_) -> _ = |_| SlotChange::Stable;
                let [first, second] = if world.rng.bool() {
                    [source, target]
                } else {
                    [target, source]
                };
                let steps = [
                    (target, SlotChange::Importing as fn(_) -> _, source),
                    (source, SlotChange::Migrating, target),
                    (first, stable, first),
                    (second, stable, second),
                ];
                for (server, change, other) in steps {
                    set_slot(&mut world, server, slot, change, other);
                    grant(&mut world);
                }
            }
            world.settle();
            world.run(500);
        }
        assert!(grants > 50, "{grants}");
    }
}
