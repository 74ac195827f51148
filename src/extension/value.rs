//! What a command answers: a value or an error.

use crate::text::number::parse_i64;

/// A reply: that of your command, or of one that you have [called](super::Context::call).
///
/// ```
/// # use keylatch::extension::*;
/// let extension = Extension::new("demo", ()).command(Command::new("PAIR", 1), |_, _, _| {
///     Ok(Value::Array(vec![Value::Integer(1), Value::Bytes("two".into())]))
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// assert_eq!(ask("PAIR"), r#"[:1, "two"]"#);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// Nothing, as `GET` answers for a missing key.
    Null,
    /// A line such as `OK`.
    Status(String),
    /// A number.
    Integer(i64),
    /// A string.
    Bytes(Vec<u8>),
    /// A list of values.
    Array(Vec<Value>),
    /// Names with their values. A RESP2 client gets them as one flat array, and so does
    /// [`call`](super::Context::call).
    Map(Vec<(Value, Value)>),
}

impl Value {
    /// The number that it is, or that its string spells.
    ///
    /// ```
    /// # use keylatch::extension::Value;
    /// assert_eq!(Value::Bytes("12".into()).integer(), Ok(12));
    /// assert!(Value::Null.integer().is_err());
    /// ```
    pub fn integer(&self) -> Result<i64, Error> {
        match self {
            Self::Integer(number) => Ok(*number),
            Self::Bytes(digits) => integer(digits),
            _ => Err(not_an_integer()),
        }
    }
}

pub(super) fn integer(digits: &[u8]) -> Result<i64, Error> {
    parse_i64(digits).ok_or_else(not_an_integer)
}

fn not_an_integer() -> Error {
    Error::new(crate::commands::Error::NotInteger.to_string())
}

/// An error reply. It displays as the client sees it, beginning with its code.
///
/// ```
/// # use keylatch::extension::*;
/// let size = Command::new("SIZE", 2).keys(1, 1, 1);
/// let extension = Extension::new("demo", ()).command(size, |_, server, request| {
///     match server.call(&[b"LLEN", request.arg(1)?]) {
///         Err(error) if error.to_string().starts_with("WRONGTYPE") => Ok(Value::Integer(1)),
///         other => other,
///     }
/// });
/// # let mut ask = keylatch::testing::example::serve(extension);
/// ask("SET text abc");
/// assert_eq!(ask("SIZE text"), ":1");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// The first word is the code if it is three or more capitals. Otherwise the code is `ERR`.
    ///
    /// ```
    /// # use keylatch::extension::Error;
    /// assert_eq!(Error::new("LIMIT too fast").to_string(), "LIMIT too fast");
    /// assert_eq!(Error::new("A key is needed").to_string(), "ERR A key is needed");
    /// ```
    pub fn new(text: impl Into<String>) -> Self {
        let text = text.into();
        let code = text.split(' ').next().unwrap_or_default();
        if code.len() >= 3 && code.bytes().all(|byte| byte.is_ascii_uppercase()) {
            Self(text)
        } else {
            Self(format!("ERR {text}"))
        }
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0.into_bytes()
    }
}
