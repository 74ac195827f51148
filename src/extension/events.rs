//! What hooks are told.

/// A change to the data, for [`on_key`](super::Extension::on_key).
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).on_key(|_, server, event| {
///     if let KeyEvent::Changed { key, name: "del", .. } = event {
///         server.call(&[b"RPUSH", b"deleted", key])?;
///     }
///     Ok(())
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// ask("SET k v");
/// ask("DEL k");
/// assert_eq!(ask("LPOP deleted"), r#""k""#);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyEvent<'a> {
    /// A key was written, deleted, evicted, or has expired.
    #[non_exhaustive]
    Changed {
        /// The number of its database.
        db: u32,
        /// The key.
        key: &'a [u8],
        /// As in a keyspace notification, such as `set`, `lpush` or `expired`.
        name: &'a str,
    },
    /// A database was emptied, or replaced by a snapshot.
    #[non_exhaustive]
    Flushed {
        /// Its number.
        db: u32,
    },
    /// Two databases have traded their keys.
    #[non_exhaustive]
    Swapped {
        /// Their numbers.
        dbs: [u32; 2],
    },
}

/// A change to a lock, for [`on_lock`](super::Extension::on_lock). A lock that `lock-keys` matches
/// and that was taken with `SET` has no token.
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).on_lock(|_, server, event| {
///     if let LockEvent::Released { key, .. } = event {
///         server.call(&[b"RPUSH", b"finished", key])?;
///     }
///     Ok(())
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// ask("LOCK.ACQUIRE job alice 600000");
/// ask("LOCK.RELEASE job alice");
/// assert_eq!(ask("LPOP finished"), r#""job""#);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockEvent<'a> {
    /// It has a new holder. Renewing a lease is no new grant.
    #[non_exhaustive]
    Granted {
        /// The number of its database.
        db: u32,
        /// Its key.
        key: &'a [u8],
        /// The fencing token.
        token: Option<i64>,
    },
    /// It was released, or its key was deleted or overwritten.
    #[non_exhaustive]
    Released {
        /// The number of its database.
        db: u32,
        /// Its key.
        key: &'a [u8],
        /// The token that it had.
        token: Option<i64>,
    },
    /// Its lease ran out while it was held.
    #[non_exhaustive]
    Expired {
        /// The number of its database.
        db: u32,
        /// Its key.
        key: &'a [u8],
        /// The token that it had.
        token: Option<i64>,
    },
}

/// A connection to this server has opened or closed, for [`on_client`](super::Extension::on_client).
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).on_client(|_, server, event| {
///     if let ClientEvent::Connected { address, .. } = event {
///         server.call(&[b"SET", b"latest", address.as_bytes()])?;
///     }
///     Ok(())
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert!(ask("GET latest").contains("127.0.0.1:"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientEvent<'a> {
    /// It has been accepted.
    #[non_exhaustive]
    Connected {
        /// What `CLIENT ID` tells it.
        id: u64,
        /// As `CLIENT LIST` shows it.
        address: &'a str,
    },
    /// It is gone.
    #[non_exhaustive]
    Disconnected {
        /// The id that it had.
        id: u64,
    },
}

/// What the server is, for [`on_role`](super::Extension::on_role).
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", false)
///     .on_role(|is_in_charge, _, role| {
///         *is_in_charge = matches!(role, Role::Primary | Role::Leader);
///         Ok(())
///     })
///     .info(|is_in_charge, info| info.field("in_charge", is_in_charge));
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert!(ask("INFO demo").contains("demo_in_charge:true"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It takes writes: alone, with replicas, or in a cluster.
    Primary,
    /// It follows a primary, in a cluster or not.
    Replica,
    /// It leads a consensus group.
    Leader,
    /// It is any other node of a consensus group.
    Follower,
}
