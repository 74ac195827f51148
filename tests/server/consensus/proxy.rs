//! What lies between the members, so that a test can cut them off from each other.
//!
//! Each node has a proxy in front of it, and connects to the others from an address of its own.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// Where node 0's connections come from is 127.0.0.10, and so on.
const FIRST_SOURCE: u8 = 10;

pub fn source(node: usize) -> String {
    format!("127.0.0.{}", FIRST_SOURCE + node as u8)
}

#[derive(Default)]
pub struct Network {
    /// A bit for each direction between two nodes.
    cuts: AtomicU32,
    pub is_done: AtomicBool,
}

impl Network {
    /// Bytes that go this way are held back, and arrive when the cut is healed.
    pub fn cut(&self, from: usize, to: usize) {
        self.cuts.fetch_or(1 << (5 * from + to), SeqCst);
    }

    pub fn heal(&self) {
        self.cuts.store(0, SeqCst);
    }

    /// Returns the address at which `node`, which listens on `port`, can now be reached.
    pub fn front(self: &Arc<Self>, node: usize, port: u16) -> String {
        let (network, listener) = (Arc::clone(self), TcpListener::bind("127.0.0.1:0").unwrap());
        let address = listener.local_addr().unwrap().to_string();
        thread::spawn(move || {
            for (near, origin) in std::iter::from_fn(|| listener.accept().ok()) {
                if let IpAddr::V4(ip) = origin.ip()
                    && let Some(from) = ip.octets()[3].checked_sub(FIRST_SOURCE)
                    && !network.is_done.load(SeqCst)
                    && let Ok(far) = TcpStream::connect(("127.0.0.1", port))
                {
                    network.pump(&near, &far, from.into(), node);
                    network.pump(&far, &near, node, from.into());
                }
            }
        });
        address
    }

    fn pump(self: &Arc<Self>, input: &TcpStream, output: &TcpStream, from: usize, to: usize) {
        let (network, mut input, mut output) = (
            Arc::clone(self),
            input.try_clone().unwrap(),
            output.try_clone().unwrap(),
        );
        let _ = output.set_nodelay(true);
        thread::spawn(move || {
            let mut buffer = vec![0; 64 * 1024];
            loop {
                let len = input.read(&mut buffer).unwrap_or(0);
                while network.cuts.load(SeqCst) & (1 << (5 * from + to)) != 0 {
                    thread::sleep(Duration::from_millis(20));
                }
                if len == 0 || output.write_all(&buffer[..len]).is_err() {
                    let _ = output.shutdown(Shutdown::Both);
                    return;
                }
            }
        });
    }
}
