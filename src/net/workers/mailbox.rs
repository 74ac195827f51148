//! A queue between two threads that each sleep in a poller.

use std::mem;
use std::sync::{Arc, Mutex, PoisonError};

use mio::Waker;

/// Messages go in and out by the batch, so a turn of either loop takes the lock once.
pub struct Mailbox<T> {
    messages: Mutex<Vec<T>>,
    reader: Arc<Waker>,
}

impl<T> Mailbox<T> {
    pub fn new(reader: Arc<Waker>) -> Arc<Self> {
        Arc::new(Self {
            messages: Mutex::default(),
            reader,
        })
    }

    /// Leaves `batch` empty.
    pub fn post(&self, batch: &mut Vec<T>) {
        if batch.is_empty() {
            return;
        }
        let mut messages = self.messages.lock().unwrap_or_else(PoisonError::into_inner);
        let is_first = messages.is_empty();
        messages.append(batch);
        drop(messages);
        // Otherwise the reader has been woken already, and has yet to look.
        if is_first {
            let _ = self.reader.wake();
        }
    }

    /// `batch` must be empty. The reader calls this after every poll.
    pub fn take(&self, batch: &mut Vec<T>) {
        mem::swap(
            batch,
            &mut self.messages.lock().unwrap_or_else(PoisonError::into_inner),
        );
    }
}
