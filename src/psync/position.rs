//! Where a replica's data stands in its primary's stream, as its files tell it. With that, it needs
//! only a partial sync after a restart.

use crate::text::number::parse_i64;

/// What the note in an AOF begins with. The number is the version of its format.
const NOTE: &str = "keylatch-position-1 ";
/// The auxiliary fields of a snapshot, as Redis names them.
const FIELDS: [&str; 3] = ["repl-id", "repl-offset", "repl-stream-db"];
/// Far from overflowing, whatever is added.
pub const MAX_OFFSET: u64 = 1 << 62;

#[derive(Debug, PartialEq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
    /// The database that the stream has selected.
    pub db: i64,
}

/// The length of a history's id, and of the mark that ends a snapshot of unknown length.
pub const ID_LEN: usize = 40;

pub fn random_id() -> String {
    (0..ID_LEN).map(|_| fastrand::digit(16)).collect()
}

pub fn is_id(id: &str) -> bool {
    id.len() == ID_LEN && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

impl Position {
    fn parse([id, offset, db]: [&[u8]; 3]) -> Option<Self> {
        Some(Self {
            id: str::from_utf8(id).ok().filter(|id| is_id(id))?.into(),
            offset: u64::try_from(parse_i64(offset)?)
                .ok()
                .filter(|&it| it < MAX_OFFSET)?,
            db: parse_i64(db)?,
        })
    }

    pub fn fields(&self) -> Vec<(&'static str, String)> {
        FIELDS
            .into_iter()
            .zip([
                self.id.clone(),
                self.offset.to_string(),
                self.db.to_string(),
            ])
            .collect()
    }

    pub fn from_fields(aux: &[(Vec<u8>, Vec<u8>)]) -> Option<Self> {
        let [id, offset, db] = FIELDS.map(|name| aux.iter().find(|(it, _)| it == name.as_bytes()));
        Self::parse([&id?.1, &offset?.1, &db?.1])
    }

    pub fn note(&self) -> String {
        format!("{NOTE}{} {} {}", self.id, self.offset, self.db)
    }

    pub fn from_note(note: &[u8]) -> Option<Self> {
        let words: Vec<_> = note
            .strip_prefix(NOTE.as_bytes())?
            .splitn(3, |&byte| byte == b' ')
            .collect();
        Self::parse(words.try_into().ok()?)
    }
}
