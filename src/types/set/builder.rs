//! Making a set of many members at once. A small one is allocated once, at its final size.

use super::integers::{self, Integers};
use super::{Form, Set, can_pack};
use crate::text::number::parse_i64;
use crate::types::Repeated;
use crate::types::packed::{self, Element};

#[derive(Default)]
pub struct Builder {
    /// The members so far, until one comes that does not fit the form of the first.
    draft: Option<Draft>,
    set: Set,
}

enum Draft {
    Integers(Vec<i64>),
    Packed(packed::Builder),
}

impl Builder {
    /// For a set that does not sort the integers that come first.
    pub fn in_insertion_order() -> Self {
        Self {
            draft: Some(Draft::Packed(packed::Builder::default())),
            set: Set::default(),
        }
    }

    #[inline]
    pub fn add(&mut self, member: &[u8]) -> Result<(), Repeated> {
        let integer = parse_i64(member);
        if self.draft.is_none() && self.set.len() == 0 {
            self.draft = Some(match integer {
                Some(_) => Draft::Integers(Vec::with_capacity(64)),
                None => Draft::Packed(packed::Builder::default()),
            });
        }
        match (&mut self.draft, integer) {
            (Some(Draft::Integers(values)), Some(value)) if values.len() < integers::MAX_LEN => {
                values.push(value)
            }
            (Some(Draft::Packed(draft)), _) if can_pack(draft.len(), member) => {
                draft.push(Element::of(member))
            }
            _ => {
                self.settle()?;
                self.set.insert(member).then_some(()).ok_or(Repeated)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Set, Repeated> {
        self.settle().map(|()| self.set)
    }

    fn settle(&mut self) -> Result<(), Repeated> {
        self.set.0 = match self.draft.take() {
            None => return Ok(()),
            Some(Draft::Packed(draft)) => Form::Packed(draft.finish_distinct(1).ok_or(Repeated)?),
            Some(Draft::Integers(mut values)) => {
                values.sort_unstable();
                if !values.is_sorted_by(|a, b| a < b) {
                    return Err(Repeated);
                }
                Form::Integers(Integers::of(&values))
            }
        };
        Ok(())
    }
}
