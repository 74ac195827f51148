//! What the server asks of the operating system and the processor, beyond sockets.

mod clock;
mod prefetch;
pub mod process;

pub use clock::Clock;
pub use prefetch::prefetch;
