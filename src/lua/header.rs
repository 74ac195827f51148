//! The `#!lua` line that may begin a script, and must begin a library.

use super::Failure;
use crate::text::words;

bitflags::bitflags! {
    /// What a script or function declares of itself.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1 << 0;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl Flags {
    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names()
            .map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }
}

type Words = Vec<Vec<u8>>;

/// The words of the first line, and the rest from that line's end on, so that no line moves.
fn split(source: &[u8]) -> Option<(Option<Words>, &[u8])> {
    let (line, body) = source.split_at(memchr::memchr(b'\n', source)?);
    let mut parts = Vec::new();
    let is_valid = words::split(line, |word| parts.push(word.to_vec())).is_ok();
    Some((is_valid.then_some(parts), body))
}

/// A script's flags, if it has a header, and its body.
pub fn script_flags(source: &[u8]) -> Result<(Option<Flags>, &[u8]), Failure> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (parts, body) = split(source).ok_or("Invalid script shebang")?;
    let (parts, mut flags) = (
        parts.ok_or("Invalid engine in script shebang")?,
        Flags::empty(),
    );
    if parts[0] != b"#!lua" {
        return Err(Failure::new(&[
            b"Unexpected engine in script shebang: ",
            &parts[0],
        ]));
    }
    for option in &parts[1..] {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| Failure::new(&[b"Unknown lua shebang option: ", option]))?;
        for name in names
            .split(|&byte| byte == b',')
            .filter(|_| !names.is_empty())
        {
            let flag = Flags::all()
                .iter()
                .find(|flag| flag.names().any(|known| known.as_bytes() == name));
            flags |=
                flag.ok_or_else(|| Failure::new(&[b"Unexpected flag in script shebang: ", name]))?;
        }
    }
    Ok((Some(flags), body))
}

/// A library's name and its body.
pub fn library_name(code: &[u8]) -> Result<(Vec<u8>, &[u8]), Failure> {
    if !code.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let (parts, body) = split(code)
        .and_then(|(parts, body)| Some((parts?, body)))
        .ok_or("Invalid library metadata")?;
    let mut name = None;
    for option in &parts[1..] {
        match option.split_at_checked(5) {
            Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => {
                if name.replace(value).is_some() {
                    return Err(
                        "Invalid metadata value, name argument was given multiple times".into(),
                    );
                }
            }
            _ => return Err(Failure::new(&[b"Invalid metadata value given: ", option])),
        }
    }
    let (name, engine) = (name.ok_or("Library name was not given")?, &parts[0][2..]);
    if name.is_empty()
        || !name
            .iter()
            .all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    {
        Err("Library names can only contain letters, numbers, or underscores(_) and must be at least one character long".into())
    } else if !engine.eq_ignore_ascii_case(b"lua") {
        Err(Failure::new(&[b"Engine '", engine, b"' not found"]))
    } else {
        Ok((name.to_vec(), body))
    }
}
