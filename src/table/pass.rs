//! A walk that visits each record that was there when it began, once, while the table changes.
//!
//! Beginning flips the meaning of the records' marks, which makes all of them unvisited at no cost.
//! New records are born visited. Whoever changes a record must [`visit`](Table::visit) it first.

use super::{Record, Slot, Table, hash};

/// A position in hash order, before which every record has been visited.
#[derive(Clone, Copy)]
pub struct Pass {
    position: u64,
    mark: bool,
}

impl Pass {
    /// For a record that has left the table.
    pub fn has_visited<V>(self, record: &Record<V>) -> bool {
        record.mark() == self.mark
    }
}

impl<V> Table<V> {
    /// The last pass must have ended.
    pub fn begin_pass(&mut self) -> Pass {
        self.mark = !self.mark;
        Pass {
            position: 0,
            mark: self.mark,
        }
    }

    /// The record, if this is its first visit.
    #[inline]
    pub fn visit(&mut self, slot: Slot) -> Option<&mut Record<V>> {
        let record = self.directory.segments[slot.segment]
            .slot_mut(slot.place)
            .as_mut()?;
        (record.mark() != self.mark).then(|| {
            record.set_mark(self.mark);
            record
        })
    }

    /// Visits the rest of one segment, or until `each` returns false. `None` once the pass is over.
    pub fn continue_pass(
        &mut self,
        pass: Pass,
        mut each: impl FnMut(&mut Record<V>) -> bool,
    ) -> Option<Pass> {
        let index = self.directory.locate(pass.position)?;
        let segment = &mut self.directory.segments[index];
        let is_done = segment.all_mut(|record| {
            let is_visited = record.mark() == pass.mark;
            record.set_mark(pass.mark);
            is_visited || each(record)
        });
        let position = if is_done {
            segment.range.end()
        } else {
            pass.position
        };
        (position < hash::END).then_some(Pass { position, ..pass })
    }
}
