//! What Redis's modules store. None of it is loaded, but it can be named and stepped over.

use super::{Fault, Reader};

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

/// Reads the ID that begins a module's data: nine letters of six bits, and ten bits of version.
pub fn read_name(reader: &mut Reader) -> Result<String, Fault> {
    let letters = reader.length()? >> 10;
    let letter = |place: u32| char::from(ALPHABET[(letters >> (6 * place)) as usize % 64]);
    Ok((0..9).rev().map(letter).collect())
}

/// Steps over what modules have attached to the next key, if they allow a server to do without it.
pub fn skip_key_metadata(reader: &mut Reader) -> Result<(), Fault> {
    const MAY_BE_IGNORED: u32 = 1;
    for _ in 0..reader.length()? {
        if u32::from_le_bytes(reader.array()?) & MAY_BE_IGNORED == 0 {
            return Err(Fault::Unknown(
                "the metadata that a module attached to a key",
            ));
        }
        skip_values(reader)?;
    }
    Ok(())
}

/// Steps over what follows the ID: values, each after a tag, up to the tag 0.
pub fn skip_values(reader: &mut Reader) -> Result<(), Fault> {
    loop {
        match reader.length()? {
            0 => return Ok(()),
            1 | 2 => _ = reader.length()?,
            3 => _ = reader.array::<4>()?,
            4 => _ = reader.array::<8>()?,
            5 => _ = reader.string()?,
            _ => return Err(Fault::Unknown("this kind of value in a module's data")),
        }
    }
}
