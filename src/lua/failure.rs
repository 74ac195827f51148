//! The error with which a script ends.

/// The text of an error reply.
#[derive(Debug)]
pub struct Failure(pub Vec<u8>);

impl Failure {
    pub(super) fn new(parts: &[&[u8]]) -> Self {
        Self([b"ERR ".as_slice(), &parts.concat()].concat())
    }
}

impl From<&str> for Failure {
    fn from(text: &str) -> Self {
        Self::new(&[text.as_bytes()])
    }
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        match error {
            mlua::Error::MemoryError(_) => "not enough memory".into(),
            other => other.to_string().as_str().into(),
        }
    }
}
