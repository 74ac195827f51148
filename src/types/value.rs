//! A value of any type.

use super::{
    Array, Blob, Collection, Depth, Feature, Hash, List, Piece, Set, SortedSet, Stream, Ticket,
};
use crate::time::Instant;
use crate::types::array::MAX_INDEX;

/// A collection's place in [`Value`].
pub trait Variant: Collection {
    /// What `TYPE` answers.
    const NAME: &str;

    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! values {
    ($($kind:ident = $name:literal),*) => {
        /// A value that is not stored inline in its record.
        #[derive(Clone)]
        pub enum Value {
            String(Box<Blob>),
            $($kind($kind)),*
        }

        impl Value {
            pub fn type_name(&self) -> &'static str {
                match self {
                    Self::String(_) => "string",
                    $(Self::$kind(_) => $name),*
                }
            }

            pub fn heap_size(&self) -> usize {
                match self {
                    Self::String(blob) => blob.heap_size(),
                    $(Self::$kind(collection) => collection.heap_size()),*
                }
            }

            pub fn feature(&self) -> Feature {
                match self {
                    Self::String(_) => Feature::Plain,
                    $(Self::$kind(collection) => collection.feature()),*
                }
            }

            /// The allocation that `relocate` moves, if there is one that is quick to copy.
            pub fn small_block(&self) -> Option<&[u8]> {
                match self {
                    _ if self.ticket().is_some() => None,
                    Self::String(blob) => Some(&blob.bytes()[..]).filter(|bytes| bytes.len() <= 1 << 16),
                    $(Self::$kind(collection) => collection.small_block()),*
                }
            }

            /// Starts loading a small collection's elements, or the place of a member in a large one.
            #[inline]
            pub fn prefetch(&self, member: Option<&[u8]>, depth: Depth) {
                match self {
                    Self::String(_) => {}
                    $(Self::$kind(collection) => match (collection.small_block(), member) {
                        (Some(block), _) if depth == Depth::Near => crate::sys::prefetch_start(block),
                        (None, Some(name)) => collection.prefetch_member(name, depth),
                        _ => {}
                    }),*
                }
            }

            pub fn relocate(&mut self) {
                *self = match &*self {
                    Self::String(blob) => Self::String(Box::new(blob.bytes().to_vec().into())),
                    collection => collection.clone(),
                };
            }

            pub fn has_parts(&self) -> bool {
                match self {
                    Self::String(_) => true,
                    $(Self::$kind(collection) => collection.has_parts()),*
                }
            }

            pub fn begin_walk(&mut self, ticket: Ticket) {
                match self {
                    Self::String(blob) => blob.begin_walk(ticket),
                    $(Self::$kind(collection) => collection.begin_walk(ticket)),*
                }
            }

            pub fn ticket(&self) -> Option<Ticket> {
                match self {
                    Self::String(blob) => blob.ticket(),
                    $(Self::$kind(collection) => collection.ticket()),*
                }
            }

            pub fn encoding(&self) -> &'static str {
                match self {
                    Self::String(_) => "raw",
                    $(Self::$kind(collection) => collection.encoding()),*
                }
            }
        }

        $(impl Variant for $kind {
            const NAME: &str = $name;

            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                if let Value::$kind(collection) = value { Some(collection) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$kind(collection) = value { Some(collection) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$kind(self)
            }
        })*
    };
}

values!(
    Array = "array",
    Hash = "hash",
    List = "list",
    Set = "set",
    SortedSet = "zset",
    Stream = "stream"
);

impl Value {
    /// Shows `each` all of it, but for the fields with a deadline before `horizon`.
    #[inline]
    pub fn pieces(&self, horizon: Instant, mut each: impl FnMut(Piece)) {
        match self {
            Self::String(blob) => each(Piece::Bytes(blob.bytes())),
            Self::Array(array) => (array.range(0..=MAX_INDEX))
                .for_each(|(index, value)| each(Piece::Indexed(index, value))),
            Self::Hash(hash) => (hash.iter_with_deadlines(horizon))
                .for_each(|((name, value), deadline)| each(Piece::Field(name, value, deadline))),
            Self::List(list) => list.iter().for_each(|it| each(Piece::Element(it))),
            Self::Set(set) => set.iter().for_each(|it| each(Piece::Element(it))),
            Self::SortedSet(set) => {
                (set.iter()).for_each(|(member, score)| each(Piece::Scored(member, score)))
            }
            Self::Stream(stream) => stream.parts(|part| each(Piece::Stream(part))),
        }
    }

    /// Shows `each` the next part of what it held when its walk began. Returns whether there may be more.
    pub fn walk_on(&mut self, each: &mut dyn FnMut(Piece)) -> bool {
        match self {
            Self::String(blob) => blob.walk_on(|bytes| each(Piece::Bytes(bytes))),
            Self::Array(array) => array.walk_on(|index, value| each(Piece::Indexed(index, value))),
            Self::Hash(hash) => {
                hash.walk_on(|(name, value), deadline| each(Piece::Field(name, value, deadline)))
            }
            Self::List(list) => list.walk_on(|it| each(Piece::Element(it))),
            Self::Set(set) => set.walk_on(|it| each(Piece::Element(it))),
            Self::SortedSet(set) => set.walk_on(|member, score| each(Piece::Scored(member, score))),
            Self::Stream(stream) => stream.walk_on(|part| each(Piece::Stream(part))),
        }
    }
}

// Every collection's record pays for the largest variant.
const _: () = assert!(size_of::<Value>() <= 32);
