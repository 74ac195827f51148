//! A file that a thread writes from chunks that the loop hands it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use super::{Disk, Task};

/// Past this many bytes in the queue, the walk waits for the disk.
const MAX_QUEUED: usize = 4 << 20;

pub struct SnapshotFile {
    /// `None` ends the file. If this is dropped before, the file is thrown away.
    chunks: mpsc::Sender<Option<Vec<u8>>>,
    queued: Arc<AtomicUsize>,
    /// Gives the file's size.
    pub task: Task<u64>,
}

impl SnapshotFile {
    /// `then` runs once the file is safely in its place.
    pub fn create(
        disk: &Disk,
        temporary: PathBuf,
        target: PathBuf,
        then: impl FnOnce(&Disk) -> io::Result<()> + Send + 'static,
    ) -> Self {
        let ((chunks, queue), queued) = (
            mpsc::channel::<Option<Vec<u8>>>(),
            Arc::new(AtomicUsize::new(0)),
        );
        let count = Arc::clone(&queued);
        let task = disk.spawn(move |disk| {
            let mut size = 0;
            disk.replace(&temporary, &target, |file| {
                while let Some(chunk) = queue.recv().map_err(io::Error::other)? {
                    disk.io.write(file, &chunk)?;
                    size += chunk.len() as u64;
                    let before = count.fetch_sub(chunk.len(), Ordering::Relaxed);
                    if (before - chunk.len()..before).contains(&(MAX_QUEUED / 2)) {
                        (disk.wake)();
                    }
                }
                Ok(())
            })?;
            then(disk).map(|()| size)
        });
        Self {
            chunks,
            queued,
            task,
        }
    }

    pub fn has_room(&self) -> bool {
        self.queued.load(Ordering::Relaxed) < MAX_QUEUED
    }

    /// If the thread has failed, its task says so.
    pub fn write(&self, chunk: Vec<u8>) {
        if !chunk.is_empty() {
            self.queued.fetch_add(chunk.len(), Ordering::Relaxed);
            let _ = self.chunks.send(Some(chunk));
        }
    }

    pub fn finish(&self) {
        let _ = self.chunks.send(None);
    }

    /// Waits until the thread has cleaned up.
    pub fn cancel(self) {
        drop(self.chunks);
        self.task.result(true);
    }
}
