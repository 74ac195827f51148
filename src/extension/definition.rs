//! Putting an extension together: its state, commands, filters and `INFO`. Its hooks are in `hooks.rs`.

use std::fmt;
use std::marker::PhantomData;

use super::command::Command;
use super::context::{Context, Info};
use super::parts::{OWN_STATE, Parts};
use super::request::{Request, Verdict};
use super::value::{Error, Value};

/// A named set of commands, filters and hooks, which share a state of type `S`.
///
/// They all run on the thread that runs every command, one at a time, so the state needs no lock,
/// and every client waits for them. The state is neither saved nor replicated.
///
/// A panic in any of them is caught and logged, and a client that was waiting gets an error. As
/// after any error, the commands that it had called keep their effects, here and on the replicas.
///
/// ```
/// # use keylatch::extension::*;
/// struct Visits(i64);
///
/// let extension = Extension::new("visits", Visits(0)).command(Command::new("VISIT", 1), |visits, _, _| {
///     visits.0 += 1;
///     Ok(Value::Integer(visits.0))
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert_eq!([ask("VISIT"), ask("VISIT")], [":1", ":2"]);
/// ```
#[must_use]
pub struct Extension<S> {
    pub(crate) parts: Parts,
    state: PhantomData<fn(S) -> S>,
}

impl<S: Send + 'static> Extension<S> {
    /// The name is for `MODULE LIST`, `INFO` and the log. It has letters, digits, `.`, `_` and `-`.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ());
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("MODULE LIST").contains("demo"));
    /// ```
    pub fn new(name: &'static str, state: S) -> Self {
        Self {
            parts: Parts {
                name,
                state: Box::new(state),
                commands: Vec::new(),
                filters: Vec::new(),
                hooks: Vec::new(),
                reporters: Vec::new(),
            },
            state: PhantomData,
        }
    }

    /// Adds a command. The AOF, the replicas and a group's log get the effects of the commands that
    /// `handler` calls, as one transaction, and never the command itself.
    ///
    /// A user needs the right to this command. What `handler` calls is held to that user's keys,
    /// channels and databases, but needs no right of its own.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let note = Command::new("NOTE", 3).flag(Flag::Write).keys(1, 1, 1);
    /// let extension = Extension::new("demo", ()).command(note, |_, server, request| {
    ///     server.call(&[b"LPUSH", request.arg(1)?, request.arg(2)?])?;
    ///     server.call(&[b"LTRIM", request.arg(1)?, b"0", b"99"])
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("NOTE log hello"), "OK");
    /// ```
    pub fn command(
        mut self,
        command: Command,
        handler: impl Fn(&mut S, &mut Context, &Request) -> Result<Value, Error> + Send + 'static,
    ) -> Self {
        self.parts.commands.push((
            command,
            Box::new(move |state, server, request| {
                handler(state.downcast_mut().expect(OWN_STATE), server, request)
            }),
        ));
        self
    }

    /// Adds a filter. It sees each request of a client or a script once, before any check, even
    /// of the password. It never sees the AOF, a primary's stream, a group's log or what an
    /// extension calls. Filters run in the order that they were added, each on the last one's result.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// // A plain SET gets a TTL.
    /// let extension = Extension::new("demo", ()).filter(|_, request| {
    ///     if request.command() != Some("set") || request.args().len() != 3 {
    ///         return Verdict::Pass;
    ///     }
    ///     Verdict::Rewrite(request.args().map(Vec::from).chain(["EX".into(), "600".into()]).collect())
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// ask("SET k v");
    /// assert_eq!(ask("PERSIST k"), ":1");
    /// ```
    pub fn filter(mut self, filter: impl Fn(&mut S, &Request) -> Verdict + Send + 'static) -> Self {
        self.parts.filters.push(Box::new(move |state, request| {
            filter(state.downcast_mut().expect(OWN_STATE), request)
        }));
        self
    }

    /// Adds to the extension's section of `INFO`.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", 0)
    ///     .filter(|requests, _| {
    ///         *requests += 1;
    ///         Verdict::Pass
    ///     })
    ///     .info(|requests, info| info.field("requests", requests));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("INFO demo").contains("demo_requests:1"));
    /// ```
    pub fn info(mut self, report: impl Fn(&S, &mut Info) + Send + 'static) -> Self {
        self.parts.reporters.push(Box::new(move |state, info| {
            report(state.downcast_ref().expect(OWN_STATE), info)
        }));
        self
    }
}

impl<S> fmt::Debug for Extension<S> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Extension")
            .field("name", &self.parts.name)
            .finish_non_exhaustive()
    }
}
