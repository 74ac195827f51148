//! Making a sorted set of many members at once. A small one whose members come in order is
//! allocated once, at its final size.

use arrayvec::ArrayVec;

use super::small::{MAX_LEN, Small};
use super::{Form, SortedSet, score};
use crate::types::Repeated;
use crate::types::packed::{self, Element, MAX_ELEMENT_LEN};

pub struct Builder {
    /// The members so far, until one comes that is out of order or cannot be packed.
    draft: Option<packed::Builder>,
    /// The score and the member that the draft ends with.
    last: (f64, ArrayVec<u8, MAX_ELEMENT_LEN>),
    set: SortedSet,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            draft: Some(packed::Builder::default()),
            last: (f64::NEG_INFINITY, ArrayVec::new()),
            set: SortedSet::default(),
        }
    }
}

impl Builder {
    #[inline]
    pub fn add(&mut self, member: &[u8], score: f64) -> Result<(), Repeated> {
        if let Some(draft) = &mut self.draft
            && draft.len() / 2 < MAX_LEN
            && (self.last.0, &self.last.1[..]) <= (score, member)
            && let Ok(short) = ArrayVec::try_from(member)
        {
            draft.push(Element::of(member));
            // As in any small sorted set, -0 becomes 0.
            draft.push(score::encode(score + 0.0, &mut [0; 8]));
            self.last = (score, short);
            return Ok(());
        }
        self.settle()?;
        self.set
            .insert(member, score)
            .map_or(Ok(()), |_| Err(Repeated))
    }

    pub fn finish(mut self) -> Result<SortedSet, Repeated> {
        self.settle().map(|()| self.set)
    }

    fn settle(&mut self) -> Result<(), Repeated> {
        if let Some(draft) = self.draft.take() {
            self.set.0 = Form::Small(Small(draft.finish_distinct(2).ok_or(Repeated)?));
        }
        Ok(())
    }
}
