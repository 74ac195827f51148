//! Life under `maxmemory`: the hit rate, and how near the process stays to the limit.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use crate::bench::{Bench, Program};
use crate::latency::longest_pause;
use crate::load::Numbers;
use crate::speed::{KEYS, fill};
use keylatch::testing::process::Server;

const LIMIT: usize = 200 << 20;
const BATCH: usize = 200;

pub fn report(bench: &Bench) {
    bench.print_header("under a memory limit", &[]);
    for order in ["lru", "lfu"] {
        bench.print_rows(
            [&format!("hit rate on a Zipf trace, allkeys-{order}, %")],
            |program| [hit_rate(&start(program, LIMIT / 8, order))],
        );
    }
    bench.print_rows(
        ["peak memory to the limit, 10 times it written in mixed sizes"],
        |program| {
            let server = start(program, LIMIT, "lru");
            write(&server, 10 * LIMIT, |rng| {
                (16.0 * 512f64.powf(rng.f64())) as usize
            });
            [server.memory("VmHWM") as f64 / LIMIT as f64]
        },
    );
    for order in ["lru", "random"] {
        bench.print_rows(
            [&format!(
                "peak memory to the limit as sizes shift, allkeys-{order}"
            )],
            |program| {
                let server = start(program, LIMIT, order);
                for (size, total) in [(40, LIMIT), (2000, 2 * LIMIT), (200, 2 * LIMIT)] {
                    write(&server, total, |_| size);
                }
                [server.memory("VmHWM") as f64 / LIMIT as f64]
            },
        );
    }
    bench.print_rows(
        ["longest pause as the limit is cut to a tenth, ms"],
        |program| {
            let server = start(program, 0, "lru");
            fill(&server, "SET key:# $value", 3 * KEYS);
            thread::scope(|scope| {
                scope.spawn(|| {
                    thread::sleep(Duration::from_millis(100));
                    server.connect().call("CONFIG SET maxmemory 20mb")
                });
                [longest_pause(
                    &server,
                    "GET key:#",
                    Numbers::Random(KEYS, Duration::from_secs(3)),
                )]
            })
        },
    );
    bench.print_rows(
        ["memory kept 5 s after deleting 9 in 10 keys at random, %"],
        |program| {
            let server = program.start(&[]);
            fill(&server, "SET key:# $value", 3 * KEYS);
            let (before, mut client, mut rng) = (
                server.memory("VmRSS"),
                Pipe::to(&server),
                fastrand::Rng::with_seed(1),
            );
            let doomed: Vec<u64> = (0..3 * KEYS).filter(|_| rng.u8(..10) > 0).collect();
            doomed
                .chunks(BATCH)
                .for_each(|keys| _ = client.exchange("DEL", keys.iter().map(|&key| (key, None))));
            thread::sleep(Duration::from_secs(5));
            [100.0 * server.memory("VmRSS") as f64 / before as f64]
        },
    );
}

fn start(program: &Program, limit: usize, order: &str) -> Server {
    program.start(&[
        "--maxmemory",
        &limit.to_string(),
        "--maxmemory-policy",
        &format!("allkeys-{order}"),
    ])
}

/// One connection that sends a batch of requests at a time.
struct Pipe {
    stream: BufReader<TcpStream>,
    /// A peer may refuse a write while it evicts. From keylatch that would be a fault.
    may_refuse: bool,
}

impl Pipe {
    fn to(server: &Server) -> Self {
        let mut client = server.connect();
        Self {
            may_refuse: !client.call("INFO server").contains("keylatch_version"),
            stream: BufReader::new(client.stream),
        }
    }

    /// Takes each key's number and the length of its value. Returns the keys whose reply was null.
    fn exchange(
        &mut self,
        command: &str,
        requests: impl Iterator<Item = (u64, Option<usize>)>,
    ) -> Vec<u64> {
        let (mut bytes, mut keys, mut line) = (Vec::new(), Vec::new(), Vec::new());
        for (key, len) in requests {
            keys.push(key);
            let words = 2 + usize::from(len.is_some());
            write!(
                bytes,
                "*{words}\r\n$3\r\n{command}\r\n$16\r\nkey:{key:012}\r\n"
            )
            .unwrap();
            if let Some(len) = len {
                write!(bytes, "${len}\r\n").unwrap();
                bytes.resize(bytes.len() + len, b'v');
                bytes.extend(b"\r\n");
            }
        }
        self.stream.get_mut().write_all(&bytes).unwrap();
        keys.retain(|_| {
            line.clear();
            self.stream.read_until(b'\n', &mut line).unwrap();
            assert!(
                line[0] != b'-' || (self.may_refuse && line.starts_with(b"-OOM")),
                "the server answered {}",
                line.escape_ascii()
            );
            if line[0] == b'$' && line[1] != b'-' {
                self.stream.skip_until(b'\n').unwrap();
            }
            line.starts_with(b"$-")
        });
        keys
    }
}

/// A cache of 200-byte values for a million keys, in which a miss is followed by a write. The
/// `n`th key is asked for in proportion to `1/n`. The first third of the trace only warms it up.
fn hit_rate(server: &Server) -> f64 {
    const BATCHES: usize = 15_000;
    let (mut client, mut rng, mut misses) = (Pipe::to(server), fastrand::Rng::with_seed(1), 0);
    for batch in 0..BATCHES {
        let keys = (0..BATCH).map(|_| ((KEYS as f64).powf(rng.f64()) as u64, None));
        let missed = client.exchange("GET", keys);
        misses += if batch < BATCHES / 3 { 0 } else { missed.len() };
        client.exchange("SET", missed.into_iter().map(|key| (key, Some(200))));
    }
    100.0 - 100.0 * misses as f64 / (BATCH * BATCHES * 2 / 3) as f64
}

/// Writes `total` bytes of values to keys picked at random from 5 million, and reads as many.
fn write(server: &Server, total: usize, size: impl Fn(&mut fastrand::Rng) -> usize) {
    let (mut client, mut rng, mut written) = (Pipe::to(server), fastrand::Rng::new(), 0);
    while written < total {
        let batch = (0..BATCH).map(|_| (rng.u64(..5 * KEYS), Some(size(&mut rng))));
        client.exchange("SET", batch.inspect(|(_, len)| written += len.unwrap()));
        client.exchange("GET", (0..BATCH).map(|_| (rng.u64(..5 * KEYS), None)));
    }
}
