//! Many clients of the `redis` crate, after the same key.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use redis::{Commands, Connection, Script};

use keylatch::testing::process::Server;

const WORKERS: usize = 50;
const UNLOCK: &str = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end";

fn connect(server: &Server, protocol: usize) -> Connection {
    redis::Client::open(format!(
        "redis://127.0.0.1:{}/?protocol=resp{protocol}",
        server.port
    ))
    .unwrap()
    .get_connection()
    .unwrap()
}

/// Runs `work` on each of the workers at once, half of them in RESP3.
pub fn contend(server: &Server, work: impl Fn(usize, &mut Connection) + Sync) {
    thread::scope(|scope| {
        for worker in 0..WORKERS {
            let (mut connection, work) = (connect(server, 2 + worker % 2), &work);
            scope.spawn(move || work(worker, &mut connection));
        }
    });
}

/// Adds 1 in a way that loses updates unless a lock is held.
pub fn critical_section(holders: &AtomicUsize, connection: &mut Connection) {
    assert_eq!(holders.fetch_add(1, SeqCst), 0, "two clients hold the lock");
    let total: Option<usize> = connection.get("total").unwrap();
    let () = connection.set("total", total.unwrap_or(0) + 1).unwrap();
    holders.fetch_sub(1, SeqCst);
}

#[test]
fn holders_of_one_lock_never_overlap() {
    let (server, holders) = (Server::keylatch(&[]), AtomicUsize::new(0));
    contend(&server, |worker, connection| {
        for _ in 0..20 {
            while !redis::cmd("SET")
                .arg(("lock", worker, "NX", "EX", 30))
                .query::<bool>(connection)
                .unwrap()
            {
                thread::yield_now();
            }
            critical_section(&holders, connection);
            assert_eq!(
                Script::new(UNLOCK)
                    .key("lock")
                    .arg(worker)
                    .invoke::<i32>(connection)
                    .unwrap(),
                1
            );
        }
    });
    assert_eq!(
        server.connect().call("GET total"),
        format!("\"{}\"", WORKERS * 20)
    );
}

#[test]
fn a_counter_loses_no_update_and_repeats_no_value() {
    let (server, seen) = (Server::keylatch(&[]), std::sync::Mutex::new(Vec::new()));
    contend(&server, |_, connection| {
        let values: Vec<usize> = (0..200).map(|_| connection.incr("n", 1).unwrap()).collect();
        seen.lock().unwrap().extend(values);
    });
    let mut seen = seen.into_inner().unwrap();
    seen.sort_unstable();
    assert!(seen.into_iter().eq(1..=WORKERS * 200));
}

#[test]
fn optimistic_transactions_lose_no_update() {
    let server = Server::keylatch(&[]);
    contend(&server, |_, connection| {
        for _ in 0..5 {
            let () = redis::transaction(connection, &["n"], |connection, pipe| {
                let n: Option<usize> = connection.get("n")?;
                pipe.set("n", n.unwrap_or(0) + 1).ignore().query(connection)
            })
            .unwrap();
        }
    });
    assert_eq!(
        server.connect().call("GET n"),
        format!("\"{}\"", WORKERS * 5)
    );
}
