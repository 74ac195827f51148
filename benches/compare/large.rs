//! Pauses and memory while one very large value is saved, rewritten, sent to a replica and deleted.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::bench::{Bench, Program};
use crate::latency::millis;
use crate::speed::{KEYS, fill};
use keylatch::testing::process::{Server, wait_until};

/// What it is, a command that adds element `#`, how many there are, and what is sent after those.
const VALUES: &[(&str, &str, u64, &[&str])] = &[
    ("hash", "HSET big f# v#", 3 * KEYS, &[]),
    ("set", "SADD big m#", 3 * KEYS, &[]),
    ("sorted set", "ZADD big 1# m#", 3 * KEYS, &[]),
    ("list", "RPUSH big e#", 3 * KEYS, &[]),
    ("stream", "XADD big * f v#", 3 * KEYS, &[]),
    ("stream, all pending", "XADD big * f v#", 3 * KEYS, READ_ALL),
    (
        "stream, no RDB preamble",
        "XADD big * f v#",
        3 * KEYS,
        NO_PREAMBLE,
    ),
    ("string", "APPEND big $value", 3 * KEYS, &[]),
    ("table of locks", "LOCK.ACQUIRE lck:# me 3600000", KEYS, &[]),
];
const READ_ALL: &[&str] = &[
    "XGROUP CREATE big g 0",
    r#"EVAL "while redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'COUNT', 1000, 'STREAMS', KEYS[1], '>') do end" 1 big"#,
];
const NO_PREAMBLE: &[&str] = &["CONFIG SET aof-use-rdb-preamble no"];

pub fn report(bench: &Bench) {
    bench.print_header("one large value", &[]);
    for &(name, add, count, setup) in VALUES {
        let rows = [
            "longest pause of a save, ms",
            "of a rewrite, ms",
            "of a full sync, ms",
            "of its deletion, ms",
            "peak memory of the save, to that before",
        ]
        .map(|row| format!("large {name}: {row}"));
        bench.print_rows(rows.each_ref().map(String::as_str), |program| {
            match program.is_keylatch() || !add.starts_with("LOCK.") {
                true => measure(program, add, count, setup),
                false => [f64::NAN; 5],
            }
        });
    }
}

fn measure(program: &Program, add: &str, count: u64, setup: &[&str]) -> [f64; 5] {
    let server = program.start(&["--repl-diskless-sync-delay", "0"]);
    fill(&server, add, count);
    let mut admin = server.connect();
    for line in setup {
        let reply = admin.call(line);
        assert!(!reply.starts_with("(error)"), "{reply}");
    }
    let write = |number: u64| {
        let number = format!("{:012}", number * 7919 % count);
        add.replace('#', &number).replace("$value", "v")
    };

    // This resets the process's record of its peak.
    fs::write(format!("/proc/{}/clear_refs", server.child.id()), "5").unwrap();
    let before = server.memory("VmRSS");
    let mut pause_of = |start: &str, field: &str| {
        slowest_reply(&server, write, || {
            admin.call(start);
            thread::sleep(Duration::from_millis(20));
            wait_until("the snapshot is written", || admin.info(field) == "0");
        })
    };
    let save = pause_of("BGSAVE", "rdb_bgsave_in_progress");
    // A forked child's copies of pages do not show in its parent's peak.
    let copied = match program.is_keylatch() {
        true => 0,
        false => (server.connect().info("rdb_last_cow_size").parse()).unwrap(),
    };
    let peak = server.memory("VmHWM") + copied;
    let rewrite = pause_of("BGREWRITEAOF", "aof_rewrite_in_progress");
    let sync = slowest_reply(&server, write, || receive_snapshot(&server));
    let deletion = slowest_reply(
        &server,
        |_| "GET other".into(),
        || {
            admin.call(if count == KEYS {
                "FLUSHALL ASYNC"
            } else {
                "UNLINK big"
            });
            thread::sleep(Duration::from_millis(500));
        },
    );
    [save, rewrite, sync, deletion, peak as f64 / before as f64]
}

/// Asks for a snapshot as a replica does, without taking the load's core to load or store it.
fn receive_snapshot(server: &Server) {
    let fetch = std::process::Command::new("redis-cli")
        .args(["-p", &server.port.to_string(), "--rdb", "-"])
        .stdout(std::process::Stdio::null())
        .output();
    assert!(fetch.is_ok_and(|output| output.status.success()));
}

/// In milliseconds, for a client that sends one command after another for as long as `work` takes.
fn slowest_reply(
    server: &Server,
    command: impl Fn(u64) -> String + Send,
    work: impl FnOnce(),
) -> f64 {
    let (mut client, is_done) = (server.connect(), &AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            let numbers = (0..).take_while(|_| !is_done.load(Ordering::Relaxed));
            let times = numbers.map(|number| {
                thread::sleep(Duration::from_micros(100));
                let (command, start) = (command(number), Instant::now());
                client.call(&command);
                start.elapsed()
            });
            times.max().unwrap_or_default()
        });
        thread::sleep(Duration::from_millis(20));
        work();
        is_done.store(true, Ordering::Relaxed);
        millis(writer.join().unwrap())
    })
}
