//! What the server asks of the operating system and the processor, beyond sockets.

pub mod affinity;
mod clock;
pub mod heap;
mod prefetch;
pub mod process;
mod stopwatch;

pub use clock::Clock;
pub use prefetch::prefetch;
pub use stopwatch::Stopwatch;
