//! What values are made of, as files hold them.

use super::Text;
use super::stream::Part;
use crate::time::Instant;

pub enum Piece<'a> {
    /// A stretch of a string.
    Bytes(&'a [u8]),
    /// Of a list or a set.
    Element(Text<'a>),
    Scored(Text<'a>, f64),
    Field(Text<'a>, Text<'a>, Option<Instant>),
    Indexed(u64, Text<'a>),
    Stream(Part<'a>),
}
