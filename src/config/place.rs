//! Where a line of the config came from.

use std::fmt;

/// Where a line was written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place {
    pub source: String,
    pub(super) line: Option<usize>,
}

impl Place {
    pub(super) fn whole(source: &str) -> Self {
        Self {
            source: source.into(),
            line: None,
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.source)?;
        self.line
            .map_or(Ok(()), |line| write!(out, ", line {line}"))
    }
}
