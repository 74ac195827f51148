//! What is known of locks beyond their keys.

pub mod grants;
pub mod held;
pub mod news;
mod notes;
pub mod tokens;
