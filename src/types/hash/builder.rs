//! Making a hash of many fields at once. What is packed in it is allocated once, at its final size.

use super::large::{Large, MAX_SHORT};
use super::timed::Tie;
use super::{Form, Hash, MAX_PACKED};
use crate::time::Instant;
use crate::types::Repeated;
use crate::types::packed::loader::Loader;
use crate::types::packed::{self, Element, MAX_ELEMENT_LEN};

pub struct Builder {
    /// The fields so far, until one comes that is long or has a deadline.
    draft: Option<packed::Builder>,
    /// The short fields without a deadline, if there will be too many to be packed.
    short: Option<Box<Loader<2>>>,
    hash: Hash,
}

impl Builder {
    /// `len` need not be right.
    pub fn expecting(len: usize) -> Self {
        let is_large = len > MAX_PACKED;
        Self {
            draft: (!is_large).then(packed::Builder::default),
            short: is_large.then(|| Box::new(Loader::expecting(len))),
            hash: match is_large {
                true => Hash(Form::Large(Box::<Large>::default())),
                false => Hash::default(),
            },
        }
    }

    #[inline]
    pub fn add(
        &mut self,
        field: &[u8],
        value: &[u8],
        deadline: Option<Instant>,
    ) -> Result<(), Repeated> {
        if let Some(short) = &mut self.short {
            if field.len() + value.len() <= MAX_SHORT && deadline.is_none() {
                short.add([Element::of(field), Element::of(value)]);
                return Ok(());
            }
            let records = &mut self.hash.unpacked().records;
            let is_new = records.insert(field, value, deadline, Instant::DAWN);
            return is_new.then_some(()).ok_or(Repeated);
        }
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
        self.settle()?;
        if let Some(short) = self.short {
            let (added, large) = (short.len(), self.hash.unpacked());
            large.short = short.finish();
            let mut records = large.records.table().iter();
            if large.short.len() < added || records.any(|it| large.short.get(it.key()).is_some()) {
                return Err(Repeated);
            }
        }
        Ok(self.hash)
    }

    fn settle(&mut self) -> Result<(), Repeated> {
        if let Some(draft) = self.draft.take() {
            self.hash.0 = Form::Packed(draft.finish_distinct(2).ok_or(Repeated)?);
        }
        Ok(())
    }
}
