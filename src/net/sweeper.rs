//! Frees large values on another thread, so that deleting one pauses no client.

use std::sync::mpsc::{self, Sender};
use std::thread;

use crate::store::Garbage;

/// The thread starts with the first garbage, and ends when this is dropped.
#[derive(Default)]
pub struct Sweeper(Option<Sender<Vec<Garbage>>>);

impl Sweeper {
    pub fn dispose(&mut self, garbage: Vec<Garbage>) {
        if garbage.is_empty() {
            return;
        }
        let sender = self.0.get_or_insert_with(|| {
            let (sender, receiver) = mpsc::channel();
            let _ = thread::Builder::new()
                .name("sweeper".into())
                .spawn(|| receiver.into_iter().for_each(drop));
            sender
        });
        // Without a thread, sending fails and the garbage is dropped here.
        let _ = sender.send(garbage);
    }
}
