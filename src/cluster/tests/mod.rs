//! The membership, on a network and a clock that a seed decides.

mod formats;
mod scenarios;
mod simulation;
mod world;
