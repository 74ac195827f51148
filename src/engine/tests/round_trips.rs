//! Whatever encodes a user's bytes gives them back, for realistic values of up to 1 MB.

use tempfile::TempDir;

use super::persistence::{config_in, restart};
use crate::config::{Config, Directive};
use crate::files::Disk;
use crate::testing::contents::{bytes, items};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::samples::samples;
use crate::testing::transcript::Target;
use crate::testing::wire::{self, Frame};

/// For each type, the commands that store the value `V` in the key `K`, and one that reads it.
const TYPES: [(&str, &str); 7] = [
    ("SET K V", "GET K"),
    ("RPUSH K a V", "LINDEX K 1"),
    ("SADD K V", "SRANDMEMBER K"),
    ("ZADD K 1.5 V", "ZRANDMEMBER K"),
    ("HSET K V V", "HGET K V"),
    ("HSET K V V; HEXPIRE K 1000 FIELDS 1 V", "HGET K V"),
    ("XADD K 1-1 V V", "XRANGE K - +"),
];

fn run(server: &mut Harness, line: &str, key: &str, value: &[u8]) -> Frame {
    let word = |word| match word {
        "K" => key.as_bytes(),
        "V" => value,
        other => str::as_bytes(other),
    };
    let mut last = None;
    for command in line.split("; ") {
        last = server.request("a", &command.split(' ').map(word).collect::<Vec<_>>());
    }
    last.unwrap()
}

fn assert_holds(server: &mut Harness, read: &str, key: &str, value: &[u8]) {
    let mut reply = run(server, read, key, value);
    while let Frame::Aggregate(..) = reply {
        reply = items(reply).pop().unwrap();
    }
    assert!(bytes(&reply) == value, "{read} of {key}");
}

#[test]
fn each_type_comes_back_from_a_snapshot_and_from_the_aof() {
    let samples = samples();
    for (appendonly, (write, read)) in [false, true]
        .into_iter()
        .flat_map(|aof| TYPES.map(|it| (aof, it)))
    {
        let folder = TempDir::new().unwrap();
        let mut server = Harness::open(
            config_in(&folder, appendonly),
            START_MILLIS,
            Disk::default(),
        )
        .unwrap();
        for (index, value) in samples.iter().enumerate() {
            run(&mut server, write, &index.to_string(), value);
        }
        if !appendonly {
            assert_eq!(server.call("a", "SAVE"), "OK");
        }
        let mut server = restart(server, 0).unwrap();
        server.wait_for_info(r"\nloading:0");
        for (index, value) in samples.iter().enumerate() {
            assert_holds(&mut server, read, &index.to_string(), value);
        }
    }
}

#[test]
fn each_type_comes_back_from_dump_and_restore() {
    let mut server = Harness::new();
    for value in samples() {
        for (write, read) in TYPES {
            run(&mut server, write, "old", &value);
            let payload = run(&mut server, "DUMP K", "old", b"");
            assert_eq!(
                run(&mut server, "RESTORE K 0 V", "new", bytes(&payload)).text(),
                "OK"
            );
            assert_holds(&mut server, read, "new", &value);
            server.call("a", "DEL old new");
        }
    }
}

#[test]
fn a_request_comes_back_in_both_protocols_however_it_is_split() {
    let (mut server, mut rng) = (Harness::new(), fastrand::Rng::with_seed(1));
    server.call("resp3", "HELLO 3");
    for value in samples() {
        for client in ["resp2", "resp3"] {
            let request = wire::encode(&[b"ECHO", value.as_slice()]);
            let mut rest = request.as_slice();
            while !rest.is_empty() {
                server.send(client, rest.split_off(..rng.usize(1..=rest.len())).unwrap());
            }
            assert!(bytes(&server.reply(client).unwrap()) == value);
        }
    }
}

#[test]
fn a_value_comes_back_from_the_libraries_of_scripts() {
    let mut server = Harness::new();
    for value in samples() {
        for script in [
            "return cjson.decode(cjson.encode({[ARGV[1]] = {ARGV[1]}}))[ARGV[1]][1]",
            "return cmsgpack.unpack(cmsgpack.pack({[ARGV[1]] = {ARGV[1]}}))[ARGV[1]][1]",
            "return (struct.unpack('>I4c0', struct.pack('>I4c0', #ARGV[1], ARGV[1])))",
        ] {
            let reply = server.request("a", &[b"EVAL", script.as_bytes(), b"0", &value]);
            assert!(bytes(&reply.unwrap()) == value, "{script}");
        }
    }
}

#[test]
fn a_value_comes_back_from_a_rewritten_config_file() {
    let directive = Directive::find(b"masterauth").unwrap();
    for value in samples() {
        let mut config = Config::new();
        directive.set(&mut config, &[&value]).unwrap();
        let text = config.rewrite(Vec::new(), None).unwrap();
        let read = config.reread(&text, "new".as_ref()).unwrap();
        assert!(directive.get(&read) == value);
    }
}

#[test]
fn a_large_sorted_set_keeps_the_sign_of_zero() {
    let folder = TempDir::new().unwrap();
    let mut server = Harness::starting_at(config_in(&folder, false), START_MILLIS);
    server.call(
        "a",
        "EVAL \"for i = -50, 150 do redis.call('zadd', 'z', i, i) end\" 0",
    );
    server.call("a", "ZADD z -0 negative");
    server.call("a", "SAVE");
    let mut server = restart(server, 0).unwrap();
    server.call(
        "a",
        "EVAL \"redis.call('restore', 'restored', 0, redis.call('dump', 'z'))\" 0",
    );
    server.call("a", "ZRANGESTORE stored z 0 -1");
    for key in ["z", "restored", "stored"] {
        assert_eq!(
            server.call("a", &format!("ZMSCORE {key} negative 0")),
            r#"["-0", "0"]"#,
            "{key}"
        );
    }
}

#[test]
fn a_number_of_any_size_is_read_or_refused() {
    let (mut server, long) = (Harness::new(), |digit: &str| digit.repeat(2000));
    let mantissas = [
        "0".into(),
        "1".into(),
        "1.".into(),
        ".1".into(),
        long("9"),
        format!(".{}1", long("0")),
        format!("1{}", long("0")),
    ];
    let exponents = [
        "0",
        "308",
        "324",
        "1074",
        "4932",
        "4951",
        "16445",
        "32768",
        "2147483600",
        "2147483647",
        "2147483648",
        &long("9"),
    ];
    for (prefix, marker) in [("", "e"), ("", "e-"), ("0x", "p"), ("-0x", "p-")] {
        for (mantissa, exponent) in mantissas
            .iter()
            .flat_map(|it| exponents.map(|exponent| (it, exponent)))
        {
            let number = format!("{prefix}{mantissa}{marker}{exponent}");
            for line in ["INCRBYFLOAT K V", "ZINCRBY K V member"] {
                let reply = run(&mut server, line, "k", number.as_bytes()).text();
                assert!(
                    reply.parse::<f64>().is_ok() || reply == "ERR value is not a valid float",
                    "{number}: {reply}"
                );
                server.call("a", "DEL k");
            }
        }
    }
}
