//! Three nodes of etcd, and just enough of gRPC to take and release a lock there.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use keylatch::testing::process::free_port;
use keylatch::testing::process::wait_until;

const LEASE: u8 = 7;
// The kinds of HTTP/2's frames, and their flags.
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;

pub struct Etcd {
    pub nodes: Vec<Child>,
    pub ports: [u16; 3],
    _dir: TempDir,
}

impl Etcd {
    /// Such as `etcd 3.4.23`. `None` if there is none on the path.
    pub fn name() -> Option<String> {
        let banner =
            String::from_utf8(Command::new("etcd").arg("--version").output().ok()?.stdout).ok()?;
        Some(banner.lines().next()?.replace(" Version:", ""))
    }

    pub fn start() -> Self {
        let (dir, [ports, peer_ports]) = (
            TempDir::new().unwrap(),
            [(); 2].map(|()| [(); 3].map(|()| free_port())),
        );
        let url = |port| format!("http://127.0.0.1:{port}");
        let members = [0, 1, 2]
            .map(|it| format!("n{it}={}", url(peer_ports[it])))
            .join(",");
        let start = |index: usize| {
            let (own, peer, mut command) = (
                url(ports[index]),
                url(peer_ports[index]),
                Command::new("taskset"),
            );
            command.args([
                "-c",
                "0,1",
                "etcd",
                "--name",
                &format!("n{index}"),
                "--initial-cluster",
                &members,
            ]);
            command.args([
                "--listen-client-urls",
                &own,
                "--advertise-client-urls",
                &own,
            ]);
            command.args([
                "--listen-peer-urls",
                &peer,
                "--initial-advertise-peer-urls",
                &peer,
            ]);
            command
                .current_dir(&dir)
                .stderr(Stdio::null())
                .spawn()
                .unwrap()
        };
        let etcd = Self {
            nodes: (0..3).map(start).collect(),
            ports,
            _dir: dir,
        };
        // Every lock has this lease, as those of one of etcd's sessions do.
        let (mut session, mut socket) = (
            Session::default(),
            TcpStream::connect(("127.0.0.1", ports[etcd.leader()])).unwrap(),
        );
        socket
            .write_all(&session.call("/etcdserverpb.Lease/LeaseGrant", &[0x08, 120, 0x10, LEASE]))
            .unwrap();
        let (mut input, mut piece) = (Vec::new(), [0; 4096]);
        while session.hear(&mut input, &mut socket).is_none() {
            let len = socket.read(&mut piece).unwrap();
            input.extend(&piece[..len]);
        }
        etcd
    }

    pub fn leader(&self) -> usize {
        let leads = |&port: &u16| {
            let (mut page, socket) = (String::new(), TcpStream::connect(("127.0.0.1", port)));
            let _ = socket.and_then(|mut it| {
                it.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
                    .and_then(|()| it.read_to_string(&mut page))
            });
            page.contains("\netcd_server_is_leader 1")
        };
        wait_until("etcd has a leader", || self.ports.iter().any(leads));
        self.ports.iter().position(leads).unwrap()
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.nodes
            .iter_mut()
            .for_each(|node| _ = (node.kill(), node.wait()));
    }
}

/// One connection, with one call at a time.
#[derive(Default)]
pub struct Session {
    calls: u32,
    has_succeeded: bool,
}

/// A field of a protocol buffer that has a length, of under 128.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

fn frame(kind: u8, flags: u8, stream: u32, body: &[u8]) -> Vec<u8> {
    [
        &(body.len() as u32).to_be_bytes()[1..],
        &[kind, flags],
        &stream.to_be_bytes(),
        body,
    ]
    .concat()
}

impl Session {
    /// Puts the key if it has never been created.
    pub fn acquire(&mut self, key: &[u8], owner: &[u8]) -> Vec<u8> {
        let is_new = [&[0x10, 1][..], &field(3, key), &[0x28, 0]].concat();
        self.transaction(
            &is_new,
            &field(
                2,
                &[field(1, key), field(2, owner), vec![0x18, LEASE]].concat(),
            ),
        )
    }

    /// Deletes the key if it has this value.
    pub fn release(&mut self, key: &[u8], owner: &[u8]) -> Vec<u8> {
        let is_owner = [&[0x10, 3][..], &field(3, key), &field(7, owner)].concat();
        self.transaction(&is_owner, &field(3, &field(1, key)))
    }

    fn transaction(&mut self, test: &[u8], action: &[u8]) -> Vec<u8> {
        self.call(
            "/etcdserverpb.KV/Txn",
            &[field(1, test), field(2, action)].concat(),
        )
    }

    fn call(&mut self, path: &str, message: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        if self.calls == 0 {
            bytes.extend(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
            bytes.extend(frame(SETTINGS, 0, 0, &[]));
            bytes.extend(frame(WINDOW_UPDATE, 0, 0, &(1u32 << 30).to_be_bytes()));
        }
        let (stream, text) = (2 * self.calls + 1, |index: &[u8], text: &str| {
            [index, &[text.len() as u8], text.as_bytes()].concat()
        });
        // By HPACK's static table: POST, http, then the path, the authority and the content type.
        let headers = [
            vec![0x83, 0x86],
            text(&[4], path),
            text(&[1], "etcd"),
            text(&[15, 16], "application/grpc"),
        ];
        bytes.extend(frame(HEADERS, END_HEADERS, stream, &headers.concat()));
        let body = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
        bytes.extend(frame(DATA, END_STREAM, stream, &body));
        (self.calls, self.has_succeeded) = (self.calls + 1, false);
        bytes
    }

    /// Takes the whole frames in `input`. Once the call has ended, tells whether its test held.
    pub fn hear(&mut self, input: &mut Vec<u8>, mut socket: impl Write) -> Option<bool> {
        while let [a, b, c, kind, flags, _, _, _, _, ref rest @ ..] = input[..] {
            let body = rest.get(..u32::from_be_bytes([0, a, b, c]) as usize)?;
            match (kind, flags & ACK, body) {
                (SETTINGS, 0, _) => socket.write_all(&frame(SETTINGS, ACK, 0, &[])).unwrap(),
                (PING, 0, _) => socket.write_all(&frame(PING, ACK, 0, body)).unwrap(),
                // After gRPC's prefix come the response's header, and then `succeeded` if it is true.
                (DATA, _, [_, _, _, _, _, 0x0a, len, rest @ ..]) => {
                    self.has_succeeded = rest[usize::from(*len)..].starts_with(&[0x10, 1])
                }
                _ => {}
            }
            input.drain(..9 + body.len());
            if kind == HEADERS && flags & END_STREAM != 0 {
                return Some(self.has_succeeded);
            }
        }
        None
    }
}
