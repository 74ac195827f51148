//! What the engine's tests, the socket tests and the benchmark share. Each uses only part of it.

#![allow(dead_code)]

pub mod contents;
pub mod process;
pub mod template;
pub mod transcript;
pub mod wire;
