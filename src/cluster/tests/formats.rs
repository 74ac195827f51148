//! The bytes of the bus, and the text of `nodes.conf`.

use super::world::{BUS_PORT, World};
use crate::cluster::message::{Beat, Body, Gossip};
use crate::cluster::nodes_file::BadFile;
use crate::cluster::{Flags, ME, Membership, NodeId, Order, Settings, wire};
use crate::config::Config;
use crate::time::Now;

const FIXTURE: &str = include_str!("../../../tests/fixtures/nodes-1.conf");

fn read(text: &str) -> Result<Membership, BadFile> {
    let mut config = Config::new();
    (config.port, config.cluster.announce_hostname) = (7001, "a.example".into());
    Membership::from_file(
        text.as_bytes(),
        Settings::new(&config, 17001),
        Now::default(),
    )
}

#[test]
fn the_fixture_is_read_and_written_again_to_the_letter() {
    let node = read(FIXTURE).unwrap();
    node.check();
    assert_eq!(node.to_file(), FIXTURE);
    let id = |digit: &str| node.find(&NodeId::parse(digit.repeat(40).as_bytes()).unwrap());
    assert_eq!(
        [0, 5461, 16383].map(|slot| node.owner(slot)),
        [Some(ME), id("b"), id("c")]
    );
    assert_eq!(node.migrating_to(12), id("b"));
    assert!(node.is_importing(16383) && !node.may_grant(16383));
    assert_eq!(node.node(id("c").unwrap()).address.tls_port, 8003);
    assert_eq!((node.current_epoch(), node.last_vote), (9, 8));
}

#[test]
fn an_editor_may_have_saved_the_file() {
    let untidy = format!(
        "\u{feff}# ours\r\n\r\n{}",
        FIXTURE.replace(' ', " \t").replace('\n', " \r\n")
    );
    assert_eq!(read(&untidy).unwrap().to_file(), FIXTURE);
    assert_eq!(read(" \n").unwrap().nodes().count(), 1);
}

#[test]
fn a_damaged_file_is_refused_with_its_line() {
    for (old, new, fault) in [
        ("myself,", "", "no node in it has the flag `myself`"),
        ("vars currentEpoch 9 lastVoteEpoch 8\n", "", "cut short"),
        (" 8\n", "", "line 5: it is not `vars"),
        ("5461-", "5460-", "line 2: a slot is listed twice"),
        ("-16383", "-16384", "line 3: a slot is not a number"),
        (
            "[12->-b",
            "[12->-e",
            "line 1: it names a node that has no line",
        ),
        (":7002", ":70002", "line 2: a port"),
        ("slave", "slave,sleepy", "line 4: a flag is unknown"),
    ] {
        let error = read(&FIXTURE.replacen(old, new, 1))
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains(fault), "{error}");
    }
}

/// A ping of server 1, with a name and a node to forget.
fn ping(world: &mut World) -> Vec<u8> {
    let gossip = world.command(1, |node| node.gossip_for(None, true));
    let gossip = Gossip {
        hostname: "b.example".into(),
        forgotten: vec![(NodeId::random(), 5)],
        ..gossip
    };
    wire::encode(
        &world.node(1).header(),
        &Body::Heartbeat(Beat::Ping, gossip),
    )
}

#[test]
fn extensions_flags_and_messages_that_are_unknown_are_skipped() {
    let known = ping(&mut World::formed(1, 3, 3, 2000));
    let mut extended = [&known[..], &[0, 0, 0, 16, 0, 4, 0, 0], b"\xffsecret\0"].concat();
    let len = extended.len() as u32;
    extended[4..8].copy_from_slice(&len.to_be_bytes());
    (extended[2215], extended[2250], extended[2253]) =
        (known[2215] + 1, known[2250] | 0xf8, known[2253] | 0xf0);
    assert_eq!(wire::decode(&extended), wire::decode(&known));
    let (header, Body::Heartbeat(_, gossip)) = wire::decode(&known).unwrap().unwrap() else {
        panic!()
    };
    assert_eq!(
        (gossip.hostname.as_str(), gossip.rumours.len()),
        ("b.example", 2)
    );
    assert_eq!(header.address.bus_port, BUS_PORT);
    assert!(header.flags.contains(Flags::PRIMARY));
    assert_eq!(
        wire::decode(b"RCmb\0\0\0\x10\0\x01\0\0\x80\x04\0\0"),
        Ok(None)
    );
}

#[test]
fn a_malformed_message_closes_its_link_and_changes_nothing_else() {
    let mut world = World::formed(1, 3, 3, 2000);
    let sound = ping(&mut world);
    // The signature, the length, the count of rumours, the sender, its IP, and the count of extensions.
    for (at, byte) in [
        (0, b'r'),
        (4, 0xff),
        (6, 0),
        (15, 9),
        (40, b'\n'),
        (2168, b' '),
        (2215, 1),
        (2215, 9),
    ] {
        let mut damaged = sound.clone();
        damaged[at] = byte;
        world.command(0, |node| {
            let (before, links) = (node.to_file(), node.links().len());
            let link = node.accept("127.0.0.2".into(), "127.0.0.1".into());
            node.receive(link, &damaged);
            assert_eq!(node.take_orders(), [Order::Close(link)], "at {at}");
            assert_eq!((node.to_file(), node.links().len()), (before, links));
        });
    }
}

#[test]
fn strangers_are_few_and_cannot_make_a_node_hold_much() {
    let mut node = read("").unwrap();
    let accept = |node: &mut Membership| node.accept("127.0.0.2".into(), "127.0.0.1".into());
    let link = accept(&mut node);
    node.receive(link, &[&b"RCmb\x01\0\0\0"[..], &[b'a'; 100]].concat());
    assert_eq!(node.links().len(), 0);
    (0..1100).for_each(|_| _ = accept(&mut node));
    assert_eq!(node.links().len(), 1024);
}
