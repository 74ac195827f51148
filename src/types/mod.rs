//! The values that keys hold, as plain data structures. Nothing here knows of keys.

mod blob;

pub use blob::Blob;

/// A value that is not stored inline in its record.
#[derive(Clone)]
pub enum Value {
    String(Box<Blob>),
}

impl Value {
    /// What `TYPE` answers.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::String(_) => "string",
        }
    }

    /// Bytes that the value points to. Takes constant time.
    pub fn heap_size(&self) -> usize {
        match self {
            Self::String(blob) => size_of::<Blob>() + blob.capacity(),
        }
    }
}
