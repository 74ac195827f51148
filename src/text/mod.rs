//! Redis's dialects of text: numbers, glob patterns and quoted words. Nothing here assumes UTF-8.

pub mod double;
pub mod extended;
pub mod glob;
pub mod number;
pub mod words;
