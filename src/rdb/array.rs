//! Arrays.
//!
//! ```text
//! array:    count | 0, or 1 and the index before the cursor | element ...
//! element:  index | tag | value
//! ```

use super::primitives::length;
use super::{Fault, Reader};
use crate::text::double;
use crate::types::array::MAX_INDEX;
use crate::types::{Array, Text};

/// The tags. Redis finds the best for each string that it loads, so only the first is written.
const STRING: u64 = 0;
const INTEGER: u64 = 1;
const DOUBLE: u64 = 2;
const SHORT_STRING: u64 = 3;

fn read_index(reader: &mut Reader) -> Result<u64, Fault> {
    Some(reader.length()?)
        .filter(|&index| index <= MAX_INDEX)
        .ok_or(Fault::Damaged("an array's index is out of range"))
}

pub fn read(reader: &mut Reader) -> Result<Array, Fault> {
    let (mut array, count) = (Array::default(), reader.length()?);
    match reader.length()? {
        0 => {}
        1 => array.set_cursor(read_index(reader)? + 1),
        _ => return Err(Fault::Damaged("an array's cursor is malformed")),
    }
    for _ in 0..count {
        let index = read_index(reader)?;
        match reader.length()? {
            STRING | SHORT_STRING => array.set(index, reader.string()?),
            INTEGER => array.set(index, &Text::from(i64::from_le_bytes(reader.array()?))),
            DOUBLE => {
                let text = double::format_with_point(f64::from_le_bytes(reader.array()?));
                array.set(index, text.as_bytes())
            }
            _ => return Err(Fault::Unknown("this kind of array element")),
        };
    }
    Ok(array)
}

pub fn write_head(out: &mut Vec<u8>, array: &Array) {
    length(out, array.count() as u64);
    length(out, (array.cursor() > 0).into());
    if let Some(last) = array.cursor().checked_sub(1) {
        length(out, last);
    }
}

/// What comes before an element's string.
pub fn write_index(out: &mut Vec<u8>, index: u64) {
    length(out, index);
    length(out, STRING);
}
