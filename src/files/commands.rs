//! Reading the commands of an AOF. Unlike a client's, they must be in the strict form.

use crate::rdb::{Fault, Reader};
use crate::resp::OwnedArgs;
use crate::text::number::parse_i64;

const MAX_COMMAND: u64 = 3 << 30;

/// Reads the next command into `request`, which is left empty by an annotation.
pub fn read_command(reader: &mut Reader, request: &mut OwnedArgs) -> Result<(), Fault> {
    request.clear();
    if reader.peek(1)? == b"#" {
        return reader.line().map(|_| ());
    }
    for _ in 0..count(reader, b'*')? {
        let len = count(reader, b'$')?;
        if len + request.size() as u64 > MAX_COMMAND {
            return Err(Fault::Unknown("a command of more than 3 GB"));
        }
        request.push(
            reader
                .take(len + 2)?
                .strip_suffix(b"\r\n")
                .ok_or(Fault::Damaged("an argument is not as long as it says"))?,
        );
    }
    Ok(())
}

fn count(reader: &mut Reader, kind: u8) -> Result<u64, Fault> {
    const MALFORMED: Fault = Fault::Damaged("this is not a command");
    if reader.peek(1)?.first().is_some_and(|&first| first != kind) {
        return Err(MALFORMED);
    }
    let digits = reader.line()?[1..].strip_suffix(b"\r\n");
    digits
        .and_then(parse_i64)
        .and_then(|count| u64::try_from(count).ok())
        .ok_or(MALFORMED)
}
