//! A request as a handler or a filter sees it, and what a filter makes of it.

use std::fmt;

use super::value::{self, Error};
use crate::resp::Args;

/// The words of a request, and who sent it.
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).command(Command::new("GREET", 2), |_, _, request| {
///     Ok(Value::Bytes([b"hello ", request.arg(1)?].concat()))
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert_eq!(ask("GREET ann"), r#""hello ann""#);
/// ```
pub struct Request<'a> {
    pub(crate) words: Args<'a>,
    pub(crate) command: Option<&'a str>,
    pub(crate) client_id: u64,
    pub(crate) user: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    /// The command that it asks for, such as `get` or `config|set`, however the client has spelled
    /// it and whatever `rename-command` has made of it. `None` if there is no such command.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).filter(|_, request| match request.command() {
    ///     Some("config|set") => Verdict::Refuse(Error::new("the settings are fixed")),
    ///     _ => Verdict::Pass,
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("Config SET hz 1"), "(error) ERR the settings are fixed");
    /// ```
    pub fn command(&self) -> Option<&'a str> {
        self.command
    }

    /// One word, or an error if there are too few. The command's name is word 0.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ())
    ///     .command(Command::new("SECOND", -1), |_, _, request| Ok(Value::Bytes(request.arg(2)?.into())));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("SECOND a b"), r#""b""#);
    /// assert_eq!(ask("SECOND a"), "(error) ERR syntax error");
    /// ```
    pub fn arg(&self, index: usize) -> Result<&'a [u8], Error> {
        (self.words.get(index))
            .ok_or_else(|| Error::new(crate::commands::Error::Syntax.to_string()))
    }

    /// One word as a number, or the error that Redis gives if it is none.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ())
    ///     .command(Command::new("HALF", 2), |_, _, request| Ok(Value::Integer(request.integer(1)? / 2)));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("HALF 8"), ":4");
    /// assert!(ask("HALF x").contains("not an integer"));
    /// ```
    pub fn integer(&self, index: usize) -> Result<i64, Error> {
        value::integer(self.arg(index)?)
    }

    /// All the words, beginning with the command's name.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).command(Command::new("JOIN", -1), |_, _, request| {
    ///     Ok(Value::Bytes(request.args().skip(1).flatten().copied().collect()))
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("JOIN a b c"), r#""abc""#);
    /// ```
    pub fn args(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        self.words.clone()
    }

    /// What `CLIENT ID` tells the client that sent it.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ())
    ///     .command(Command::new("ME", 1), |_, _, request| Ok(Value::Integer(request.client_id() as i64)));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("ME"), ask("CLIENT ID"));
    /// ```
    pub fn client_id(&self) -> u64 {
        self.client_id
    }

    /// The ACL user that sent it. `None` if the client has yet to log in, or a hook has sent it.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).command(Command::new("WHO", 1), |_, _, request| {
    ///     Ok(request.user().map_or(Value::Null, |name| Value::Bytes(name.into())))
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("WHO"), r#""default""#);
    /// ```
    pub fn user(&self) -> Option<&'a [u8]> {
        self.user
    }
}

/// The words are left out, since any may be a password.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Request")
            .field("command", &self.command)
            .field("client_id", &self.client_id)
            .finish_non_exhaustive()
    }
}

/// What a [filter](super::Extension::filter) decides.
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).filter(|_, request| match request.command() {
///     Some("flushall") => Verdict::Refuse(Error::new("not here")),
///     Some("ping") => Verdict::Rewrite(vec!["ECHO".into(), "hello".into()]),
///     _ => Verdict::Pass,
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert_eq!(ask("FLUSHALL"), "(error) ERR not here");
/// assert_eq!(ask("PING"), r#""hello""#);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The request goes on as it is.
    Pass,
    /// These words go on, as if the client had sent them. The first is the command's name.
    Rewrite(Vec<Vec<u8>>),
    /// The client gets this error. Inside `MULTI`, the transaction will not run.
    Refuse(Error),
}
