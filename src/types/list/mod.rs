//! A list of strings, quick to change at either end.
//!
//! A list that fits in one [`Chunk`] is that chunk, with no other allocation. A longer one is a
//! [`Chain`] of at least two. It stays one while it is being walked.

mod buffer;
pub mod builder;
mod chain;
mod chunk;
pub(super) mod element;
mod end;
#[cfg(test)]
mod tests;

pub use end::End;

use super::Text;
use super::collection::Collection;
use super::walk::Ticket;
use chain::Chain;
use chunk::Chunk;
use element::Encoded;

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Short(Chunk),
    Long(Box<Chain>),
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Short(Chunk::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Short(chunk) => chunk.len(),
            Form::Long(chain) => chain.len(),
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Text<'_>> {
        self.iter_from(0)
    }

    /// The elements from `index` on, which is at most the length.
    pub fn iter_from(&self, index: usize) -> impl DoubleEndedIterator<Item = Text<'_>> {
        let (first, index) = match &self.0 {
            Form::Short(_) => (0, index),
            Form::Long(chain) => chain.locate(index),
        };
        (first..self.slots()).flat_map(move |slot| {
            (self.chunk(slot)).iter_from(if slot == first { index } else { 0 })
        })
    }

    /// How far from an end each copy of `value` is, among the first `limit` elements there.
    pub fn find(&self, value: &[u8], from: End, limit: usize) -> impl Iterator<Item = usize> {
        let wanted = Encoded::new(value);
        let chunks = (0..self.slots()).scan(0, move |passed, nth| {
            let chunk = self.chunk(match from {
                End::Front => nth,
                End::Back => self.slots() - 1 - nth,
            });
            let start = std::mem::replace(passed, *passed + chunk.len());
            (start < limit).then_some((start, chunk))
        });
        chunks.flat_map(move |(start, chunk)| {
            (chunk.find(wanted, from, limit - start)).map(move |distance| start + distance)
        })
    }

    #[inline]
    fn slots(&self) -> usize {
        match &self.0 {
            Form::Short(_) => 1,
            Form::Long(chain) => chain.chunks().len(),
        }
    }

    #[inline]
    fn chunk(&self, slot: usize) -> &Chunk {
        match &self.0 {
            Form::Short(chunk) => chunk,
            Form::Long(chain) => &chain.chunks()[slot],
        }
    }

    #[inline]
    pub fn peek(&self, end: End) -> Option<Text<'_>> {
        match &self.0 {
            Form::Short(chunk) => chunk.peek(end),
            Form::Long(chain) => chain.chunks().get(chain.slot_at(end))?.peek(end),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, value: &[u8]) {
        let element = Encoded::new(value);
        match &mut self.0 {
            Form::Short(chunk) if chunk.has_room_for(element.size()) => chunk.push(end, element),
            Form::Short(_) => self.as_chain(|chain| chain.push(end, element)),
            Form::Long(chain) => chain.push(end, element),
        }
    }

    #[cfg(test)]
    pub fn push_back(&mut self, value: &[u8]) {
        self.push(End::Back, value);
    }

    /// Removes up to `count` elements at `end`.
    #[inline]
    pub fn discard(&mut self, end: End, count: usize) {
        match &mut self.0 {
            Form::Short(chunk) => chunk.remove(end.span(count, chunk.len())),
            Form::Long(_) => self.as_chain(|chain| chain.discard(end, count)),
        }
    }

    /// Puts `value` before the element `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, value: &[u8]) {
        let element = Encoded::new(value);
        match &mut self.0 {
            Form::Short(chunk) if chunk.has_room_for(element.size()) => {
                chunk.insert(chunk.seek(index), element);
            }
            _ => self.as_chain(|chain| chain.insert(index, element)),
        }
    }

    /// Replaces the element `index`, which must exist.
    pub fn set(&mut self, index: usize, value: &[u8]) {
        let element = Encoded::new(value);
        if let Form::Short(chunk) = &mut self.0
            && chunk.replace(index, element)
        {
            return;
        }
        self.as_chain(|chain| chain.set(index, element));
    }

    /// Removes up to `limit` copies of `value`, the nearest to `from` first, and counts them.
    pub fn remove_equal(&mut self, value: &[u8], from: End, limit: usize) -> usize {
        let value = Encoded::new(value);
        match &mut self.0 {
            Form::Short(chunk) => chunk.remove_equal(value, from, limit),
            Form::Long(_) => self.as_chain(|chain| chain.remove_equal(value, from, limit)),
        }
    }

    pub(super) fn walk_on(&mut self, each: impl FnMut(Text)) -> bool {
        match &mut self.0 {
            Form::Long(chain) => chain.walk_on(|chunk| chunk.iter_from(0).for_each(each)),
            Form::Short(_) => false,
        }
    }

    /// Changes the list in its general form, and then gives it the form that suits its size.
    #[inline]
    fn as_chain<R>(&mut self, change: impl FnOnce(&mut Chain) -> R) -> R {
        let mut chain = match std::mem::take(self).0 {
            Form::Short(chunk) => Box::new(Chain::of(chunk)),
            Form::Long(chain) => chain,
        };
        let result = change(&mut chain);
        self.0 = chain.take_if_short().map_or(Form::Long(chain), Form::Short);
        result
    }
}

impl Collection for List {
    #[inline]
    fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Short(chunk) => chunk.heap_size(),
            Form::Long(chain) => chain.heap_size(),
        }
    }

    #[inline]
    fn is_spent(&self) -> bool {
        self.len() == 0
    }

    fn small_block(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Short(chunk) => chunk.block(),
            Form::Long(_) => None,
        }
    }

    fn has_parts(&self) -> bool {
        matches!(self.0, Form::Long(_))
    }

    fn begin_walk(&mut self, ticket: Ticket) {
        if let Form::Long(chain) = &mut self.0 {
            chain.begin_walk(ticket);
        }
    }

    fn ticket(&self) -> Option<Ticket> {
        match &self.0 {
            Form::Long(chain) => chain.ticket(),
            _ => None,
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Short(_) => "listpack",
            Form::Long(_) => "quicklist",
        }
    }
}
