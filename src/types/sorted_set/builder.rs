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
    negative_zeros: NegativeZeros,
    set: SortedSet,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            draft: Some(packed::Builder::default()),
            last: (f64::NEG_INFINITY, ArrayVec::new()),
            negative_zeros: NegativeZeros::default(),
            set: SortedSet::default(),
        }
    }
}

/// As in Redis, a small set stores -0 as 0, and a large one keeps the sign. These are the members
/// that lost it on the way to a set that may turn out large.
#[derive(Default)]
struct NegativeZeros(Vec<Vec<u8>>);

impl NegativeZeros {
    #[inline]
    fn note(&mut self, set: &SortedSet, member: &[u8], score: f64) {
        if score.to_bits() == (-0f64).to_bits() && matches!(set.0, Form::Small(_)) {
            self.0.push(member.into());
        }
    }

    fn restore(self, set: &mut SortedSet) {
        if let Form::Large(_) = set.0 {
            for member in self.0 {
                // Since -0 equals 0, an update would change nothing.
                set.remove(&member);
                set.insert(&member, -0.0);
            }
        }
    }
}

impl<M: AsRef<[u8]>> FromIterator<(M, f64)> for SortedSet {
    fn from_iter<I: IntoIterator<Item = (M, f64)>>(items: I) -> Self {
        let (mut set, mut negative_zeros) = (Self::default(), NegativeZeros::default());
        for (member, score) in items {
            negative_zeros.note(&set, member.as_ref(), score);
            set.insert(member.as_ref(), score);
        }
        negative_zeros.restore(&mut set);
        set
    }
}

impl Builder {
    #[inline]
    pub fn add(&mut self, member: &[u8], score: f64) -> Result<(), Repeated> {
        self.negative_zeros.note(&self.set, member, score);
        if let Some(draft) = &mut self.draft
            && draft.len() / 2 < MAX_LEN
            && (self.last.0, &self.last.1[..]) <= (score, member)
            && let Ok(short) = ArrayVec::try_from(member)
        {
            draft.push(Element::of(member));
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
        self.settle()?;
        self.negative_zeros.restore(&mut self.set);
        Ok(self.set)
    }

    fn settle(&mut self) -> Result<(), Repeated> {
        if let Some(draft) = self.draft.take() {
            self.set.0 = Form::Small(Small(draft.finish_distinct(2).ok_or(Repeated)?));
        }
        Ok(())
    }
}
