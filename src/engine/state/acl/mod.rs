//! Users and their rights.

pub mod absent;
pub mod allowed;
pub mod check;
pub mod databases;
pub mod file;
pub mod log;
pub mod names;
pub mod ordered;
pub mod rules;
pub mod selector;
pub mod user;
pub mod users;
