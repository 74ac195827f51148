//! A consensus group of three beside three nodes of etcd. The nodes and the load share both cores.

use std::io::{Read, Write};
use std::process::{Child, Command};
use std::thread;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::bench::{Bench, SETTLE, median, print_row};
use crate::etcd::{Etcd, Session};
use crate::latency::millis;
use crate::speed::UNLOCK;
use keylatch::testing::group::Group;
use keylatch::testing::process::{Connection, PATIENCE};
use keylatch::testing::wire;

const ROWS: [&str; 5] = [
    "lock cycles a second, 50 clients on the leader",
    "lock cycles a second, 50 clients on a follower",
    "a lock cycle of one client, ms",
    "from killing the leader to the next grant, ms",
    "from stopping it with SIGTERM to the next grant, ms",
];
const OWNER: &[u8] = b"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv";
/// A try that has had no answer for so long during an election is made again.
const RETRY: Duration = Duration::from_millis(50);

/// A client's way of taking and releasing a lock.
enum Speaker {
    /// With the SHA-1 of the script that releases.
    Redis(String),
    Etcd(Session),
}

struct Client {
    socket: TcpStream,
    speaker: Speaker,
    input: Vec<u8>,
    key: String,
    holds: bool,
}

impl Client {
    fn send(&mut self) {
        if !self.holds {
            self.key = format!("lck:{:012}", fastrand::u64(..1_000_000_000_000));
        }
        let key = self.key.as_bytes();
        let request = match (&mut self.speaker, self.holds) {
            (Speaker::Redis(_), false) => wire::encode(&[b"SET", key, OWNER, b"NX", b"EX", b"30"]),
            (Speaker::Redis(sha), true) => {
                wire::encode(&[b"EVALSHA", sha.as_bytes(), b"1", key, OWNER])
            }
            (Speaker::Etcd(session), false) => session.acquire(key, OWNER),
            (Speaker::Etcd(session), true) => session.release(key, OWNER),
        };
        self.socket.write_all(&request).unwrap();
    }

    /// Whether the request has succeeded, once that is known.
    fn receive(&mut self) -> Option<bool> {
        let mut piece = [0; 4096];
        match self.socket.read(&mut piece) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => return None,
            Ok(len @ 1..) => self.input.extend(&piece[..len]),
            _ => return Some(false),
        }
        match &mut self.speaker {
            Speaker::Etcd(session) => session.hear(&mut self.input, &self.socket),
            Speaker::Redis(_) => (self.input.ends_with(b"\n"))
                .then(|| matches!(self.input.drain(..).as_slice(), b"+OK\r\n" | b":1\r\n")),
        }
    }
}

struct Clients(Poll, Vec<Client>);

impl Clients {
    fn connect(port: u16, count: usize, speaker: &dyn Fn() -> Speaker) -> Self {
        let poll = Poll::new().unwrap();
        let connect = |token| {
            let socket = Connection::to(("127.0.0.1", port)).unwrap().stream;
            socket.set_nonblocking(true).unwrap();
            let mut socket = TcpStream::from_std(socket);
            poll.registry()
                .register(&mut socket, Token(token), Interest::READABLE)
                .unwrap();
            Client {
                socket,
                speaker: speaker(),
                input: Vec::new(),
                key: String::new(),
                holds: false,
            }
        };
        let clients = (0..count).map(connect).collect();
        Self(poll, clients)
    }

    fn cycles_a_second(mut self, duration: Duration) -> f64 {
        let (start, mut events, mut cycles) = (Instant::now(), Events::with_capacity(64), 0);
        self.1.iter_mut().for_each(Client::send);
        while start.elapsed() < duration {
            self.0.poll(&mut events, Some(PATIENCE)).unwrap();
            for event in &events {
                let client = &mut self.1[event.token().0];
                if let Some(has_succeeded) = client.receive() {
                    assert!(has_succeeded);
                    cycles += u32::from(client.holds);
                    client.holds = !client.holds;
                    client.send();
                }
            }
        }
        f64::from(cycles) / start.elapsed().as_secs_f64()
    }

    fn acquire_in_time(mut self) -> bool {
        let (start, mut events) = (Instant::now(), Events::with_capacity(1));
        self.1[0].send();
        while let Some(left) = RETRY.checked_sub(start.elapsed()) {
            self.0.poll(&mut events, Some(left)).unwrap();
            if let Some(has_succeeded) = self.1[0].receive() {
                return has_succeeded;
            }
        }
        false
    }
}

/// The nodes that lead and follow are at `ports`. Returns the figures of `ROWS` up to the outage.
fn measure(
    ports: [u16; 2],
    leader: &Child,
    signal: &str,
    speaker: &dyn Fn() -> Speaker,
    duration: Duration,
) -> [f64; 4] {
    let rate = |port, count| Clients::connect(port, count, speaker).cycles_a_second(duration);
    let (direct, relayed, alone) = (rate(ports[0], 50), rate(ports[1], 50), rate(ports[0], 1));
    let start = Instant::now();
    assert!(
        Command::new("kill")
            .args([signal, &leader.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    while !Clients::connect(ports[1], 1, speaker).acquire_in_time() {
        assert!(start.elapsed() < PATIENCE);
        thread::sleep(Duration::from_millis(1));
    }
    [direct, relayed, 1000.0 / alone, millis(start.elapsed())]
}

pub fn report(bench: &Bench) {
    if !bench.wants("consensus") {
        return;
    }
    let (name, path) = (Etcd::name(), bench.programs[0].path.clone());
    if name.is_none() {
        eprintln!("There is no etcd on the path to compare with.");
    }
    thread::sleep(SETTLE);
    let mut figures = [(); 2].map(|()| ROWS.map(|_| Vec::new()));
    for (signal, outage_row) in (0..bench.rounds).flat_map(|_| [("-KILL", 3), ("-TERM", 4)]) {
        let mut note = |column: usize, measured: [f64; 4]| {
            ([0, 1, 2, outage_row].into_iter().zip(measured))
                .for_each(|(row, it)| figures[column][row].push(it))
        };
        let path = path.clone();
        let launcher = move |_| {
            let mut command = Command::new("taskset");
            command.args(["-c", "0,1"]).arg(&path);
            command
        };
        let mut group = Group::plan(3, &[], Box::new(launcher));
        group.launch();
        let leader = group.leader();
        let sha = group.nodes[leader]
            .connect()
            .request(&["SCRIPT", "LOAD", UNLOCK])
            .text();
        let ports = [leader, (leader + 1) % 3].map(|it| group.ports[it]);
        note(
            0,
            measure(
                ports,
                &group.nodes[leader].child,
                signal,
                &|| Speaker::Redis(sha.clone()),
                bench.duration,
            ),
        );
        drop(group);
        if let Some(etcd) = name.as_ref().map(|_| Etcd::start()) {
            let leader = etcd.leader();
            let ports = [leader, (leader + 1) % 3].map(|it| etcd.ports[it]);
            note(
                1,
                measure(
                    ports,
                    &etcd.nodes[leader],
                    signal,
                    &|| Speaker::Etcd(Session::default()),
                    bench.duration,
                ),
            );
        }
    }
    println!(
        "\n| consensus | keylatch | {} |\n|---|--:|--:|",
        name.unwrap_or("etcd".into())
    );
    for (row, name) in ROWS.iter().enumerate() {
        let cell = |column: &[Vec<f64>; 5]| match (!column[row].is_empty())
            .then(|| median(column[row].clone()))
        {
            Some(figure @ ..10.0) => format!("{figure:.2}"),
            Some(figure) => format!("{figure:.0}"),
            None => String::new(),
        };
        print_row(name, figures.iter().map(cell));
    }
}
