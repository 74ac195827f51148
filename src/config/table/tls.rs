//! Encrypted connections.

use crate::config::Directive;

#[derive(Clone, Default, PartialEq)]
pub struct TlsSettings {}

pub const ROWS: &[Directive] = &[];
