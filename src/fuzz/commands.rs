//! Sequences of commands from the whole table, sent by a few clients as time passes. Every reply
//! must be well formed, the data must survive a reload, and the memory count must return to its start.
//!
//! Set `FUZZ_TRACE` to see the requests and the replies.

use std::sync::LazyLock;

use super::server::{self, Folder};
use super::{Words, program, seeds};
use crate::config::Permit;
use crate::testing::contents::assert_same;
use crate::testing::harness::Harness;
use crate::testing::transcript::Target;
use crate::testing::wire::{self, Frame};
use crate::text::number::parse_i64;

const CLIENTS: [&str; 4] = ["a", "b", "c", "d"];
/// Commands such as `SUNIONSTORE` and `COPY` can multiply the data at each step.
const MAX_STEPS: usize = 100;
const RELAY: &[u8] = b"return redis.pcall(unpack(ARGV))";
/// These take the place of any other source, which might never end.
const SCRIPTS: [&str; 4] = [
    "return {KEYS, ARGV, {ok = ARGV[1]}, {err = ARGV[2]}, tonumber(ARGV[1])}",
    "redis.setresp(3) return {{double = tonumber(ARGV[1])}, {big_number = ARGV[1]}, {set = ARGV}}",
    "return redis.call('INCR', KEYS[1])",
    "#!lua name=a\nredis.register_function('a', function(k) return redis.call('INCR', k[1]) end)",
];
/// Never sent: they stop or stall the server, lift the limit on sizes, or make what follows no
/// longer RESP.
const LEFT_OUT: &str = "shutdown sleep proto-max-bulk-len sync psync";

static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var_os("FUZZ_TRACE").is_some());

pub fn run(mut input: &[u8]) {
    let folder = Folder::new();
    let mut config = folder.config();
    (config.enable_debug_command, config.test_clock) = (Permit::Everybody, true);
    config.lock_keys = vec![b"lock:*".into()];
    let mut server = server::open(config).unwrap();
    let (mut generations, mut may_be_restricted) = ([0; CLIENTS.len()], false);
    for (modes, mut words) in std::iter::from_fn(|| program::decode(&mut input)).take(MAX_STEPS) {
        if let Some(at) = source_position(&words) {
            words[at] = SCRIPTS[words[at].len() % SCRIPTS.len()].into();
        } else if !is_bounded(&words) {
            continue;
        }
        may_be_restricted |= words.iter().any(|word| word == b"default");
        let number = usize::from(modes & 3);
        match modes >> 2 {
            1 => server.advance(1),
            2 => server.advance(1001),
            3 => server.step_wall_clock(-5000),
            4..8 => _ = words.splice(..0, [b"EVAL", RELAY, b"0"].map(Vec::from)),
            8 => {
                server.disconnect(&name(number, &generations));
                generations[number] += 1;
            }
            _ => {}
        }
        let client = name(number, &generations);
        if *IS_TRACED {
            let shown = words
                .iter()
                .map(|word| format!(" \"{:.99}\"", word.escape_ascii().to_string()));
            eprintln!("[{}] {client}>{}", modes >> 2, shown.collect::<String>());
        }
        server.send(&client, &wire::encode(&words));
        (0..CLIENTS.len())
            .for_each(|number| check_output(&mut server, &name(number, &generations)));
        assert!(!server.engine.is_stopping());
    }
    (0..CLIENTS.len()).for_each(|number| server.disconnect(&name(number, &generations)));
    // A password, a pause or being a replica may keep a new client from cleaning up.
    if !may_be_restricted && server.call("inspector", "DEL a").starts_with(':') {
        let contents = server.contents();
        assert_eq!(server.call("inspector", "DEBUG RELOAD"), "OK");
        assert_same(&contents, &server.contents(), "reloaded");
        server::assert_memory_returns(&mut server);
    }
}

fn name(number: usize, generations: &[u32]) -> String {
    format!("{}{}", CLIENTS[number], generations[number])
}

/// The argument that is Lua source, if any.
fn source_position(words: &Words) -> Option<usize> {
    let loads = words.get(1)?.eq_ignore_ascii_case(b"load");
    match &words[0].to_ascii_lowercase()[..] {
        b"eval" | b"eval_ro" => Some(1),
        b"script" | b"function" if loads && words.len() > 2 => Some(words.len() - 1),
        _ => None,
    }
}

/// False for a request that may rightly take any time, or that is left out.
pub fn is_bounded(words: &Words) -> bool {
    let has = |names: &str| {
        let is_named = |name: &str| {
            words
                .iter()
                .any(|word| word.eq_ignore_ascii_case(name.as_bytes()))
        };
        names.split(' ').any(is_named)
    };
    let is_many =
        |word: &Vec<u8>| parse_i64(word).is_some_and(|count| (-10_000_000..-200).contains(&count));
    let draws_many = has("srandmember zrandmember hrandfield") && words.iter().any(is_many);
    !has(LEFT_OUT) && !draws_many && source_position(words).is_none()
}

fn check_output(server: &mut Harness, client: &str) {
    while let Some(reply) = server.reply(client) {
        if *IS_TRACED {
            eprintln!("{client}< {:.300}", reply.to_string());
        }
        check_frame(&reply);
    }
    let rest = server
        .links
        .get(client)
        .map_or(&[][..], |link| &link.received);
    assert!(
        rest.is_empty(),
        "a reply is cut short: {}",
        rest.escape_ascii()
    );
}

fn check_frame(frame: &Frame) {
    let is_valid = match frame {
        Frame::Aggregate(_, items) => return items.iter().for_each(check_frame),
        Frame::Nil(_) | Frame::Scalar(b'$', _) => true,
        Frame::Scalar(b'=', text) => text.get(3) == Some(&b':'),
        Frame::Scalar(b'+' | b'-' | b'(', line) => !line.contains(&b'\r') && !line.contains(&b'\n'),
        Frame::Scalar(b':', _) => frame.text().parse::<i64>().is_ok(),
        Frame::Scalar(b',', _) => frame.text().parse::<f64>().is_ok(),
        Frame::Scalar(b'#', line) => line == b"t" || line == b"f",
        Frame::Scalar(kind, line) => *kind == b'_' && line.is_empty(),
    };
    assert!(is_valid, "a malformed reply: {frame:?}");
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut rng, mut seeds) = (fastrand::Rng::with_seed(1), Vec::new());
    for requests in seeds::transcripts().into_iter().chain(seeds::random(25)) {
        seeds.push(
            requests
                .iter()
                .filter_map(program::encode)
                .flatten()
                .collect(),
        );
        for _ in 0..4 {
            let mut both = |words: &Words| [program::distort(words, &mut rng), words.clone()];
            let steps = requests.iter().flat_map(&mut both);
            seeds.push(
                steps
                    .filter_map(|words| program::encode(&words))
                    .flatten()
                    .collect(),
            );
        }
    }
    for _ in 0..4 {
        seeds.extend(program::every_row(&mut rng).chunks(10).map(<[_]>::concat));
    }
    seeds
}
