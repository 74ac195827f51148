//! The list of the files that make up the AOF: a base, then increments in order.

use std::io;
use std::path::{Path, PathBuf};

use super::{Disk, LoadError};
use crate::text::words;

#[derive(Clone, PartialEq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Default)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
}

impl Manifest {
    /// Where the manifest of the AOF called `name` is.
    pub fn path(folder: &Path, name: impl AsRef<Path>) -> PathBuf {
        folder.join(name).with_added_extension("manifest")
    }

    /// `path` is for errors.
    pub fn parse(text: &[u8], path: &Path) -> Result<Self, LoadError> {
        let bad = |line, cause| LoadError::BadManifest(path.into(), line, cause);
        let mut manifest = Self::default();
        for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
            if line.trim_ascii().is_empty() || line.starts_with(b"#") {
                continue;
            }
            match parse_line(line).ok_or_else(|| {
                bad(
                    number,
                    "it does not name a file, its sequence number and its type",
                )
            })? {
                (part, 'b') if manifest.base.is_none() => manifest.base = Some(part),
                (part, 'i')
                    if manifest
                        .increments
                        .last()
                        .is_none_or(|last| last.sequence < part.sequence) =>
                {
                    manifest.increments.push(part)
                }
                // History, which Redis was about to delete.
                (_, 'h') => {}
                (_, 'b' | 'i') => return Err(bad(number, "the file is out of order")),
                _ => return Err(LoadError::UnknownPart(path.into(), number)),
            }
        }
        if manifest.parts().next().is_none() {
            Err(bad(1, "it lists no file"))
        } else {
            Ok(manifest)
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn save(&self, disk: &Disk, path: &Path) -> io::Result<()> {
        let line = |part: &Part, kind| {
            let is_plain = part
                .name
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            let name = if is_plain {
                part.name.clone()
            } else {
                format!("\"{}\"", part.name.as_bytes().escape_ascii())
            };
            format!("file {name} seq {} type {kind}\n", part.sequence)
        };
        let text: String = self
            .base
            .iter()
            .map(|part| line(part, 'b'))
            .chain(self.increments.iter().map(|part| line(part, 'i')))
            .collect();
        disk.save(path, text.as_bytes())
    }
}

fn parse_line(line: &[u8]) -> Option<(Part, char)> {
    let mut fields = Vec::new();
    words::split(line, |word| {
        fields.push(String::from_utf8_lossy(word).into_owned())
    })
    .ok()?;
    let value = |key| {
        fields
            .as_chunks()
            .0
            .iter()
            .find(|[name, _]| name == key)
            .map(|[_, value]| value)
    };
    let name = value("file").filter(|name| !name.contains('/'))?.clone();
    Some((
        Part {
            name,
            sequence: value("seq")?.parse::<u32>().ok()?.into(),
        },
        value("type")?.parse().ok()?,
    ))
}
