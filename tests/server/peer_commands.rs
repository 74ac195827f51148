//! The forms in which Redis 8.8 and Valkey 9.1 pass their writes on, which no client may send or
//! which name other options than the client did.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use keylatch::testing::process::{Server, keylatch_path};
use keylatch::testing::wire;

const WRITES: &str = "\
HSETEX h PXAT 4000000000000 FIELDS 2 a 1 b 2
HSETEX h KEEPTTL FIELDS 1 a 2.5
HPEXPIREAT h 3000000000000 XX LT FIELDS 1 b
HSETEX h PXAT 100001798105782794 FIELDS 1 c 3
XADD s IDMP p one 9000000000000-0 f v
XADD s IDMP p one * f v
XADD s IDMP p one 9000000000000-1 f v
XADD s IDMP p forgotten * f v
XADD s IDMPAUTO p MAXLEN = 9 ACKED 9000000000000-2 f v";

#[test]
fn what_the_peers_write_to_an_aof_is_applied() {
    let folder = Arc::new(TempDir::new().unwrap());
    let commands = WRITES.lines().map(|line| wire::encode(&wire::words(line)));
    let aof: Vec<u8> = commands.flatten().collect();
    fs::write(folder.path().join("appendonly.aof"), aof).unwrap();
    let server = Server::start_in(
        &folder,
        || Command::new(keylatch_path()),
        &["--appendonly", "yes"],
    );
    let mut client = server.connect();
    for (command, reply) in [
        ("HMGET h a b c", r#"["2.5", "2", "3"]"#),
        (
            "HPEXPIRETIME h FIELDS 3 a b c",
            "[:4000000000000, :3000000000000, :70368744177663]",
        ),
        ("XADD s IDMP p one * f v", r#""9000000000000-1""#),
        ("XADD s IDMPAUTO p * f v", r#""9000000000000-2""#),
        ("XLEN s", ":3"),
    ] {
        assert_eq!(client.call(command), reply, "{command}");
    }
}
