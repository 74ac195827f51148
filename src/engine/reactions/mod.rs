//! What follows from a change, whoever made it. Nothing here runs a command.

pub mod closing;
pub mod derived;
pub mod invariants;
pub mod listeners;
mod notifications;
pub mod pause;
pub mod users;
