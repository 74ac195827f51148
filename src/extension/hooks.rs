//! Adding hooks to an extension.

use std::time::Duration;

use super::context::Context;
use super::definition::Extension;
use super::events::{ClientEvent, KeyEvent, LockEvent, Role};
use super::parts::{Notice, OWN_STATE, Topic};
use super::value::Error;

/// # Hooks
///
/// A hook runs between two clients' commands, never inside a transaction or a script. One that is
/// told of an event runs before the next command. It calls commands with every right, if it
/// [may write](Context::may_write). An error that it returns is logged.
impl<S: Send + 'static> Extension<S> {
    /// Runs once, before any other hook, when the data has been loaded.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ())
    ///     .on_start(|_, server| server.call(&[b"INCR", b"starts"]).map(drop));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("GET starts"), r#""1""#);
    /// ```
    pub fn on_start(
        self,
        hook: impl Fn(&mut S, &mut Context) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Start, move |state, server, _| hook(state, server))
    }

    /// Runs once, when a server that has started stops. The data has been saved by then, so it can
    /// only read. The state is dropped after it.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// let extension = Extension::new("demo", sender).on_stop(|sender, server| {
    ///     let _ = sender.send(server.call(&[b"DBSIZE"])?);
    ///     Ok(())
    /// });
    /// drop(keylatch::Builder::new().extension(extension).start()?);
    /// assert_eq!(receiver.recv()?, Value::Integer(0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_stop(
        self,
        hook: impl Fn(&mut S, &mut Context) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Stop, move |state, server, _| hook(state, server))
    }

    /// Runs in every turn of the event loop, after the turn's commands, and before their writes go
    /// to the AOF and their replies to the clients.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// // One write for all the hits of a turn.
    /// let extension = Extension::new("demo", 0)
    ///     .command(Command::new("HIT", 1), |hits, _, _| {
    ///         *hits += 1;
    ///         Ok(Value::Null)
    ///     })
    ///     .before_sleep(|hits, server| {
    ///         if *hits > 0 && server.may_write() {
    ///             server.call(&[b"INCRBY", b"hits", hits.to_string().as_bytes()])?;
    ///             *hits = 0;
    ///         }
    ///         Ok(())
    ///     });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// ask("HIT");
    /// assert_eq!(ask("GET hits"), r#""1""#);
    /// ```
    pub fn before_sleep(
        self,
        hook: impl Fn(&mut S, &mut Context) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Sleep, move |state, server, _| hook(state, server))
    }

    /// Runs every `period`, which is a millisecond at least. If several periods pass at once, as in
    /// [`advance_clock`](crate::Server::advance_clock), it runs once.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// # use redis::TypedCommands;
    /// let hour = std::time::Duration::from_secs(3600);
    /// let extension = Extension::new("demo", ())
    ///     .every(hour, |_, server| server.call(&[b"INCR", b"hours"]).map(drop));
    ///
    /// let server = keylatch::Builder::new().extension(extension).start()?;
    /// server.advance_clock(hour);
    /// assert_eq!(redis::Client::open(server.url())?.get_int("hours")?, Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn every(
        self,
        period: Duration,
        hook: impl Fn(&mut S, &mut Context) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Timer(period), move |state, server, _| {
            hook(state, server)
        })
    }

    /// Runs for each change to a key, on replicas and followers too. It is not told of what this
    /// extension's own hooks write, nor of what is loaded before [`on_start`](Self::on_start).
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ())
    ///     .on_key(|_, server, _| server.call(&[b"INCR", b"changes"]).map(drop));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// ask("MSET a 1 b 2");
    /// assert_eq!(ask("GET changes"), r#""2""#);
    /// ```
    pub fn on_key(
        self,
        hook: impl Fn(&mut S, &mut Context, KeyEvent) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Key, move |state, server, notice| match notice {
            Notice::Key(event) => hook(state, server, event),
            _ => Ok(()),
        })
    }

    /// Runs when a lock is granted, is released or runs out. Only the primary or the leader runs it.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", 0)
    ///     .on_lock(|grants, _, event| {
    ///         *grants += u32::from(matches!(event, LockEvent::Granted { .. }));
    ///         Ok(())
    ///     })
    ///     .info(|grants, info| info.field("grants", grants));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// ask("LOCK.ACQUIRE job alice 600000");
    /// assert!(ask("INFO demo").contains("demo_grants:1"));
    /// ```
    pub fn on_lock(
        self,
        hook: impl Fn(&mut S, &mut Context, LockEvent) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Lock, move |state, server, notice| match notice {
            Notice::Lock(event) => hook(state, server, event),
            _ => Ok(()),
        })
    }

    /// Runs when a connection is accepted, and when it closes. Replicas and the other members of a
    /// group connect as clients do.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", 0)
    ///     .on_client(|open, _, event| {
    ///         *open += if matches!(event, ClientEvent::Connected { .. }) { 1 } else { -1 };
    ///         Ok(())
    ///     })
    ///     .info(|open, info| info.field("open", open));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("INFO demo").contains("demo_open:1"));
    /// ```
    pub fn on_client(
        self,
        hook: impl Fn(&mut S, &mut Context, ClientEvent) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Client, move |state, server, notice| match notice {
            Notice::Client(event) => hook(state, server, event),
            _ => Ok(()),
        })
    }

    /// Runs after [`on_start`](Self::on_start) with the server's first role, and then at each
    /// change: by `REPLICAOF`, a failover, or an election in a cluster or a group.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let (sender, receiver) = std::sync::mpsc::channel();
    /// let extension = Extension::new("demo", sender).on_role(|sender, _, role| {
    ///     let _ = sender.send(role);
    ///     Ok(())
    /// });
    /// let _server = keylatch::Builder::new().extension(extension).start()?;
    /// assert_eq!(receiver.recv()?, Role::Primary);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_role(
        self,
        hook: impl Fn(&mut S, &mut Context, Role) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.hook(Topic::Role, move |state, server, notice| match notice {
            Notice::Role(role) => hook(state, server, role),
            _ => Ok(()),
        })
    }

    fn hook(
        mut self,
        topic: Topic,
        hook: impl Fn(&mut S, &mut Context, Notice) -> Result<(), Error> + Send + 'static,
    ) -> Self {
        self.parts.hooks.push((
            topic,
            Box::new(move |state, server, notice| {
                hook(state.downcast_mut().expect(OWN_STATE), server, notice)
            }),
        ));
        self
    }
}
