//! All that the server must know of a command, except its handler.

/// Describes a command to the server, which checks its arity, rights and slot before the handler runs.
///
/// ```
/// # use keylatch::extension::*;
/// let take = Command::new("TAKE", 2)
///     .flag(Flag::Write)
///     .keys(1, 1, 1)
///     .summary("Reads a key, and deletes it.");
/// let extension = Extension::new("demo", ())
///     .command(take, |_, server, request| server.call(&[b"GETDEL", request.arg(1)?]));
/// # let mut ask = keylatch::testing::example::serve(extension);
/// ask("SET k v");
/// assert_eq!(ask("TAKE k"), r#""v""#);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Command {
    pub(crate) name: &'static str,
    pub(crate) arity: i32,
    pub(crate) flags: Vec<Flag>,
    pub(crate) keys: Option<(usize, i32, usize)>,
    pub(crate) summary: &'static str,
}

/// What a [`Command`] may do. With no flag it only reads, and so runs on a replica too.
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ())
///     .command(Command::new("SNEAK", 1), |_, server, _| server.call(&[b"SET", b"k", b"v"]));
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert!(ask("SNEAK").contains("not declared with Flag::Write"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flag {
    /// It may write or publish. It is in `@write`, and is refused wherever `SET` would be.
    Write,
    /// It may write though memory is full. Nothing checks that it only frees some.
    AllowOom,
    /// It takes constant time. It is in `@fast`, and not in `@slow`.
    Fast,
    /// It is in `@admin` and `@dangerous`.
    Admin,
    /// No script or other extension may call it.
    NoScript,
}

impl Command {
    /// `arity` counts the words of a request, the name too. If it is negative, there may be more.
    /// A name has letters, digits, `.`, `_` and `-`, and its case does not matter.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let extension = Extension::new("demo", ()).command(Command::new("WORDS", -2), |_, _, request| {
    ///     Ok(Value::Integer(request.args().len() as i64))
    /// });
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("words a b"), ":3");
    /// assert!(ask("words").contains("wrong number of arguments"));
    /// ```
    pub fn new(name: &'static str, arity: i32) -> Self {
        Self {
            name,
            arity,
            flags: Vec::new(),
            keys: None,
            summary: "",
        }
    }

    /// Adds a flag.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let wipe = Command::new("WIPE", 1).flag(Flag::Write).flag(Flag::Admin);
    /// let extension = Extension::new("demo", ()).command(wipe, |_, server, _| server.call(&[b"FLUSHDB"]));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("ACL CAT dangerous").contains("wipe"));
    /// ```
    pub fn flag(mut self, flag: Flag) -> Self {
        self.flags.push(flag);
        self
    }

    /// Every `step`th word from `first` to `last` is a key. The name is word 0, and a `last` of -1
    /// is the last word.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let pairs = Command::new("PAIRS", -3).keys(1, -1, 2);
    /// let extension = Extension::new("demo", ()).command(pairs, |_, _, _| Ok(Value::Null));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert_eq!(ask("COMMAND GETKEYS PAIRS a 1 b 2"), r#"["a", "b"]"#);
    /// ```
    pub fn keys(mut self, first: usize, last: i32, step: usize) -> Self {
        self.keys = Some((first, last, step));
        self
    }

    /// What `COMMAND DOCS` says of it.
    ///
    /// ```
    /// # use keylatch::extension::*;
    /// let nothing = Command::new("NOTHING", 1).summary("Does nothing.");
    /// let extension = Extension::new("demo", ()).command(nothing, |_, _, _| Ok(Value::Null));
    /// # let mut ask = keylatch::testing::example::serve(extension);
    /// assert!(ask("COMMAND DOCS nothing").contains("Does nothing."));
    /// ```
    pub fn summary(mut self, summary: &'static str) -> Self {
        self.summary = summary;
        self
    }
}
