//! Snapshots, `RESTORE` payloads and the AOF. They may be refused, but what loads must survive being
//! read, written out, loaded again and changed.

use std::fs;

use super::server::{self, Folder, is_error};
use super::{Words, commands, seeds, split_once};
use crate::rdb::{self, Dialect, Version};
use crate::testing::contents::{assert_same, bytes, items};
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::wire;

const FIXTURES: &str = "tests/fixtures/format-1";
const LOG_FILES: [&str; 4] = [
    "appendonly.aof.manifest",
    "appendonly.aof.2.base.rdb",
    "appendonly.aof.2.incr.aof",
    "appendonly.aof.3.incr.aof",
];
/// Stands between those files in an input.
const NEXT_FILE: &[u8] = b"<next>";
/// Begins an input that is a payload in Valkey's dialect.
const VALKEY_PAYLOAD: &[u8] = b"<valkey>";

/// Each is tried on every key, in place of `%`. They lean on what a loader has to have checked.
const USES: &[&str] = &[
    "MEMORY USAGE %",
    "PFCOUNT %",
    "PFADD % a",
    "LINSERT % BEFORE a b",
    "RPOP % 2",
    "SADD % 1 a",
    "SPOP % 2",
    "HSET % a 1",
    "HPEXPIRE % 5 FIELDS 1 a",
    "HRANDFIELD % -3",
    "ZADD % 1 a",
    "ZPOPMIN % 2",
    "GEOSEARCH % FROMLONLAT 0 0 BYRADIUS 30000 km WITHCOORD",
    "XINFO STREAM % FULL",
    "XREVRANGE % + -",
    "XADD % * a 1",
    "XREADGROUP GROUP g c STREAMS % 0",
    "XREADGROUP GROUP g c STREAMS % >",
    "XREADGROUP GROUP g c COUNT 1 CLAIM 0 STREAMS % >",
    "XNACK % g FAIL IDS 1 1-1 FORCE",
    "XADD % IDMP p one * a 1",
    "XTRIM % MAXLEN 2 ACKED",
    "XAUTOCLAIM % g d 0 0",
    "XINFO CONSUMERS % g",
    "XTRIM % MAXLEN 1",
    "XINFO GROUPS %",
    "ARLASTITEMS % 9",
    "AROP % 0 99 SUM",
    "ARINFO % FULL",
    "ARINSERT % a",
    "ARRING % 3 a",
    "ARDELRANGE % 1 99",
    "LOCK.LIST",
];

/// A file if it begins as one, and else a payload. Either comes without its checksum.
pub fn rdb(input: &[u8]) {
    let (folder, mut sealed) = (Folder::new(), input.to_vec());
    let mut config = folder.config();
    config.proto_max_bulk_len = 1 << 20;
    let mut server;
    if Dialect::of_file(input).is_some() {
        let mut sum = rdb::checksum();
        sum.update(input);
        sealed.extend(sum.finalize().to_le_bytes());
        fs::write(folder.0.join("dump.rdb"), sealed).unwrap();
        let Ok(opened) = server::open(config) else {
            return;
        };
        server = opened;
    } else {
        let version = match input.strip_prefix(VALKEY_PAYLOAD) {
            Some(body) => {
                sealed = body.to_vec();
                Version::Valkey
            }
            None => Version::Arrays,
        };
        rdb::seal_payload(&mut sealed, version);
        server = server::open(config).unwrap();
        if is_error(
            &server
                .request("a", &[b"RESTORE", &b"k"[..], b"0", &sealed])
                .unwrap(),
        ) {
            return;
        }
    }
    let contents = server.contents();
    for key in keys(&mut server) {
        let mut call = |words: &[&[u8]]| server.request("a", words).unwrap();
        let (payload, until) = (call(&[b"DUMP", &key]), call(&[b"PEXPIRETIME", &key]));
        if until.text() == "-1" {
            let reply = call(&[b"RESTORE", &key, b"0", bytes(&payload), b"REPLACE"]);
            assert_eq!(reply.to_string(), "OK");
        }
    }
    assert_same(&contents, &server.contents(), "restored");
    assert_eq!(server.call("a", "SAVE"), "OK");
    let mut server = server::restart(server);
    assert_same(&contents, &server.contents(), "saved");
    use_up(&mut server);
}

fn keys(server: &mut Harness) -> Words {
    let keys = items(server.request("a", &["KEYS", "*"]).unwrap());
    keys.iter().map(|key| bytes(key).to_vec()).collect()
}

fn use_up(server: &mut Harness) {
    for key in keys(server).iter().take(8) {
        for line in USES {
            let word = |word| {
                if word == "%" {
                    key
                } else {
                    str::as_bytes(word)
                }
            };
            let words: Vec<&[u8]> = line.split(' ').map(word).collect();
            assert!(server.request("a", &words).is_some(), "{line}");
        }
    }
    server::assert_memory_returns(server);
}

/// The manifest and the files that it may name. One with no manifest is the single log of Redis 6.
pub fn aof(input: &[u8]) {
    let lowered = input.to_ascii_lowercase();
    let names = |words: &str| {
        let mut words = words.split(' ');
        words.any(|word| memchr::memmem::find(&lowered, word.as_bytes()).is_some())
    };
    // These may rightly take any time or memory, as an AOF is not held to a client's limits.
    if names("eval fcall config randmember randfield setrange setbit bitfield") {
        return;
    }
    let folder = Folder::new();
    let mut config = folder.config();
    (config.appendonly, config.rdbchecksum) = (true, false);
    config.proto_max_bulk_len = 1 << 20;
    if memchr::memmem::find(input, NEXT_FILE).is_some() {
        let (log, mut rest) = (folder.0.join(&config.appenddirname), input);
        fs::create_dir(&log).unwrap();
        for name in LOG_FILES {
            let file;
            (file, rest) = split_once(rest, NEXT_FILE);
            fs::write(log.join(name), file).unwrap();
        }
    } else {
        fs::write(folder.0.join(&config.appendfilename), input).unwrap();
    }
    let Ok(mut server) = server::open(config) else {
        return;
    };
    // After these, the server may rightly refuse what follows.
    if names("acl pause replicaof slaveof shutdown") {
        return;
    }
    server.wait_for_info("aof_rewrite_in_progress:0");
    let contents = server.contents();
    server.call("a", "BGREWRITEAOF");
    server.wait_for_info("aof_rewrite_in_progress:0");
    let mut server = server::restart(server);
    assert_same(&contents, &server.contents(), "rewritten");
    use_up(&mut server);
}

/// What the transcripts and the templates leave in the keyspace, as payloads and as files.
pub fn rdb_seeds() -> Vec<Vec<u8>> {
    let unsealed = |mut file: Vec<u8>| {
        file.truncate(file.len() - 8);
        file
    };
    let fixture = |name| unsealed(seeds::file(&format!("tests/fixtures/{name}/dump.rdb")));
    let mut seeds =
        Vec::from(["format-1", "format-2", "format-2-arrays", "format-2-valkey"].map(fixture));
    seeds.extend(READ_ONLY_FORMS.map(Vec::from));
    for requests in seeds::transcripts().into_iter().chain(seeds::random(40)) {
        let folder = Folder::new();
        let mut server = Harness::starting_at(folder.config(), START_MILLIS);
        for words in requests.iter().filter(|words| commands::is_bounded(words)) {
            server.request("writer", words);
        }
        if server.call("a", "SAVE") == "OK" {
            seeds.push(unsealed(fs::read(folder.0.join("dump.rdb")).unwrap()));
            for key in keys(&mut server) {
                let payload = server.request("a", &[b"DUMP", &key[..]]).unwrap();
                seeds.extend(rdb::open_payload(bytes(&payload)).map(Vec::from));
            }
        }
    }
    seeds.extend(compact_payloads());
    seeds.sort();
    seeds.dedup();
    seeds
}

/// An array with each tag, Valkey's hash with deadlines and its imported slots, and a module's
/// auxiliary data and metadata.
const READ_ONLY_FORMS: [&[u8]; 4] = [
    b"\x1c\x03\x01\x02\0\x03\x01a\x01\x01\x07\0\0\0\0\0\0\0\x02\x02\0\0\0\0\0\0\x04\x40",
    b"<valkey>\x16\x01\x01a\x011\0\xd8\xc3\x2c\xbb\x03\0\0",
    b"VALKEY080\xf3\x03job\x01\0\x09\0\x01k\x01v\xff",
    b"REDIS0014\xf7\x01\x02\x02\x05\x01a\x03\0\0\0\0\0\xf3\x01\x01abc\0\0\x01k\x01v\xff",
];

/// The encodings that Redis writes and keylatch only reads, each holding `a` and 1.
fn compact_payloads() -> Vec<Vec<u8>> {
    let listpack = b"\x0c\0\0\0\x02\0\x81a\x02\x01\x01\xff";
    let timed = b"\x0e\0\0\0\x03\0\x81a\x02\x01\x01\0\x01\xff";
    let ziplist = b"\x10\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xf2\xff";
    let encodings: [(&[u8], &[u8]); 12] = [
        (&[9], b"\x01\x01a\x01\x001\xff"),
        (&[10], ziplist),
        (&[11], b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0"),
        (&[12], ziplist),
        (&[13], ziplist),
        (&[14, 1], ziplist),
        (&[16], listpack),
        (&[17], listpack),
        (&[18, 1, 2], listpack),
        (&[20], listpack),
        (&[23], timed),
        (&[25, 0, 0, 0, 0, 0, 0, 0, 0], timed),
    ];
    let payload = |(head, body): (&[u8], &[u8])| [head, &[body.len() as u8], body].concat();
    encodings.map(payload).into()
}

pub fn aof_seeds() -> Vec<Vec<u8>> {
    let fixture = |name| seeds::file(&format!("{FIXTURES}/appendonlydir/{name}"));
    let files: Vec<_> = LOG_FILES[..3].iter().map(fixture).collect();
    let mut seeds = vec![files.join(NEXT_FILE), files[1..].concat()];
    for requests in seeds::transcripts().into_iter().chain(seeds::random(10)) {
        let log: Vec<u8> = requests
            .iter()
            .flat_map(|words| wire::encode(words))
            .collect();
        seeds.push([&files[0][..], b"", &log].join(NEXT_FILE));
    }
    seeds
}
