//! What other nodes send on the bus, and `nodes.conf`: a node's tables stay in order, and what it
//! then saves, it can start from.

use super::seeds;
use crate::cluster::{Local, Membership, Order, Settings};
use crate::config::Config;
use crate::time::Now;

const FIXTURE: &str = "tests/fixtures/nodes-1.conf";

fn start(text: &[u8]) -> Option<Membership> {
    let settings = Settings::new(&Config::new(), 16379);
    Membership::from_file(text, settings, Now::default()).ok()
}

fn check(node: &Membership) {
    node.check();
    let text = node.to_file();
    let again = start(text.as_bytes()).unwrap_or_else(|| panic!("it cannot start from {text}"));
    again.check();
    assert_eq!(
        (again.me().id, &again.me().slots),
        (node.me().id, &node.me().slots)
    );
    assert_eq!(again.nodes().count() + 1, text.lines().count());
}

/// Lets time pass, opens the links that the node asks for, and returns those with what it sends.
fn turn(node: &mut Membership, seconds: i64) -> Vec<(crate::cluster::LinkId, Vec<u8>)> {
    let local = Local {
        data_age: Some(0),
        max_token: 1 << 50,
        ..Local::default()
    };
    node.observe(
        Now {
            micros: seconds * 1_000_000,
            unix_offset: 0,
        },
        local,
    );
    node.tick();
    node.saved();
    let mut sent = Vec::new();
    for order in node.take_orders() {
        if let Order::Connect(link, ..) = order {
            node.opened(link);
            let slices = node
                .output(link)
                .into_iter()
                .flat_map(|output| output.pieces());
            sent.push((link, slices.flat_map(|slice| slice.to_vec()).collect()));
        }
    }
    sent
}

pub fn nodes(input: &[u8]) {
    if let Some(mut node) = start(input) {
        check(&node);
        [0, 20, 40]
            .into_iter()
            .for_each(|seconds| _ = turn(&mut node, seconds));
        check(&node);
    }
}

pub fn nodes_seeds() -> Vec<Vec<u8>> {
    ["a", "b", "d"].map(file_of).into()
}

/// The fixture as the node with this letter for its id would have it.
fn file_of(letter: &str) -> Vec<u8> {
    let text = String::from_utf8(seeds::file(FIXTURE))
        .unwrap()
        .replace("myself,", "");
    let mark = |line: &str| match line.starts_with(letter) {
        true => {
            line.replacen(" master", " myself,master", 1)
                .replacen(" slave", " myself,slave", 1)
        }
        false => line.into(),
    };
    text.split_inclusive('\n')
        .map(mark)
        .collect::<String>()
        .into()
}

/// The bytes go to a primary and to its replica, on a link that each has accepted and on those that it has opened.
pub fn bus(input: &[u8]) {
    for letter in ["a", "d"] {
        let mut node = start(&file_of(letter)).unwrap();
        let opened = turn(&mut node, 0);
        let accepted = node.accept("127.0.0.2".into(), "127.0.0.1".into());
        for link in [accepted]
            .into_iter()
            .chain(opened.into_iter().map(|(link, _)| link))
        {
            input
                .chunks(1500)
                .for_each(|bytes| node.receive(link, bytes));
        }
        [1, 3, 20]
            .into_iter()
            .for_each(|seconds| _ = turn(&mut node, seconds));
        check(&node);
    }
}

/// The messages that another node opens a link with, each also under the number of every other kind.
pub fn bus_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for letter in ["a", "b", "d"] {
        let (_, mut bytes) = turn(&mut start(&file_of(letter)).unwrap(), 0).remove(0);
        let first_len = u32::from_be_bytes(bytes[4..8].try_into().unwrap());
        let ping = bytes.split_off(first_len as usize);
        // The kind, and a body that fits it.
        let update = [&[0, 0, 0, 0, 0, 0, 0, 20][..], &[b'b'; 40], &[0x0f; 2048]].concat();
        let bodies: [(u8, &[u8]); 6] = [
            (3, &[b'a'; 40]),
            (4, b"\0\0\0\x01\0\0\0\x01cm"),
            (5, b""),
            (6, b""),
            (7, &update),
            (8, b""),
        ];
        for (kind, body) in bodies {
            let mut message = [&bytes[..2256], body].concat();
            let len = message.len() as u32;
            message[4..8].copy_from_slice(&len.to_be_bytes());
            message[13] = kind;
            seeds.push(message);
        }
        seeds.extend((0..3).map(|kind| [&ping[..13], &[kind], &ping[14..]].concat()));
        seeds.push(bytes);
    }
    seeds
}
