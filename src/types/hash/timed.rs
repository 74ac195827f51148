//! A small hash that has had a deadline: packed rows of a field, its value and its deadline.
//!
//! As in Redis, the rows are in the order of their deadlines, and those without one come last. So
//! the earliest deadline is in the first row, and the expired fields are a prefix.

use crate::time::Instant;
use crate::types::packed::{Element, Packed, Text};

const WIDTH: usize = 3;
const NO_DEADLINE: Element = Element::Bytes(b"");

#[derive(Clone)]
pub struct Timed(Packed);

/// Where a row goes among those with the same deadline.
#[derive(Clone, Copy)]
pub enum Tie {
    First,
    Last,
}

impl Timed {
    /// `pairs` holds each field before its value.
    pub fn from_pairs(pairs: &Packed) -> Self {
        let rows = pairs.rows().map(|[name, value]| [name, value, NO_DEADLINE]);
        Self(rows.flatten().collect())
    }

    pub fn packed(&self) -> &Packed {
        &self.0
    }

    /// With the fields that have expired.
    pub fn stored(&self) -> usize {
        self.0.len() / WIDTH
    }

    pub fn count_overdue(&self, now: Instant) -> usize {
        (self.deadlines())
            .take_while(|&(_, deadline)| !is_live(deadline, now))
            .count()
    }

    pub fn earliest_deadline(&self) -> Option<Instant> {
        self.deadlines().next()?.1
    }

    /// Each row's offset and deadline.
    fn deadlines(&self) -> impl Iterator<Item = (usize, Option<Instant>)> {
        self.0.offsets(WIDTH).map(|at| (at, self.deadline_at(at)))
    }

    fn deadline_at(&self, row: usize) -> Option<Instant> {
        deadline_in(self.0.get(self.0.skip(row, 2)))
    }

    /// The offset and deadline of a field's row, even if it has expired.
    fn find(&self, name: &[u8]) -> Option<(usize, Option<Instant>)> {
        let (_, at) = self.0.find(Element::of(name), WIDTH)?;
        Some((at, self.deadline_at(at)))
    }

    pub fn holds(&self, name: &[u8]) -> bool {
        self.find(name).is_some()
    }

    /// The field's value and deadline.
    pub fn get(&self, name: &[u8], now: Instant) -> Option<(Text<'_>, Option<Instant>)> {
        let (at, deadline) = self.find(name)?;
        is_live(deadline, now).then(|| (self.0.get(self.0.after(at)).text(), deadline))
    }

    /// Returns whether the field is new.
    pub fn insert(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: Option<Instant>,
        now: Instant,
    ) -> bool {
        let old = self.find(name);
        match old {
            Some((at, held)) if held == deadline => {
                self.0.splice(self.0.after(at), 1, [Element::of(value)]);
            }
            Some((at, _)) => {
                self.0.splice(at, WIDTH, []);
                self.add(name, value, deadline, Tie::First);
            }
            None => self.add(name, value, deadline, Tie::First),
        }
        old.is_none_or(|(_, held)| !is_live(held, now))
    }

    /// Adds a field that it does not hold.
    pub fn add(&mut self, name: &[u8], value: &[u8], deadline: Option<Instant>, tie: Tie) {
        let [name, value] = [name, value].map(Element::of);
        let at = self.place_for(deadline, tie);
        self.0.splice(at, 0, [name, value, element_of(deadline)]);
    }

    /// The offset at which a row with this deadline belongs.
    fn place_for(&self, deadline: Option<Instant>, tie: Tie) -> usize {
        let Some(deadline) = deadline else {
            return self.0.end();
        };
        let comes_later = |other: Instant| match tie {
            Tie::First => other >= deadline,
            Tie::Last => other > deadline,
        };
        let next = (self.deadlines()).find(|(_, other)| other.is_none_or(comes_later));
        next.map_or(self.0.end(), |(at, _)| at)
    }

    pub fn remove(&mut self, name: &[u8], now: Instant) -> bool {
        self.find(name)
            .filter(|&(_, deadline)| is_live(deadline, now))
            .map(|(at, _)| self.0.splice(at, WIDTH, []))
            .is_some()
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Instant>, now: Instant) {
        let Some((at, old)) = self.find(name) else {
            return;
        };
        if is_live(old, now) && old.or(deadline).is_some() {
            let at = (self.0).relocate(at, WIDTH, self.place_for(deadline, Tie::First));
            (self.0).splice(self.0.skip(at, 2), 1, [element_of(deadline)]);
        }
    }

    pub fn iter_with_deadlines(
        &self,
        now: Instant,
    ) -> impl Iterator<Item = ((Text<'_>, Text<'_>), Option<Instant>)> {
        (self.0.rows::<WIDTH>())
            .map(|[name, value, deadline]| ((name.text(), value.text()), deadline_in(deadline)))
            .skip_while(move |&(_, deadline)| !is_live(deadline, now))
    }

    pub fn random(&self, now: Instant) -> Option<(Text<'_>, Text<'_>)> {
        let index = fastrand::choice(self.count_overdue(now)..self.stored())?;
        let [name, value] = self.0.row(self.0.skip(Packed::START, WIDTH * index));
        Some((name.text(), value.text()))
    }

    /// Removes every expired field, and returns how many.
    pub fn expire(&mut self, now: Instant, mut each: impl FnMut(&[u8])) -> usize {
        let count = self.count_overdue(now);
        if count > 0 {
            (self.0.offsets(WIDTH).take(count)).for_each(|at| each(&self.0.get(at).text()));
            self.0.splice(Packed::START, WIDTH * count, []);
        }
        count
    }
}

fn element_of(deadline: Option<Instant>) -> Element<'static> {
    deadline.map_or(NO_DEADLINE, |it| Element::Integer(it.as_millis()))
}

fn deadline_in(element: Element) -> Option<Instant> {
    match element {
        Element::Integer(millis) => Some(Instant::from_millis(millis)),
        Element::Bytes(_) => None,
    }
}

fn is_live(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_none_or(|deadline| deadline >= now)
}
