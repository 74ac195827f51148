//! A file that a thread writes from chunks that the loop hands it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

use super::{Disk, Task};

/// Past this many bytes in the queue, the walk waits for the disk.
const MAX_QUEUED: usize = 1 << 20;

/// The file is synced at each multiple of this. Left to the end, its writes would flood the disk,
/// and stall the AOF's syncs and even the whole of a virtual machine.
const SYNC_STEP: u64 = 4 << 20;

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
                    if size % SYNC_STEP < chunk.len() as u64 {
                        disk.io.sync(file)?;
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

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::Mutex;

    use super::*;
    use crate::files::Io;

    /// Notes how many megabytes a file has at each sync.
    #[derive(Default)]
    struct Syncs(Mutex<Vec<u64>>);

    impl Io for Syncs {
        fn sync(&self, file: &File) -> io::Result<()> {
            let found = Some(file.metadata()?).filter(|it| it.is_file());
            self.0
                .lock()
                .unwrap()
                .extend(found.map(|it| it.len() >> 20));
            Ok(())
        }
    }

    #[test]
    fn it_is_synced_as_it_grows() {
        let (folder, syncs) = (
            tempfile::TempDir::new().unwrap(),
            Arc::new(Syncs::default()),
        );
        let disk = Disk {
            io: Arc::clone(&syncs) as _,
            ..Disk::default()
        };
        let [temporary, target] = ["a", "b"].map(|name| folder.path().join(name));
        let file = SnapshotFile::create(&disk, temporary, target, |_| Ok(()));
        [1, 2, 2, 2, 1, 1]
            .iter()
            .for_each(|size| file.write(vec![0; size << 20]));
        file.finish();
        assert_eq!(file.task.result(true).unwrap().unwrap(), 9 << 20);
        assert_eq!(*syncs.0.lock().unwrap(), [5, 8, 9]);
    }
}
