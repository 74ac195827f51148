//! Where requests are sent: plain ones, transactions, scripts, and clients that wait or listen.

use keylatch::testing::process::wait_until;

use super::fleet::{Node, SLOT_A, SLOT_B, begin_move, cluster, end_move, wait_for_agreement};

const CROSSSLOT: &str = "(error) CROSSSLOT Keys in request don't hash to the same slot";

fn redirection(code: &str, slot: u16, to: &Node) -> String {
    format!("(error) {code} {slot} {}", to.address())
}

#[test]
fn a_key_is_served_by_its_owner_and_by_a_replica_that_is_asked_to() {
    let [first, second, replica] = cluster(2, &[]);
    let (moved, mut client) = (redirection("MOVED", SLOT_A, &second), first.connect());
    assert_eq!(client.call("CLUSTER KEYSLOT x{a}"), format!(":{SLOT_A}"));
    for (line, reply) in [
        ("SET b 1", "OK"),
        ("GET a", &moved),
        ("EVAL return 1 a", &moved),
        ("MGET b a", CROSSSLOT),
        ("MGET b {b}2", "[\"1\", (nil)]"),
        ("MULTI", "OK"),
        ("GET a", &moved),
        (
            "EXEC",
            "(error) EXECABORT Transaction discarded because of previous errors.",
        ),
        ("MULTI", "OK"),
        ("GET b", "QUEUED"),
        ("GET c", "QUEUED"),
        ("EXEC", CROSSSLOT),
        (
            "EVAL \"return {redis.call('get', 'b'), redis.call('exists', 'c')}\" 0",
            "[\"1\", :0]",
        ),
        (
            "SELECT 1",
            "(error) ERR SELECT is not allowed in cluster mode",
        ),
        (
            "REPLICAOF NO ONE",
            "(error) ERR REPLICAOF not allowed in cluster mode.",
        ),
        ("SORT {b}list BY {b}*", "[]"),
        ("CLUSTER COUNTKEYSINSLOT 3300", ":1"),
        ("CLUSTER GETKEYSINSLOT 3300 9", "[\"b\"]"),
        ("WAIT 1 0", ":1"),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }
    for (line, cause) in [
        ("EVAL \"return redis.call('get', 'a')\" 0", "non local key"),
        (
            "EVAL \"#!lua\\nreturn redis.call('get', 'c')\" 1 b",
            "do not hash to the same slot",
        ),
        (
            "EVAL \"#!lua flags=no-cluster\\nreturn 1\" 0",
            "'no-cluster' flag",
        ),
        ("CLUSTER HELP", "COUNTKEYSINSLOT slot"),
        ("SORT {b}list GET *", "denied in Cluster mode"),
        (
            "CLUSTER MIGRATION IMPORT 1 2",
            "does not support atomic slot migration",
        ),
        (
            "CONFIG SET cluster-announce-client-port 1",
            "only the value",
        ),
        (
            "CONFIG SET cluster-announce-hostname \"a b\"",
            "may only contain",
        ),
    ] {
        assert!(client.call(line).contains(cause), "{line}");
    }

    let (moved, mut client) = (redirection("MOVED", SLOT_B, &first), replica.connect());
    for (line, reply) in [
        ("GET b", &*moved),
        ("READONLY", "OK"),
        ("GET b", "\"1\""),
        ("DEL b", &moved),
        ("CLUSTER COUNTKEYSINSLOT 3300", ":1"),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }

    second.ok("CONFIG SET cluster-announce-hostname second.example");
    first.ok("CONFIG SET cluster-preferred-endpoint-type hostname");
    let named = format!("second.example:{}", second.port);
    wait_until("the name is used", || first.call("GET a").ends_with(&named));
    let listed = format!(
        "[:8192, :16383, [\"second.example\", :{}, \"{}\", [\"ip\", \"127.0.0.1\"]]]",
        second.port, second.id
    );
    assert!(first.call("CLUSTER SLOTS").contains(&listed));

    first.ok("CLUSTER DELSLOTS 7365");
    assert_eq!(
        first.call("GET c"),
        "(error) CLUSTERDOWN Hash slot not served"
    );
    assert_eq!(
        first.call("GET b"),
        "(error) CLUSTERDOWN The cluster is down"
    );
    first.ok("CONFIG SET cluster-allow-reads-when-down yes");
    assert_eq!(first.call("GET b"), "\"1\"");
    assert!(first.call("DEL b").ends_with("only accepts read commands"));
}

#[test]
fn while_a_slot_moves_each_key_is_served_where_it_is() {
    let [source, target] = cluster(2, &[]);
    let (ask, mut client) = (redirection("ASK", SLOT_B, &target), source.connect());
    source.ok("MSET b 1 {b}2 2");
    source.ok("SET {b}brief 1 PX 1");
    let (mut waiter, mut listener) = (source.connect(), source.connect());
    waiter.send("BLPOP {b}list 0");
    listener.call("SSUBSCRIBE {b}news");
    source.wait_for_blocked(1);
    begin_move(SLOT_B, &source, &target);
    wait_until("the key has expired", || client.call("GET {b}brief") == ask);
    assert_eq!(
        (client.call("MULTI"), client.call("GET b")),
        ("OK".into(), "QUEUED".into())
    );
    assert_eq!(source.migrate(&target, "b {b}brief"), "OK");
    assert_eq!(client.call("EXEC"), ask);
    assert_eq!(client.call("GET {b}2"), "\"2\"");
    assert!(client.call("MGET b {b}2").starts_with("(error) TRYAGAIN"));
    assert!(
        source
            .call(&format!("CLUSTER SETSLOT {SLOT_B} NODE {}", target.id))
            .contains("still hold keys")
    );

    let (moved, mut client) = (redirection("MOVED", SLOT_B, &source), target.connect());
    for (line, reply) in [
        ("GET b", &*moved),
        ("ASKING", "OK"),
        ("GET b", "\"1\""),
        ("GET b", &moved),
        ("ASKING", "OK"),
        (
            "MGET b {b}2",
            "(error) TRYAGAIN Multiple keys request during rehashing of slot",
        ),
        ("ASKING", "OK"),
        ("MULTI", "OK"),
        ("INCR b", "QUEUED"),
        ("INCR b", "QUEUED"),
        ("EXEC", "[:2, :3]"),
        ("GET b", &moved),
    ] {
        assert_eq!(client.call(line), reply, "{line}");
    }
    assert_eq!(source.migrate(&target, "{b}2"), "OK");
    end_move(SLOT_B, &source, &target);
    assert_eq!(
        waiter.receive().to_string(),
        redirection("MOVED", SLOT_B, &target)
    );
    assert_eq!(
        listener.receive().to_string(),
        "[\"sunsubscribe\", \"{b}news\", :0]"
    );
    assert_eq!(
        listener.call("GET b"),
        redirection("MOVED", SLOT_B, &target)
    );
    assert_eq!(target.call("MGET b {b}2"), "[\"3\", \"2\"]");
}

#[test]
fn a_slot_that_is_taken_loses_its_keys_on_the_old_owner_and_its_replica() {
    let nodes = cluster::<3>(2, &["--appendonly", "yes"]);
    let [old, new, replica] = &nodes;
    old.call("EVAL \"for i = 1, 1000 do redis.call('set', '{b}' .. i, i) end\" 0");
    old.ok("SET c 1");
    wait_until("the replica has them", || replica.call("DBSIZE") == ":1001");
    new.set_slot(SLOT_B, "NODE", new);
    new.call("CLUSTER BUMPEPOCH");
    wait_for_agreement(&nodes);
    wait_until("they are gone", || {
        [old, replica].map(|node| node.call("DBSIZE")) == [":1"; 2]
    });
    let [mut old, ..] = nodes;
    old.restart(&["--appendonly", "yes"]);
    assert_eq!(
        (old.call("DBSIZE"), old.call("CLUSTER GETKEYSINSLOT 7365 9")),
        (":1".into(), "[\"c\"]".into())
    );
}

#[test]
fn a_message_reaches_each_node_once_and_a_sharded_one_only_its_shard() {
    let nodes = cluster::<3>(2, &[]);
    let mut listeners = nodes.each_ref().map(|node| node.connect());
    listeners
        .iter_mut()
        .for_each(|listener| _ = listener.call("SUBSCRIBE news"));
    assert_eq!(
        listeners[1].call("SSUBSCRIBE b"),
        redirection("MOVED", SLOT_B, &nodes[0])
    );
    assert_eq!(
        listeners[2].call("SSUBSCRIBE b"),
        "[\"ssubscribe\", \"b\", :1]"
    );
    let large = "x".repeat(3 << 20);
    for message in ["first", &large, "last"] {
        assert_eq!(
            nodes[0]
                .connect()
                .request(&["PUBLISH", "news", message])
                .to_string(),
            ":1"
        );
        for listener in &mut listeners {
            assert!(
                listener.receive().to_string() == format!("[\"message\", \"news\", \"{message}\"]")
            );
        }
    }
    nodes[0].call("SPUBLISH b hello");
    assert_eq!(
        listeners[2].receive().to_string(),
        "[\"smessage\", \"b\", \"hello\"]"
    );
    assert!(!nodes[1].call("CLUSTER INFO").contains("publishshard"));
}

#[test]
fn slot_stats_count_keys_and_if_asked_bytes() {
    let [node] = cluster(1, &[]);
    node.ok("MSET b 1 {b}2 2");
    assert_eq!(
        node.call("CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2"),
        "[[:3300, [\"key-count\", :2]], [:0, [\"key-count\", :0]]]"
    );
    assert!(
        node.call("CLUSTER SLOT-STATS ORDERBY cpu-usec")
            .contains("Unrecognized sort metric")
    );
    node.ok("CONFIG SET cluster-slot-stats-enabled net");
    node.ok("SET a b");
    assert_eq!(
        node.call("CLUSTER SLOT-STATS SLOTSRANGE 15495 15495"),
        "[[:15495, [\"key-count\", :1, \"network-bytes-in\", :27, \"network-bytes-out\", :5]]]"
    );
    assert_eq!(
        node.call("TRIMSLOTS RANGES 1 3300 3300"),
        "(error) ERR the slot 3300 is served by this node"
    );
    node.ok("CLUSTER DELSLOTS 3300");
    node.ok("TRIMSLOTS RANGES 1 3300 3300");
    assert_eq!(node.call("DBSIZE"), ":1");
    node.ok("CLUSTER FLUSHSLOT 15495");
    assert_eq!(node.call("DBSIZE"), ":0");
}

#[test]
fn the_keys_of_a_slot_stay_right_through_eviction_a_snapshot_and_a_restart() {
    let [mut node] = cluster(
        1,
        &["--maxmemory", "1mb", "--maxmemory-policy", "allkeys-lru"],
    );
    let mut client = node.connect();
    let listings = |client: &mut keylatch::testing::process::Connection| {
        ["KEYS *", "CLUSTER GETKEYSINSLOT 3300 100000"].map(|line| {
            client.send(line);
            let mut keys = client.receive();
            keys.sort(1);
            keys
        })
    };
    for round in 0..8 {
        let script =
            "for i = 1, 500 do redis.call('set', '{b}' .. ARGV[1] .. i, string.rep('x', 300)) end";
        client.call("BGSAVE");
        wait_until("there is room", || {
            client
                .request(&["EVAL", script, "0", &format!("{round}:")])
                .to_string()
                == "(nil)"
        });
    }
    assert_ne!(client.info("evicted_keys"), "0");
    assert_eq!(client.call("CONFIG SET maxmemory 0"), "OK");
    wait_until("it has saved", || client.call("SAVE") == "OK");
    let [all, in_slot] = listings(&mut client);
    assert!(all == in_slot);
    node.restart(&[]);
    assert!(listings(&mut node.connect()) == [all, in_slot]);
}
