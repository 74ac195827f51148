//! Promotions and planned stops, and what they do to locks and writes.

use std::net::TcpListener;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::replication::{follow, pair, token, wait_for_sync};
use keylatch::testing::process::{Server, wait_until};

#[test]
fn after_a_promotion_tokens_pass_lost_grants_and_the_old_primary_wakes_its_waiters() {
    let (old, new) = pair(&["--lock-replica-timeout", "60000"], &[]);
    let [mut client, mut waiter, mut promoted] = [old.connect(), old.connect(), new.connect()];
    let held = token(&mut client, "LOCK.ACQUIRE job alice 600000 REPLICAS 1");
    promoted.call("REPLICAOF NO ONE");
    assert!(
        promoted
            .call("LOCK.INFO job")
            .contains(&format!("\"alice\", \"token\", :{held}"))
    );
    let lost = token(&mut client, "LOCK.ACQUIRE lost bob 600000");
    assert!(token(&mut promoted, "LOCK.ACQUIRE lost carol 600000") > lost);

    waiter.send("LOCK.ACQUIRE job dave 600000 WAIT 0");
    wait_until("dave waits", || client.info("lock_waiters") == "1");
    follow(&old, new.port);
    assert!(waiter.receive().text().starts_with("UNBLOCKED"));
    wait_for_sync(&new, &old);
    assert_eq!(client.call("GET lost"), "\"carol\"");
}

#[test]
fn a_demotion_closes_every_waiter_and_leaves_its_ephemeral_lock_held() {
    let server = Server::keylatch(&[]);
    let mut client = server.connect();
    client.call("LOCK.ACQUIRE job alice 600000");
    let waits = [
        "LOCK.ACQUIRE job bob 600000 WAIT 0",
        "BLPOP list 0",
        "XREAD BLOCK 0 STREAMS stream $",
        "WAIT 1 0",
    ];
    let waiters = waits.map(|wait| {
        let mut waiter = server.connect();
        let own = waiter.call("CLIENT ID");
        token(
            &mut waiter,
            &format!("LOCK.ACQUIRE {own} me 600000 EPHEMERAL"),
        );
        waiter.send(wait);
        (waiter, own)
    });
    wait_until("all wait", || client.info("blocked_clients") == "4");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    follow(&server, silent.local_addr().unwrap().port());
    for (mut waiter, own) in waiters {
        assert!(waiter.receive().text().starts_with("UNBLOCKED") && waiter.is_closed());
        assert_eq!(client.call(&format!("GET {own}")), "\"me\"");
    }
}

#[test]
fn a_grant_that_too_few_replicas_have_is_given_back_to_the_next_waiter() {
    let (primary, _replica) = pair(&["--lock-replica-timeout", "50"], &[]);
    let [mut holder, mut first, mut second] = [(); 3].map(|()| primary.connect());
    holder.call("LOCK.ACQUIRE job holder 600000");
    first.send("LOCK.ACQUIRE job first 600000 WAIT 0 REPLICAS 2");
    wait_until("one waits", || holder.info("lock_waiters") == "1");
    second.send("LOCK.ACQUIRE job second 600000 WAIT 0");
    wait_until("two wait", || holder.info("lock_waiters") == "2");
    holder.call("LOCK.RELEASE job holder");
    assert!(
        first
            .receive()
            .text()
            .ends_with("so the lock was given back")
    );
    assert!(second.receive().to_string().starts_with(':'));
    assert!(
        holder
            .call("EVAL \"return redis.pcall('lock.acquire', 'k', 'o', 5, 'replicas', 1)\" 0")
            .contains("has to wait")
    );
}

#[test]
fn failover_trades_places_without_a_snapshot() {
    let (old, new) = pair(&[], &[]);
    let mut client = old.connect();
    client.call("SET k v");
    wait_until("the replica is online", || {
        client.info("slave0").contains("state=online")
    });
    assert_eq!(
        client.call(&format!("FAILOVER TO 127.0.0.1 {}", new.port)),
        "OK"
    );
    assert!(client.call("SET k lost").contains("READONLY"));
    assert_eq!(new.connect().call("SET k w GET"), "\"v\"");
    wait_for_sync(&new, &old);
    assert_eq!(
        [
            client.call("GET k"),
            new.connect().info("sync_full"),
            new.connect().info("sync_partial_ok")
        ],
        ["\"w\"", "0", "1"]
    );
}

#[test]
fn tokens_grow_over_two_promotions_of_replicas_that_never_hear_of_each_other() {
    let (first, second) = pair(&["--lock-replica-timeout", "60000"], &[]);
    let third = Server::keylatch(&[]);
    follow(&third, first.port);
    wait_for_sync(&first, &third);
    let mut last = token(&mut first.connect(), "LOCK.ACQUIRE a me 1000 REPLICAS 2");
    drop(first);
    for server in [second, third] {
        let mut client = server.connect();
        client.call("REPLICAOF NO ONE");
        let next = token(&mut client, "LOCK.ACQUIRE b me 1000");
        assert!(next > last);
        last = next;
    }
}

#[test]
fn a_transaction_writes_nothing_after_it_has_made_the_server_a_replica() {
    let (primary, other) = (Server::keylatch(&[]), Server::keylatch(&[]));
    let mut client = primary.connect();
    for line in [
        "MULTI",
        &format!("REPLICAOF 127.0.0.1 {}", other.port),
        "SET k v",
    ] {
        client.call(line);
    }
    assert!(client.call("EXEC").starts_with("[OK, (error) READONLY"));
}

#[test]
fn a_promoted_replica_with_writes_of_its_own_sends_a_snapshot() {
    let (primary, writable) = pair(&[], &["--replica-read-only", "no"]);
    let other = Server::keylatch(&[]);
    follow(&other, primary.port);
    wait_for_sync(&primary, &other);
    writable.connect().call("SET own 1");
    writable.connect().call("REPLICAOF NO ONE");
    follow(&other, writable.port);
    wait_for_sync(&writable, &other);
    assert_eq!(other.connect().call("EXISTS own"), ":1");
}

#[test]
fn a_snapshot_brings_the_token_of_a_lease_that_looks_over_on_the_replica() {
    let (primary, replica) = (
        Server::keylatch(&[]),
        Server::keylatch(&["--test-clock", "yes"]),
    );
    let granted = token(&mut primary.connect(), "LOCK.ACQUIRE job me 100000");
    replica.connect().call("CLOCK.ADVANCE 200000");
    follow(&replica, primary.port);
    wait_for_sync(&primary, &replica);
    primary.connect().call("LOCK.EXTEND job me 900000");
    wait_for_sync(&primary, &replica);
    assert!(
        replica
            .connect()
            .call("LOCK.INFO job")
            .contains(&granted.to_string())
    );
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica_unless_it_is_called_off() {
    let (mut primary, replica) = pair(&["--shutdown-timeout", "600"], &[]);
    let [mut stopper, mut admin, mut writer] = [(); 3].map(|()| primary.connect());
    let signal =
        |server: &Server, signal| kill(Pid::from_raw(server.child.id() as i32), signal).unwrap();
    signal(&replica, Signal::SIGSTOP);
    stopper.request(&["SET", "big", &"v".repeat(20 << 20)]);
    stopper.send("SHUTDOWN");
    wait_until("it waits", || primary.log().contains("Waiting up to"));
    writer.send("INCR n");
    wait_until("the write is held", || admin.info("blocked_clients") == "1");
    assert_eq!(admin.call("SHUTDOWN ABORT"), "OK");
    assert_eq!(
        stopper.receive().text(),
        "ERR Errors trying to SHUTDOWN. Check logs."
    );
    assert_eq!(writer.receive().to_string(), ":1");

    signal(&primary, Signal::SIGTERM);
    signal(&replica, Signal::SIGCONT);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.connect().call("EXISTS big n"), ":2");
}

#[test]
fn a_shutdown_waits_no_longer_than_it_may() {
    for (timeout, line) in [("1", "SHUTDOWN"), ("600", "SHUTDOWN NOW")] {
        let (mut primary, replica) = pair(&["--shutdown-timeout", timeout], &[]);
        kill(Pid::from_raw(replica.child.id() as i32), Signal::SIGSTOP).unwrap();
        let mut client = primary.connect();
        client.call("SET k v");
        client.send(line);
        assert!(primary.wait_for_exit().success() && client.is_closed());
    }
}
