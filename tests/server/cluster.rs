//! Cluster mode, with real processes on loopback.

mod fleet;
mod locks;
mod membership;
mod peers;
mod routing;
mod transfers;
