//! Pauses, the punctuality of expiry, and waiting for a lock.

use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use crate::bench::{Bench, Program, median};
use crate::footprint::{COLLECTIONS, growth};
use crate::load::{Load, Numbers};
use crate::speed::{KEYS, STRINGS, UNLOCK, fill};
use keylatch::testing::contents::items;
use keylatch::testing::process::{Connection, Server, free_port};

pub fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

pub fn report(bench: &Bench) {
    bench.print_header("pauses and waits", &[]);
    bench.print_rows(
        ["longest pause growing to 10 million keys, ms"],
        |program| {
            [longest_pause(
                &program.start(&[]),
                STRINGS,
                Numbers::Each(10 * KEYS),
            )]
        },
    );
    for (name, command) in COLLECTIONS {
        bench.print_rows(
            [
                &format!("longest pause growing a {name} to 5 million, ms"),
                &format!("longest pause at DEL of that {name}, ms"),
            ],
            |program| {
                let server = program.start(&[]);
                let growing = longest_pause(
                    &server,
                    &command.replace("$key", "big"),
                    Numbers::Each(5 * KEYS),
                );
                [
                    growing,
                    longest_pause(
                        &server,
                        "DEL big",
                        Numbers::Random(1, Duration::from_secs(1)),
                    ),
                ]
            },
        );
    }
    bench.print_rows(
        ["latest of 1,000 expiries among a million long TTLs, ms"],
        |program| [lateness(&program.start(&[]))],
    );
    bench.print_rows(
        [
            "longest pause as a million keys expire at once, ms",
            "growth as a million more take their place, %",
        ],
        |program| mass_expiry(&program.start(&[])),
    );
    bench.print_rows(
        [
            "longest wait of 50 workers for a lock held 1 ms, ms",
            "requests for each grant of that lock",
        ],
        contend,
    );
    bench.print_rows(["from start to the first PONG, ms"], |program| {
        [median((0..15).map(|_| start_up(program)).collect())]
    });
}

/// The longest round trip of a light load, which any pause of the server shows up in.
pub fn longest_pause(server: &Server, command: &str, numbers: Numbers) -> f64 {
    millis(
        Load {
            commands: &[command.into()],
            numbers,
            connections: 2,
            pipeline: 64,
        }
        .run(server)
        .slowest,
    )
}

fn unix_millis() -> f64 {
    millis(SystemTime::UNIX_EPOCH.elapsed().unwrap())
}

/// By the `expired` notifications. It gives up after five seconds.
fn lateness(server: &Server) -> f64 {
    fill(server, "SET key:# $value EX 3600", KEYS);
    let (mut client, mut listener, start) = (
        server.connect(),
        server.connect(),
        unix_millis() as u64 + 1000,
    );
    client.call("CONFIG SET notify-keyspace-events Ex");
    listener.call("SUBSCRIBE __keyevent@0__:expired");
    listener
        .stream
        .set_read_timeout(Some(Duration::from_secs(5)))
        .unwrap();
    (start..start + 1000)
        .for_each(|deadline| _ = client.call(&format!("SET {deadline} v PXAT {deadline}")));
    let mut latest = 0f64;
    for _ in 0..1000 {
        let Some(message) = listener
            .try_receive()
            .ok()
            .flatten()
            .filter(|_| latest < 5000.0)
        else {
            return f64::INFINITY;
        };
        latest = latest.max(unix_millis() - items(message)[2].text().parse::<f64>().unwrap());
    }
    latest
}

fn mass_expiry(server: &Server) -> [f64; 2] {
    let deadline = unix_millis() + 8000.0;
    let first = growth(server, || {
        fill(
            server,
            &format!("SET key:# $value PXAT {deadline:.0}"),
            KEYS,
        )
    });
    thread::sleep(Duration::from_millis(
        (deadline - unix_millis() - 200.0) as u64,
    ));
    let pause = longest_pause(server, "PING", Numbers::Random(1, Duration::from_secs(3)));
    let mut client = server.connect();
    keylatch::testing::process::wait_until("they have expired", || client.call("DBSIZE") == ":0");
    let before = server.memory("VmHWM");
    fill(server, "SET new:# $value EX 3600", KEYS);
    [
        pause,
        100.0 * server.memory("VmHWM").saturating_sub(before) as f64 / first,
    ]
}

/// keylatch's workers wait in line. The peers' try `SET NX` every 10 ms.
fn contend(program: &Program) -> [f64; 2] {
    let (server, end) = (program.start(&[]), Instant::now() + Duration::from_secs(5));
    let work = |worker: usize| {
        let (mut client, mut longest, mut requests, mut grants) =
            (server.connect(), Duration::ZERO, 0, 0);
        while Instant::now() < end {
            let (owner, start) = (format!("{worker}.{grants}"), Instant::now());
            let (acquire, release) = match program.is_keylatch() {
                true => (
                    format!("LOCK.ACQUIRE job {owner} 30000 WAIT 0"),
                    format!("LOCK.RELEASE job {owner}"),
                ),
                false => (
                    format!("SET job {owner} NX EX 30"),
                    format!("EVAL \"{UNLOCK}\" 1 job {owner}"),
                ),
            };
            while client.call(&acquire) == "(nil)" {
                requests += 1;
                thread::sleep(Duration::from_millis(10));
            }
            (longest, requests, grants) = (longest.max(start.elapsed()), requests + 2, grants + 1);
            thread::sleep(Duration::from_millis(1));
            assert_eq!(client.call(&release), ":1");
        }
        (longest, requests, grants)
    };
    let results: Vec<(Duration, u32, u32)> = thread::scope(|scope| {
        let workers: Vec<_> = (0..50)
            .map(|worker| scope.spawn(move || work(worker)))
            .collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap())
            .collect()
    });
    let (longest, requests, grants) = results
        .into_iter()
        .reduce(|a, b| (a.0.max(b.0), a.1 + b.1, a.2 + b.2))
        .unwrap();
    [millis(longest), f64::from(requests) / f64::from(grants)]
}

fn start_up(program: &Program) -> f64 {
    let (port, folder, start) = (
        free_port(),
        tempfile::TempDir::new().unwrap(),
        Instant::now(),
    );
    let mut command = program.pinned();
    let mut child = command
        .args(["--port", &port.to_string(), "--bind", "127.0.0.1"])
        .current_dir(&folder)
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    while !Connection::to(("127.0.0.1", port)).is_ok_and(|mut client| client.call("PING") == "PONG")
    {
        assert!(
            child.try_wait().unwrap().is_none(),
            "the server did not start"
        );
        thread::sleep(Duration::from_micros(100));
    }
    let elapsed = start.elapsed();
    child.kill().and_then(|()| child.wait()).unwrap();
    millis(elapsed)
}
