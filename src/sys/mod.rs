//! What the server asks of the operating system and the processor, beyond sockets.

pub mod affinity;
#[cfg(target_arch = "x86_64")]
mod avx2;
mod clock;
pub mod family;
pub mod heap;
pub mod job;
mod prefetch;
pub mod process;
mod stopwatch;
mod terminal;
pub mod vector;

pub use clock::{Clock, uptime};
pub use prefetch::{prefetch, prefetch_start};
pub use stopwatch::Stopwatch;
pub use terminal::Terminal;
