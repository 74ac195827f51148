//! A value of any type.

use super::{Array, Blob, Collection, Feature, Hash, List, Set, SortedSet, Stream};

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
                    Self::String(blob) => Some(&blob.bytes()[..]).filter(|bytes| bytes.len() <= 1 << 16),
                    $(Self::$kind(collection) => collection.small_block()),*
                }
            }

            pub fn relocate(&mut self) {
                *self = match &*self {
                    Self::String(blob) => Self::String(Box::new(blob.bytes().to_vec().into())),
                    collection => collection.clone(),
                };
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

// Every collection's record pays for the largest variant.
const _: () = assert!(size_of::<Value>() <= 32);
