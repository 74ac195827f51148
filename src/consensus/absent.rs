//! What stands in for the consensus thread in a build without the `consensus` feature.

use std::io;

use super::messages::{News, Order};
use super::setup::{Duplex, Setup};

pub enum Member {}

impl Member {
    pub fn start(_: Setup) -> io::Result<Self> {
        Err(io::Error::other(
            "this keylatch was built without the `consensus` feature",
        ))
    }

    pub fn order(&self, _: Order) {}

    pub fn adopt(&self, _: Duplex) {}

    pub fn has_data(&self) -> bool {
        false
    }

    pub fn take_news(&mut self, _: bool) -> Option<News> {
        None
    }
}
