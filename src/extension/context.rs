//! An extension's ways into the server: calling commands, and writing its part of `INFO`.

use std::fmt;

use super::value::{Error, Value};

/// What the engine does for a [`Context`].
pub(crate) trait Calls {
    fn call(&mut self, words: &[&[u8]]) -> Result<Value, Error>;
    fn may_write(&self) -> bool;
}

/// The server, while a handler or a hook runs. No other client's command runs meanwhile, and no key expires.
///
/// ```
/// # use keylatch::extension::*;
/// let shift = Command::new("SHIFT", 3).flag(Flag::Write).keys(1, 2, 1);
/// let extension = Extension::new("demo", ()).command(shift, |_, server: &mut Context, request| {
///     server.call(&[b"DECR", request.arg(1)?])?;
///     server.call(&[b"INCR", request.arg(2)?])
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// ask("SHIFT a b");
/// assert_eq!(ask("MGET a b"), r#"["-1", "1"]"#);
/// ```
pub struct Context<'a>(pub(crate) &'a mut dyn Calls);

impl Context<'_> {
    /// Runs a command, and returns its reply as RESP2 has it. It can run what a script can, except
    /// this extension's own commands, and never waits. Filters and `rename-command` do not apply.
    ///
    /// A handler begins in its client's database, and a hook in database 0. `SELECT` lasts until it returns.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).on_start(|_, server| {
    ///     assert_eq!(server.call(&[b"GET", b"mode"])?, Value::Null);
    ///     server.call(&[b"SET", b"mode", b"normal"]).map(drop)
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("GET mode"), r#""normal""#);
    /// ```
    pub fn call(&mut self, words: &[&[u8]]) -> Result<Value, Error> {
        self.0.call(words)
    }

    /// False in a handler without [`Flag::Write`](super::Flag::Write). In a hook, false on a replica
    /// or a follower, while writes are paused, and when the server stops. A write then gets an error.
    /// One can also fail for other reasons, such as a full disk.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).on_role(|_, server, _| {
    ///     if server.may_write() {
    ///         server.call(&[b"INCR", b"reigns"])?;
    ///     }
    ///     Ok(())
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("GET reigns"), r#""1""#);
    /// ```
    pub fn may_write(&self) -> bool {
        self.0.may_write()
    }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Context").finish_non_exhaustive()
    }
}

/// An extension's section of `INFO`, which has the extension's name.
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).info(|_, info: &mut Info| info.field("mood", "fine"));
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert_eq!(ask("INFO demo"), r##""# demo\r\ndemo_mood:fine\r\n""##);
/// ```
#[derive(Debug)]
pub struct Info(pub(crate) Vec<(String, String)>);

impl Info {
    /// Adds a line. The extension's name is put before `name`. Whatever would break the line is replaced.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", 7).info(|count, info| info.field("count", count));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("INFO").contains("demo_count:7"));
    /// ```
    pub fn field(&mut self, name: &str, value: impl fmt::Display) {
        let is_odd = |letter: char| !letter.is_ascii_alphanumeric();
        self.0.push((name.replace(is_odd, "_"), value.to_string()));
    }
}
