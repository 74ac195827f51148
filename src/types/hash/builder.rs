//! Making a hash of many fields at once. A small one is allocated once, at its final size.

use super::timed::Tie;
use super::{Form, Hash, MAX_PACKED};
use crate::time::Instant;
use crate::types::Repeated;
use crate::types::packed::{self, Element, MAX_ELEMENT_LEN};

pub struct Builder {
    /// The fields so far, until one comes that is long or has a deadline.
    draft: Option<packed::Builder>,
    hash: Hash,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            draft: Some(packed::Builder::default()),
            hash: Hash::default(),
        }
    }
}

impl Builder {
    #[inline]
    pub fn add(
        &mut self,
        field: &[u8],
        value: &[u8],
        deadline: Option<Instant>,
    ) -> Result<(), Repeated> {
        if let Some(draft) = &mut self.draft
            && draft.len() / 2 < MAX_PACKED
            && field.len().max(value.len()) <= MAX_ELEMENT_LEN
            && deadline.is_none()
        {
            draft.push(Element::of(field));
            draft.push(Element::of(value));
            return Ok(());
        }
        self.settle()?;
        if deadline.is_some() {
            self.hash.make_room_for_deadlines();
        }
        if let Some(timed) = self.hash.timed_with_room(field, value) {
            if timed.holds(field) {
                return Err(Repeated);
            }
            timed.add(field, value, deadline, Tie::Last);
            return Ok(());
        }
        if !self.hash.insert(field, value, Instant::DAWN) {
            return Err(Repeated);
        }
        if deadline.is_some() {
            self.hash.set_deadline(field, deadline, Instant::DAWN);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Hash, Repeated> {
        self.settle().map(|()| self.hash)
    }

    fn settle(&mut self) -> Result<(), Repeated> {
        if let Some(draft) = self.draft.take() {
            self.hash.0 = Form::Packed(draft.finish_distinct(2).ok_or(Repeated)?);
        }
        Ok(())
    }
}
