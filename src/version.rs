//! What keylatch says that it is.

/// The version of Redis whose commands these are. Clients choose features by it.
pub const REDIS_VERSION: &str = "8.8.0";
