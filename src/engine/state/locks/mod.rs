//! What is known of locks beyond their keys.

pub mod grants;
pub mod held;
mod notes;
pub mod tokens;
