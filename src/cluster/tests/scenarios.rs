//! One fault or command at a time.

use super::world::World;
use crate::cluster::{Failover, Flags, Membership, SlotChange};

const TIMEOUT: i64 = 2000;

fn is_primary(world: &World, server: usize) -> bool {
    world.node(server).me().is(Flags::PRIMARY)
}

#[test]
fn a_primary_that_is_cut_off_stops_before_its_replica_takes_over_and_then_follows_it() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    world.partition(&[0]);
    world.run_until("the replica has taken over", |world| is_primary(world, 3));
    assert!(!world.node(0).serves(0, world.now().instant()));
    world.partition(&[]);
    while is_primary(&world, 0) {
        assert!(!world.node(0).serves(0, world.now().instant()));
        world.run(1);
    }
    world.settle();
    assert_eq!(world.owner(0, 0), Some(3));
}

#[test]
fn a_replica_is_not_elected_by_a_minority() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    world.partition(&[1, 3]);
    world
        .command(3, |node| node.fail_over(Failover::Force))
        .unwrap();
    world.run(5 * TIMEOUT);
    assert!(!is_primary(&world, 3));
}

#[test]
fn a_primary_that_restarts_after_it_was_replaced_never_serves() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    world.crash(0, false);
    world.run_until("the replica has taken over", |world| is_primary(world, 3));
    world.partition(&[0]);
    world.start(0);
    for _ in 0..100 {
        world.run(100);
        assert!(!world.node(0).serves(0, world.now().instant()));
    }
    // The others can tell it, without the node that has replaced it.
    world.crash(3, false);
    world.partition(&[]);
    world.run_until("it follows", |world| !is_primary(world, 0));
}

#[test]
fn a_primary_that_has_stalled_for_a_node_timeout_does_not_serve_at_once() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    assert!(world.node(0).serves(0, world.now().instant()));
    world.millis += 2 * TIMEOUT;
    assert!(!world.node(0).serves(0, world.now().instant()));
    world.command(0, Membership::tick);
    assert!(!world.node(0).serves(0, world.now().instant()));
}

#[test]
fn a_manual_failover_can_be_taken_back_at_once_and_again() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    for server in [3, 0, 3, 0] {
        world
            .command(server, |node| node.fail_over(Failover::Orderly))
            .unwrap();
        for _ in 0..500 {
            world.run(1);
            let writes =
                |it: &&Membership| it.serves(0, world.now().instant()) && !it.holds_writes();
            assert!(world.running().filter(writes).count() <= 1);
            assert!(
                world
                    .running()
                    .all(|node| node.is_up(world.now().instant()))
            );
        }
        assert!(is_primary(&world, server) && world.agrees());
    }
}

#[test]
fn a_replica_that_the_others_know_only_by_gossip_can_take_over() {
    let mut world = World::formed(1, 6, 3, TIMEOUT);
    for voter in 0..3 {
        let replica = world.key(voter, 3);
        world.command(voter, |node| node.make_replica(replica, None));
    }
    world
        .command(3, |node| node.fail_over(Failover::Orderly))
        .unwrap();
    world.run(500);
    assert!(is_primary(&world, 3) && world.agrees());
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut world = World::formed(1, 7, 3, TIMEOUT);
    world.crash(4, false);
    let working = |world: &World, primary| {
        let node = world.node(2);
        node.replicas_of(world.key(2, primary))
            .filter(|(_, it)| !it.is(Flags::FAILING))
            .count()
    };
    world.run_until("the failure is seen", |world| working(world, 1) == 0);
    world.run(15_000);
    assert_eq!([0, 1, 2].map(|primary| working(&world, primary)), [1; 3]);
}

#[test]
fn a_node_that_is_forgotten_during_a_move_is_forgotten_by_all_and_the_move_ends() {
    let mut world = World::formed(1, 4, 3, TIMEOUT);
    let (id, target) = (world.node(1).me().id, world.key(0, 1));
    world
        .command(0, |node| {
            node.change_slot(5, SlotChange::Migrating(target), true)
        })
        .unwrap();
    assert_eq!(world.command(0, |node| node.forget(id)), Ok(true));
    assert_eq!(world.node(0).migrating_to(5), None);
    assert!(world.servers[0].last_token >= 1 << 32);
    world.run(5 * TIMEOUT);
    for server in [0, 2, 3] {
        world.node(server).check();
        assert_eq!(world.node(server).find(&id), None);
    }
    world.crash(0, false);
    world.start(0);
    world.node(0).check();
}

#[test]
fn a_target_whose_source_dies_leaps_ahead_before_it_grants() {
    let mut world = World::formed(1, 3, 3, TIMEOUT);
    let source = world.key(1, 0);
    world.crash(0, true);
    world
        .command(1, |node| {
            node.change_slot(5, SlotChange::Importing(source), false)
        })
        .unwrap();
    assert!(!world.node(1).may_grant(5) && world.node(1).may_grant(6000));
    world.run_until("it grants", |world| world.node(1).may_grant(5));
    assert!(world.servers[1].last_token >= 1 << 32);
}
