//! For each slot, a mark of each of its keys: the first 32 bits of the key's position in the table.
//!
//! Marks lie in short runs, in no order, so adding one is a push. A slot that outgrows one run has
//! several, each for a range of marks. So no step depends on how many keys share a hash tag.

use std::collections::BTreeMap;

use crate::table::Hasher;
use crate::text::slot::{SLOTS, slot_of};

/// The bits of a position that a mark leaves out.
pub const MARK_SHIFT: u32 = 16;
const MAX_RUN: usize = 256;
/// An entry of `Many::runs`, in nodes that are half full.
const RUN_OVERHEAD: usize = 2 * size_of::<(u32, Run)>();

type Run = Vec<u32>;

struct Many {
    /// By the least mark that each may hold. There is always one for 0.
    runs: BTreeMap<u32, Run>,
    len: usize,
}

enum Marks {
    Few(Run),
    Many(Box<Many>),
}

pub struct SlotIndex {
    /// The table's.
    hasher: Hasher,
    /// Empty until there is a key.
    slots: Vec<Marks>,
    len: usize,
    run_bytes: usize,
}

impl SlotIndex {
    pub fn new(hasher: Hasher) -> Self {
        Self {
            hasher,
            slots: Vec::new(),
            len: 0,
            run_bytes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Bytes allocated.
    pub fn size(&self) -> usize {
        size_of_val(self.slots.as_slice()) + self.run_bytes
    }

    pub fn count(&self, slot: u16) -> usize {
        match self.slots.get(usize::from(slot)) {
            None => 0,
            Some(Marks::Few(run)) => run.len(),
            Some(Marks::Many(many)) => many.len,
        }
    }

    /// Each of a slot's marks once, though keys may share one.
    pub fn marks(&self, slot: u16) -> impl Iterator<Item = u32> {
        let (few, many) = match self.slots.get(usize::from(slot)) {
            None => (None, None),
            Some(Marks::Few(run)) => (Some(run), None),
            Some(Marks::Many(many)) => (None, Some(many.runs.values())),
        };
        few.into_iter()
            .chain(many.into_iter().flatten())
            .flat_map(|run| {
                let mut marks = run.clone();
                marks.sort_unstable();
                marks.dedup();
                marks
            })
    }

    #[inline]
    fn locate(&self, key: &[u8]) -> (usize, u32) {
        (
            slot_of(key).into(),
            (self.hasher.hash(key).position() >> MARK_SHIFT) as u32,
        )
    }

    #[inline(never)]
    pub fn add(&mut self, key: &[u8]) {
        if self.slots.is_empty() {
            self.slots = (0..SLOTS).map(|_| Marks::Few(Run::new())).collect();
        }
        let (slot, mark) = self.locate(key);
        let marks = &mut self.slots[slot];
        let run = match marks {
            Marks::Few(run) => run,
            Marks::Many(many) => {
                many.len += 1;
                many.run_of(mark).1
            }
        };
        if run.len() == run.capacity() {
            resize(run, &mut self.run_bytes);
        }
        run.push(mark);
        self.len += 1;
        if run.len() > MAX_RUN {
            marks.split(mark, &mut self.run_bytes);
        }
    }

    /// The key must have been added.
    #[inline(never)]
    pub fn remove(&mut self, key: &[u8]) {
        let (slot, mark) = self.locate(key);
        let (start, run) = match &mut self.slots[slot] {
            Marks::Few(run) => (0, run),
            Marks::Many(many) => {
                many.len -= 1;
                many.run_of(mark)
            }
        };
        // A lock is gone soon after it came.
        let at = run.iter().rposition(|&it| it == mark);
        run.swap_remove(at.expect("each key has a mark"));
        self.len -= 1;
        if run.capacity() > 2 * run.len() + 8 {
            resize(run, &mut self.run_bytes);
        }
        if start > 0 && run.is_empty() {
            self.run_bytes -= bytes_of(run) + RUN_OVERHEAD;
            if let Marks::Many(many) = &mut self.slots[slot] {
                many.runs.remove(&start);
            }
        }
    }
}

impl Many {
    fn run_of(&mut self, mark: u32) -> (u32, &mut Run) {
        let found = self.runs.range_mut(..=mark).next_back();
        found
            .map(|(&start, run)| (start, run))
            .expect("there is a run for 0")
    }
}

impl Marks {
    /// Halves the run that holds `mark`.
    #[cold]
    fn split(&mut self, mark: u32, bytes: &mut usize) {
        if let Self::Few(run) = self {
            *self = Self::Many(Box::new(Many {
                len: run.len(),
                runs: [(0, std::mem::take(run))].into(),
            }));
        }
        let Self::Many(many) = self else { return };
        let (_, low) = many.run_of(mark);
        low.sort_unstable();
        let middle = low[low.len() / 2];
        if middle > low[0] {
            let high = low.split_off(low.partition_point(|&it| it < middle));
            *bytes += bytes_of(&high) + RUN_OVERHEAD;
            resize(low, bytes);
            many.runs.insert(middle, high);
        }
    }
}

fn bytes_of(run: &Run) -> usize {
    run.capacity() * size_of::<u32>()
}

/// Leaves a little room, where a `Vec` by itself would leave up to half.
#[cold]
fn resize(run: &mut Run, bytes: &mut usize) {
    let mut resized = Run::with_capacity((run.len() + run.len() / 8 + 1).next_multiple_of(4));
    resized.extend_from_slice(run);
    *bytes = *bytes + bytes_of(&resized) - bytes_of(run);
    *run = resized;
}
