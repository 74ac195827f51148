//! Why a file or a payload cannot be read.

/// Why the input cannot be read, and what to do about it. What is merely not known here may be
/// sound, so it is never `Damaged`.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("it ends too soon; restore it from a backup")]
    Truncated,
    #[error("it is damaged ({0}); restore it from a backup")]
    Damaged(&'static str),
    #[error(
        "keylatch cannot read {0}; if another server loads the file, copy the data over with a client"
    )]
    Unknown(&'static str),
    #[error(
        "keylatch does not know the type or opcode {0}; if another server loads the file, copy the data over with a client"
    )]
    UnknownType(u8),
    #[error(
        "it holds data of the module type {0}, and keylatch has no modules; delete the keys of that type and save again"
    )]
    Module(String),
    /// What cannot be read, with its key.
    #[error("at the key {key}, {1}", key = crate::text::Quoted(.0))]
    InKey(Vec<u8>, Box<Fault>),
    #[error("it uses database {0}; raise the `databases` directive")]
    NoSuchDb(u64),
    #[error("{0}")]
    Io(#[from] std::io::Error),
}
