//! The RDB format of Redis and Valkey, for files and for `DUMP`. It reads any version whose types it
//! knows, and writes the plain encodings of the oldest that holds the data. Nothing here opens a file.
//!
//! No length in the input is trusted: memory is taken only for bytes that are really there.

mod array;
mod checksum;
mod compact;
mod fault;
mod kind;
mod load;
mod lzf;
mod module;
pub mod opcode;
mod payload;
mod primitives;
mod reader;
mod stream;
#[cfg(test)]
mod tests;
mod value;
mod version;
mod write;

pub use checksum::{Checksum, checksum};
pub use fault::Fault;
pub use load::{Extras, Loader};
pub use payload::{SlicedPayload, open_payload, open_unsummed_payload, seal_payload};
pub use reader::Reader;
pub use value::{Loaded, read_value};
pub use version::{Dialect, Unfit, Version};
pub use write::{Encoder, write_aux, write_function};

/// Whether a snapshot comes next, though perhaps one that cannot be read.
pub fn is_snapshot(reader: &mut Reader) -> bool {
    (reader.peek(version::HEADER_LEN)).is_ok_and(|start| Dialect::of_file(start).is_some())
}
