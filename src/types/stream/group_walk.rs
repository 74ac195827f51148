//! The [walk](crate::types::walk) of one consumer group.
//!
//! Only its pending entries are walked. They tell who owns each, so the consumers' lists of IDs, which
//! a file has after them, are gathered on the way.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;

use super::delivery::Holder;
use super::part::{Activity, Part, Progress};
use super::{Consumer, Delivery, Id, Name};
use crate::types::walk::{Next, Ordered};

/// Each field is a stage, which is over once it is empty.
pub struct GroupWalk {
    progress: Option<Progress>,
    pending: Option<Ordered<Id, (Id, Delivery)>>,
    /// The rest of those of the consumer that was shown last.
    owned: VecDeque<Id>,
    consumers: BTreeMap<Name, (Activity, VecDeque<Id>)>,
    has_counted_released: bool,
    /// By their turns.
    released: BTreeMap<u64, Id>,
}

impl GroupWalk {
    pub fn new(progress: Progress, last_pending: Id, consumers: &BTreeMap<Name, Consumer>) -> Self {
        let note = |(name, consumer): (&Name, _)| {
            let activity = Activity::of(consumer);
            let ids = VecDeque::with_capacity(activity.pending);
            (name.clone(), (activity, ids))
        };
        Self {
            progress: Some(progress),
            pending: Some(Ordered::up_to(last_pending)),
            owned: VecDeque::new(),
            consumers: consumers.iter().map(note).collect(),
            has_counted_released: false,
            released: BTreeMap::new(),
        }
    }

    /// Comes before the delivery of `id` is changed, made or removed.
    pub fn keep(&mut self, id: Id, pending: &BTreeMap<Id, Delivery>) {
        if let Some(walk) = &mut self.pending {
            walk.keep(id, || Some((id, pending.get(&id)?.clone())));
        }
    }

    /// Shows `each` one part, or returns false.
    pub fn step(
        &mut self,
        name: &[u8],
        pending: &BTreeMap<Id, Delivery>,
        each: impl FnOnce(Part),
    ) -> bool {
        if let Some(progress) = self.progress.take() {
            each(Part::Group(name, progress));
        } else if let Some(walk) = &mut self.pending {
            let first_from = |bound| Some(*pending.range((bound, Bound::Unbounded)).next()?.0);
            match walk.next(first_from) {
                Some(Next::Unchanged(id)) => each(self.gather(id, &pending[&id])),
                Some(Next::Original((id, delivery))) => each(self.gather(id, &delivery)),
                None => {
                    self.pending = None;
                    each(Part::Consumers(self.consumers.len()));
                }
            }
        } else if let Some(id) = self.owned.pop_front() {
            each(Part::Id(id));
        } else if let Some((name, (activity, ids))) = self.consumers.pop_first() {
            self.owned = ids;
            each(Part::Consumer(&name, activity));
        } else if !std::mem::replace(&mut self.has_counted_released, true) {
            each(Part::Released(self.released.len()));
        } else if let Some((_, id)) = self.released.pop_first() {
            each(Part::Id(id));
        } else {
            return false;
        }
        true
    }

    fn gather<'d>(&mut self, id: Id, delivery: &'d Delivery) -> Part<'d> {
        match &delivery.holder {
            Holder::Nobody { turn } => _ = self.released.insert(*turn, id),
            Holder::Consumer { name, .. } => {
                let (_, ids) = (self.consumers.get_mut(name)).expect("an owner is a consumer");
                ids.push_back(id);
            }
        }
        Part::Pending(id, delivery)
    }
}
