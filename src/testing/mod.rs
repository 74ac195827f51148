//! What the engine's tests, the socket tests, the fuzzer and the benchmark share.
//!
//! It is compiled only for them, by the `testing` feature, and is no part of the public API.

pub mod contents;
pub mod example;
pub mod group;
#[cfg(any(test, feature = "fuzz"))]
#[cfg_attr(not(test), allow(dead_code))]
pub(crate) mod harness;
pub mod process;
pub mod rows;
pub mod samples;
pub mod template;
pub mod transcript;
pub mod wire;
