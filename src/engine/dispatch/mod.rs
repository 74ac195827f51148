//! The one way to run a command: admit, execute, observe, wake. Nothing here names a command.

pub mod access;
pub mod admission;
pub mod describe;
pub mod effects;
pub mod execute;
pub mod extension;
pub mod filter;
pub mod observe;
pub mod relay;
pub mod routing;
pub mod run;
pub mod transaction;
pub mod wake;
