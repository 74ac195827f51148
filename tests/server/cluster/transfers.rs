//! `MIGRATE` outside a cluster: a slow target, and locks.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use keylatch::testing::process::{Connection, Server, wait_until};

/// A target that answers only when the test does.
struct Target(TcpListener);

impl Target {
    fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    /// Has `client` migrate a key, and returns the connection on which that is now awaited.
    fn take(&self, client: &mut Connection, key: &str) -> (Connection<TcpStream>, String) {
        client.send(&format!(
            "MIGRATE 127.0.0.1 {} {key} 0 60000",
            self.0.local_addr().unwrap().port()
        ));
        let mut line = Connection::over(self.0.accept().unwrap().0);
        assert_eq!(line.receive().to_string(), "[\"SELECT\", \"0\"]");
        line.stream.write_all(b"+OK\r\n").unwrap();
        let request = line.receive().to_string();
        (line, request)
    }
}

fn wait_for_blocked(client: &mut Connection, count: usize) {
    wait_until("clients are blocked", || {
        client.info("blocked_clients") == count.to_string()
    });
}

#[test]
fn a_slow_target_holds_up_only_those_who_touch_its_keys() {
    for (answer, outcome, counts) in [
        ("+OK", "OK", [":1", "[:2]"]),
        (
            "-OOM",
            "(error) ERR Target instance replied with error: OOM",
            [":6", "[:7]"],
        ),
    ] {
        let (server, target) = (Server::keylatch(&[]), Target::new());
        let [mut mover, mut writer, mut batcher, mut other] = [(); 4].map(|()| server.connect());
        mover.call("SET k 5");
        let (mut line, _) = target.take(&mut mover, "k");
        writer.send("INCR k");
        wait_for_blocked(&mut other, 2);
        ["MULTI", "INCR k", "EXEC"]
            .iter()
            .for_each(|line| batcher.send(line));
        wait_for_blocked(&mut other, 3);
        assert!(
            other
                .call("EVAL \"return redis.call('del', 'k')\" 0")
                .contains("TRYAGAIN")
        );
        assert_eq!(other.call("SET brief 1 PX 1"), "OK");
        wait_until("keys still expire", || other.call("DBSIZE") == ":1");
        line.stream
            .write_all(format!("{answer}\r\n").as_bytes())
            .unwrap();
        assert_eq!(mover.receive().to_string(), outcome);
        let replies = [
            writer.receive(),
            [(); 3].map(|()| batcher.receive())[2].clone(),
        ];
        assert_eq!(replies.map(|reply| reply.to_string()), counts);
    }
}

#[test]
fn a_lock_whose_lease_ends_on_its_way_is_handed_over_only_if_it_stays() {
    for (answer, reply) in [("+OK", "(error) REDIRECT 127.0.0.1:"), ("-OOM", ":")] {
        let (server, target) = (Server::keylatch(&["--test-clock", "yes"]), Target::new());
        let [mut mover, mut waiter, mut other] = [(); 3].map(|()| server.connect());
        mover.call("LOCK.ACQUIRE job alice 600000");
        waiter.send("LOCK.ACQUIRE job bob 600000 WAIT 0");
        wait_for_blocked(&mut other, 1);
        let (mut line, request) = target.take(&mut mover, "job");
        assert!(request.starts_with("[\"LOCK.RESTORE\", \"job\", \"alice\""));
        other.call("CLOCK.ADVANCE 600001");
        assert_eq!(other.info("lock_waiters"), "1");
        line.stream
            .write_all(format!("{answer}\r\n").as_bytes())
            .unwrap();
        assert!(waiter.receive().to_string().starts_with(reply));
    }
}

#[test]
fn a_lock_goes_as_a_string_to_a_server_that_has_no_locks() {
    let (server, target) = (
        Server::keylatch(&[]),
        Server::keylatch(&["--rename-command", "LOCK.RESTORE", ""]),
    );
    let mut client = server.connect();
    client.call("LOCK.ACQUIRE job alice 600000");
    client.call("SET k v");
    assert_eq!(
        client.call(&format!(
            "MIGRATE 127.0.0.1 {} \"\" 0 60000 KEYS job k job",
            target.port
        )),
        "OK"
    );
    assert_eq!(target.connect().call("MGET job k"), "[\"alice\", \"v\"]");
}

#[test]
fn a_lock_moves_with_its_token_and_the_target_goes_on_from_there_even_after_a_crash() {
    const LOGGING: &[&str] = &["--appendonly", "yes"];
    // The later start has the higher tokens.
    let (target, source) = (Server::keylatch(LOGGING), Server::keylatch(LOGGING));
    let [mut holder, mut waiter, mut client] = [(); 3].map(|()| source.connect());
    let token = holder.call("LOCK.ACQUIRE job alice 600000 EPHEMERAL");
    waiter.send("LOCK.ACQUIRE job bob 600000 WAIT 0");
    wait_for_blocked(&mut client, 1);
    assert_eq!(
        client.call(&format!("MIGRATE 127.0.0.1 {} job 0 60000", target.port)),
        "OK"
    );
    assert_eq!(
        waiter.receive().to_string(),
        format!("(error) REDIRECT 127.0.0.1:{}", target.port)
    );
    drop(holder);

    let mut client = target.connect();
    assert_eq!(client.call("LOCK.ACQUIRE job alice 600000"), token);
    assert!(client.call("LOCK.ACQUIRE other bob 1000") > token);
    assert!(
        client
            .call("LOCK.RESTORE job bob 0 1 0")
            .contains("BUSYKEY")
    );
    assert!(
        client
            .call("LOCK.RESTORE k bob 0 9007199254740991 0")
            .contains("no server can have granted")
    );
    let program = keylatch::testing::process::keylatch_path();
    assert_eq!(
        target
            .succeed(program, LOGGING)
            .connect()
            .call("LOCK.ACQUIRE job alice 600000"),
        token
    );
    assert_eq!(
        source
            .succeed(program, LOGGING)
            .connect()
            .call("EXISTS job"),
        ":0"
    );
}
