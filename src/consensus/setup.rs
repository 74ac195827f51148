//! What the consensus thread is given to start with.

use std::io;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::config::consensus::Address;
use crate::files::Disk;

/// The version of what members say to each other, which `CONSENSUS.LINK` names.
pub const LINK_VERSION: &str = "1";

/// How the error of a [`Dial`] begins if the other node is there, but has said no.
pub const REFUSED: &str = "it answered";

/// A connection that does not block, and is in no poller.
pub struct Duplex {
    pub socket: TcpStream,
    pub tls: Option<Box<rustls::Connection>>,
}

/// Connects to a member, logs in and has the connection handed to its consensus thread. It blocks.
pub type Dial = Arc<dyn Fn(&Address) -> io::Result<Duplex> + Send + Sync>;

pub struct Setup {
    pub own: Address,
    /// `consensus-members`, sorted.
    pub founders: Vec<Address>,
    pub folder: PathBuf,
    /// The RDB file that a new group starts from, if it exists.
    pub seed: PathBuf,
    /// The id that this node must have for it to go on as a group of one.
    pub recover: Option<u64>,
    pub databases: usize,
    pub timeout: Duration,
    /// The size at which the Raft log goes on in a new file.
    pub segment_size: u64,
    pub disk: Disk,
    pub dial: Dial,
}

/// A snapshot's file is named by a random number, and the Raft log says which one counts.
pub fn snapshot_path(folder: &Path, name: u64) -> PathBuf {
    folder.join(format!("snapshot-{name:016x}.rdb"))
}
