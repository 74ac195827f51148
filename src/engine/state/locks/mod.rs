//! What is known of locks beyond their keys.

pub mod grants;
mod notes;
pub mod tokens;
