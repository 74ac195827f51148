//! The library's own server, with the `redis` crate as its client.

use std::net::TcpStream;
use std::time::Duration;

use keylatch::Server;
use redis::TypedCommands;

use keylatch::testing::process::Connection;

fn connect(server: &Server) -> redis::Connection {
    redis::Client::open(server.url())
        .unwrap()
        .get_connection()
        .unwrap()
}

#[test]
fn a_hundred_run_side_by_side_each_with_its_own_data_and_clock() {
    let servers: Vec<Server> = (0..100).map(|_| Server::start().unwrap()).collect();
    for (index, server) in servers.iter().enumerate() {
        let set = redis::Script::new("return redis.call('set', 'k', ARGV[1], 'EX', 3600)");
        set.arg(index).invoke::<()>(&mut connect(server)).unwrap();
        server.advance_clock(Duration::from_secs(index as u64 % 2 * 3601));
    }
    for (index, server) in servers.iter().enumerate() {
        assert_eq!(
            connect(server).get("k").unwrap(),
            (index % 2 == 0).then(|| index.to_string())
        );
    }
}

#[test]
fn dropping_it_closes_its_connections() {
    let server = Server::start_with(["--requirepass", "secret"]).unwrap();
    let mut client = Connection::to(server.address()).unwrap();
    assert!(client.call("PING").contains("NOAUTH"));
    assert!(TcpStream::connect(server.address()).is_ok());
    drop(server);
    assert!(client.is_closed());
}

#[test]
fn a_bad_setting_or_a_taken_port_is_an_error() {
    let first = Server::start().unwrap();
    for (args, cause) in [
        (["--prot", "1"], "port"),
        (["--logfile", "log"], "whole process"),
        (
            ["--port", &first.address().port().to_string()],
            "already in use",
        ),
    ] {
        let error = Server::start_with(args).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn the_redis_crate_runs_transactions_collections_and_pubsub() {
    let server = Server::start().unwrap();
    for protocol in ["resp2", "resp3"] {
        let client = redis::Client::open(format!("{}/?protocol={protocol}", server.url())).unwrap();
        let (mut writer, mut listener) = (
            client.get_connection().unwrap(),
            client.get_connection().unwrap(),
        );
        writer.flushall().unwrap();
        let (total,): (i64,) = redis::transaction(&mut writer, &["n"], |connection, pipe| {
            pipe.incr("n", 2)
                .hset("h", "f", "v")
                .ignore()
                .zadd("z", "m", 1.5)
                .ignore()
                .query(connection)
        })
        .unwrap();
        assert_eq!((total, writer.zscore("z", "m").unwrap()), (2, Some(1.5)));
        assert_eq!(writer.hgetall("h").unwrap()["f"], "v");

        let mut subscriber = listener.as_pubsub();
        subscriber.subscribe("news").unwrap();
        assert_eq!(writer.publish("news", "hello").unwrap(), 1);
        assert_eq!(
            subscriber.get_message().unwrap().get_payload_bytes(),
            b"hello"
        );
    }
}

/// On arm64, the system's allocator gives addresses that LuaJIT cannot use.
#[test]
fn scripts_run_and_are_held_to_their_memory_limit() {
    let server = Server::start().unwrap();
    let mut client = connect(&server);
    let mut eval = |source| redis::Script::new(source).invoke::<i64>(&mut client);
    let refusal = eval("return #string.rep('x', 1100000000)").unwrap_err();
    assert!(
        refusal.to_string().contains("not enough memory"),
        "{refusal}"
    );
    assert_eq!(eval("return redis.call('incr', 'n')").unwrap(), 1);
}
