//! The server's processor time for each command of the table. The rows are in `commands.txt`.
//!
//! The servers share this program's core. So none is running while its clock is read, and none pays
//! for waking another core.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use memchr::memmem;

use crate::bench::{Bench, Program, cpu_time, median, print_row};
use crate::chart;
use keylatch::testing::process::Server;
use keylatch::testing::rows::{self, Row, Section};
use keylatch::testing::wire::{self, Frame};

/// Stands in a request for a number of as many digits.
const SLOT: &str = "#####";
/// Is echoed after each batch, so that the replies need not be parsed to find their end.
const END: &str = "end of the batch";
/// A prime, by which numbers step so that neighbouring requests have distant keys.
const STRIDE: usize = 7919;

/// A server, and the one connection to it.
struct Contender {
    server: Server,
    stream: TcpStream,
    input: Vec<u8>,
    /// What `$name` stands for.
    words: HashMap<Vec<u8>, Vec<u8>>,
    is_keylatch: bool,
}

/// Some commands, so many times over, and then the echo.
struct Batch {
    bytes: Vec<u8>,
    unit_len: usize,
    commands: usize,
    slots: Vec<usize>,
}

impl Batch {
    /// Gives each unit the next of the section's numbers.
    fn number(&mut self, first: usize, section: &Section) {
        for unit in 0..section.pipeline {
            let mut number = (first + unit) * STRIDE % section.numbers;
            let mut digits = [0; SLOT.len()];
            for digit in digits.iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
            for slot in &self.slots {
                self.bytes[unit * self.unit_len + slot..][..SLOT.len()].copy_from_slice(&digits);
            }
        }
    }
}

impl Contender {
    fn start(program: &Program) -> Self {
        let server = Server::start(|| Command::new(&program.path), &[]);
        Self {
            stream: server.connect().stream,
            server,
            input: vec![0; 64 << 20],
            words: HashMap::new(),
            is_keylatch: program.is_keylatch(),
        }
    }

    fn batch(&mut self, text: &str, units: usize) -> Batch {
        let mut commands = rows::expand(&text.replace('#', SLOT));
        for word in commands.iter_mut().flatten() {
            if let Some(name) = word.strip_prefix(b"$") {
                *word = (self.words.entry(name.into()))
                    .or_insert_with(|| letters(name))
                    .clone();
            }
        }
        let unit: Vec<_> = commands.iter().map(|words| wire::encode(words)).collect();
        let unit = unit.concat();
        Batch {
            bytes: [unit.repeat(units), wire::encode(&["ECHO", END])].concat(),
            unit_len: unit.len(),
            commands: commands.len() * units,
            slots: memmem::find_iter(&unit, SLOT).collect(),
        }
    }

    /// The replies, or `None` if one is an error, as that of a peer that lacks the command.
    fn send(&mut self, batch: &Batch) -> Option<&[u8]> {
        self.stream.write_all(&batch.bytes).unwrap();
        let (mut len, end) = (0, format!("{END}\r\n"));
        while !self.input[..len].ends_with(end.as_bytes()) {
            match self.stream.read(&mut self.input[len..]) {
                Ok(read @ 1..) => len += read,
                other => panic!("the connection failed: {other:?}"),
            }
        }
        let replies = &self.input[..len];
        let lines = memmem::find_iter(replies, b"\r\n-").map(|at| at + 2);
        let is_error = |line: &&[u8]| matches!(line, [b'-', b'A'..=b'Z', b'A'..=b'Z', ..]);
        let Some(error) = lines.chain([0]).map(|at| &replies[at..]).find(is_error) else {
            return Some(replies);
        };
        let error = error[..error.len().min(200)].escape_ascii();
        assert!(!self.is_keylatch, "keylatch answered {error}");
        None
    }

    fn set_up(&mut self, section: &Section) {
        let flush = self.batch("FLUSHALL SYNC ; FUNCTION FLUSH SYNC", 1);
        self.send(&flush);
        for setup in &section.setup {
            if setup.commands.contains('#') {
                let mut batch = self.batch(setup.commands, section.pipeline);
                for first in (0..section.numbers).step_by(section.pipeline) {
                    batch.number(first, section);
                    self.send(&batch);
                }
                continue;
            }
            let batch = self.batch(setup.commands, 1);
            let replies = self.send(&batch).map(<[u8]>::to_vec);
            if let Some(name) = setup.name {
                let Some(Frame::Scalar(_, word)) = Frame::take(&mut replies.unwrap()) else {
                    panic!("{name} is not a string");
                };
                self.words.insert(name.into(), word);
            }
        }
    }
}

/// So many letters, which are the same on every server.
fn letters(len: &[u8]) -> Vec<u8> {
    let len = String::from_utf8_lossy(len).parse().expect("a known word");
    let mut rng = fastrand::Rng::with_seed(len);
    (0..len).map(|_| rng.u8(b'a'..=b'z')).collect()
}

/// One row on one server.
struct Trial<'a> {
    contender: &'a mut Contender,
    preparation: Batch,
    batch: Batch,
    units_sent: usize,
}

impl Trial<'_> {
    /// Microseconds for each request, over at least one batch.
    fn round(&mut self, section: &Section, duration: Duration) -> Option<f64> {
        let (start, mut spent, mut requests) = (Instant::now(), Duration::ZERO, 0);
        while requests == 0 || start.elapsed() < duration {
            if self.preparation.commands > 0 {
                self.preparation.number(self.units_sent, section);
                self.contender.send(&self.preparation)?;
            }
            self.batch.number(self.units_sent, section);
            let before = cpu_time(&self.contender.server);
            self.contender.send(&self.batch)?;
            spent += cpu_time(&self.contender.server) - before;
            requests += self.batch.commands;
            self.units_sent += section.pipeline;
        }
        Some(spent.as_secs_f64() * 1e6 / requests as f64)
    }
}

/// Rounds alternate between the servers, so that the machine's moods hit them alike.
fn measure(
    bench: &Bench,
    contenders: &mut [Contender],
    section: &Section,
    row: &Row,
) -> Vec<Option<f64>> {
    let mut trials: Vec<_> = (contenders.iter_mut())
        .map(|contender| {
            let mut trial = Trial {
                preparation: contender.batch(row.preparation, section.pipeline),
                batch: contender.batch(row.commands, section.pipeline),
                contender,
                units_sent: 0,
            };
            let has_command = trial.round(section, Duration::ZERO).is_some();
            has_command.then_some((trial, Vec::new()))
        })
        .collect();
    for _ in 0..bench.rounds {
        for (trial, times) in trials.iter_mut().flatten() {
            let time = trial.round(section, bench.duration / 50);
            times.push(time.unwrap_or_else(|| panic!("a peer failed in {}", row.name)));
        }
    }
    let medians = trials.into_iter().map(|trial| Some(median(trial?.1)));
    medians.collect()
}

pub fn report(bench: &Bench, chart: Option<&PathBuf>) {
    bench.print_header("CPU µs a request", &["to the cheaper peer"]);
    let mut contenders: Vec<_> = bench.programs.iter().map(Contender::start).collect();
    let mut ratios = Vec::new();
    for mut section in rows::sections() {
        section.rows.retain(|row| bench.wants(&row.name));
        if !section.rows.is_empty() {
            contenders.iter_mut().for_each(|it| it.set_up(&section));
        }
        for row in &section.rows {
            let times = measure(bench, &mut contenders, &section, row);
            let peers = times.iter().zip(&contenders).filter(|it| !it.1.is_keylatch);
            let cheapest = peers.filter_map(|(time, _)| *time).reduce(f64::min);
            let ratio = cheapest.zip(times[0]).map(|(peer, ours)| peer / ours);
            let cells = times.iter().map(|time| time.map(|it| format!("{it:.2}")));
            let cells = cells.chain([ratio.map(|it| format!("{it:.2}×"))]);
            print_row(&row.name, cells.map(Option::unwrap_or_default));
            ratios.extend(ratio.map(|ratio| (row.name.clone(), ratio)));
        }
    }
    if ratios.is_empty() {
        return;
    }
    ratios.sort_by(|a, b| a.1.total_cmp(&b.1));
    let logs = ratios.iter().map(|(_, ratio)| ratio.ln());
    let mean = (logs.sum::<f64>() / ratios.len() as f64).exp();
    let losing = &ratios[..ratios.partition_point(|(_, ratio)| *ratio < 1.0)];
    println!(
        "\nThe geometric mean of {} rows is {mean:.2}×, and {} are below 1×.\n",
        ratios.len(),
        losing.len()
    );
    for (name, ratio) in losing {
        println!("- {name}: {ratio:.2}×");
    }
    if let Some(path) = chart {
        let peers = bench.programs.iter().filter(|it| !it.is_keylatch());
        let peers: Vec<_> = peers.map(|it| it.name.as_str()).collect();
        let ratios: Vec<_> = ratios.iter().map(|&(_, ratio)| ratio).collect();
        std::fs::write(path, chart::draw(&ratios, mean, &peers.join(" and "))).unwrap();
    }
}
