//! Real server processes on loopback, and a plain blocking client for them.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{env, fs, io, iter, thread};

use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use super::contents::{Contents, contents};
use super::wire::{self, Frame};

/// Only a hung test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The program that Cargo has built for this test or benchmark, which is itself in `deps`.
pub fn keylatch_path() -> &'static str {
    static PATH: LazyLock<PathBuf> = LazyLock::new(|| {
        let built = env::var_os("CARGO_BIN_EXE_keylatch").map(PathBuf::from);
        built.unwrap_or_else(|| {
            env::current_exe()
                .unwrap()
                .parent()
                .unwrap()
                .with_file_name("keylatch")
        })
    });
    PATH.to_str().unwrap()
}

/// The real Redis: `REDIS_SERVER`, or else the one on the path.
pub fn redis_server() -> PathBuf {
    env::var_os("REDIS_SERVER")
        .unwrap_or("redis-server".into())
        .into()
}

/// The real Valkey: `VALKEY_SERVER`, or else the one on the path.
pub fn valkey_server() -> PathBuf {
    env::var_os("VALKEY_SERVER")
        .unwrap_or("valkey-server".into())
        .into()
}

/// A port that stays free until it is used, and while its server is down: the system gives out none
/// this low, and they are taken in turn, so that no other test gets the same one.
pub fn free_port() -> u16 {
    const PORTS: Range<usize> = 10_000..26_000;
    static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..PORTS.len()).into());
    let next = || (PORTS.start + NEXT.fetch_add(1, Ordering::Relaxed) % PORTS.len()) as u16;
    // The probe does not listen, so a copy of it in a process that is just starting is in nobody's way.
    let is_free = |&port: &u16| {
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        probe.set_reuse_address(true).unwrap();
        (probe.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into())).is_ok()
    };
    iter::repeat_with(next).find(is_free).unwrap()
}

pub fn wait_until(what: &str, mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A server in a folder of its own. It is killed when this is dropped.
pub struct Server {
    pub child: Child,
    pub port: u16,
    pub dir: Arc<TempDir>,
}

impl Server {
    pub fn keylatch(args: &[&str]) -> Self {
        Self::start(|| Command::new(keylatch_path()), args)
    }

    pub fn redis(args: &[&str]) -> Self {
        Self::start(|| Command::new(redis_server()), args)
    }

    pub fn start(command: impl Fn() -> Command, args: &[&str]) -> Self {
        Self::start_in(&Arc::new(TempDir::new().unwrap()), command, args)
    }

    /// Kills the server, and starts `program` in the same folder.
    pub fn succeed(self, program: impl AsRef<Path>, args: &[&str]) -> Self {
        let dir = Arc::clone(&self.dir);
        drop(self);
        Self::start_in(&dir, || Command::new(program.as_ref()), args)
    }

    pub fn start_in(dir: &Arc<TempDir>, command: impl Fn() -> Command, args: &[&str]) -> Self {
        // Another program may take the port between choosing it and binding it.
        for attempt in 1.. {
            let (port, dir) = (free_port(), Arc::clone(dir));
            let log = fs::File::create(dir.path().join("log")).unwrap();
            let mut command = command();
            let is_keylatch = command.get_program() == keylatch_path()
                || command.get_args().any(|arg| arg == keylatch_path());
            let threads = env::var("IO_THREADS").ok().filter(|_| is_keylatch);
            command
                .args([
                    "--port",
                    &port.to_string(),
                    "--bind",
                    "127.0.0.1",
                    "--save",
                    "",
                ])
                .args(threads.iter().flat_map(|count| ["--io-threads", count]))
                .args(args);
            command
                .current_dir(dir.path())
                .stdin(Stdio::null())
                .stderr(log.try_clone().unwrap())
                .stdout(log);
            let child = command
                .spawn()
                .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
            let mut server = Self { child, port, dir };
            wait_until("the server starts", || {
                server.is_ready() || server.child.try_wait().unwrap().is_some()
            });
            if server.is_ready() {
                return server;
            }
            assert!(attempt < 5, "the server did not start: {}", server.log());
        }
        unreachable!()
    }

    fn is_ready(&self) -> bool {
        self.log().contains("Ready to accept connections")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap()).into_owned()
    }

    pub fn connect(&self) -> Connection {
        Connection::to(("127.0.0.1", self.port)).unwrap()
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    /// A line of `/proc/<pid>/status` in bytes, such as `VmRSS`.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<usize>()
            .unwrap()
            * 1024
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Connection<S = TcpStream> {
    pub stream: S,
    input: Vec<u8>,
}

impl Connection {
    pub fn to(address: impl std::net::ToSocketAddrs) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self::over(stream))
    }
}

impl<S: Read + Write> Connection<S> {
    pub fn over(stream: S) -> Self {
        Self {
            stream,
            input: Vec::new(),
        }
    }

    pub fn send(&mut self, line: &str) {
        self.stream
            .write_all(&wire::encode(&wire::words(line)))
            .unwrap();
    }

    /// The next reply; `None` if the server has closed the connection.
    pub fn try_receive(&mut self) -> io::Result<Option<Frame>> {
        let mut piece = [0; 16 * 1024];
        loop {
            if let Some(frame) = Frame::take(&mut self.input) {
                return Ok(Some(frame));
            }
            match self.stream.read(&mut piece) {
                Ok(0) => return Ok(None),
                Ok(len) => self.input.extend(&piece[..len]),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    pub fn receive(&mut self) -> Frame {
        self.try_receive()
            .unwrap()
            .expect("the server closed the connection")
    }

    pub fn is_closed(&mut self) -> bool {
        self.try_receive().unwrap().is_none()
    }

    /// Sends a command, and returns its reply in the notation of transcripts.
    pub fn call(&mut self, line: &str) -> String {
        self.send(line);
        self.receive().to_string()
    }

    pub fn request(&mut self, words: &[impl AsRef<[u8]>]) -> Frame {
        self.stream.write_all(&wire::encode(words)).unwrap();
        self.receive()
    }

    pub fn contents(&mut self) -> Contents {
        contents(|words| self.request(words))
    }

    pub fn info(&mut self, field: &str) -> String {
        self.send("INFO");
        let text = self.receive().text();
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value
            .unwrap_or_else(|| panic!("INFO has no {field}"))
            .to_owned()
    }
}
