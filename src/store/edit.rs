//! The guard that every change to a collection goes through.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::{Entry, Event, Recorder, WrongType, discard_value};
use crate::types::{Feature, Hash, Variant};

const CHECKED: &str = "the key's type was checked when the guard was made";

/// A collection that may be changed. Dropping the guard counts the collection's memory,
/// deletes the key if the collection is left empty, and schedules the expiry of a hash's fields.
pub struct Edit<'a, T: Variant> {
    entry: Entry<'a>,
    size_before: usize,
    feature_before: Feature,
    /// The key was made for this edit, and the journal has not heard of it.
    is_unheard_of: bool,
    is_changed: bool,
    kind: PhantomData<T>,
}

#[inline]
fn measure<T: Variant>(collection: &T) -> (usize, Feature) {
    (collection.heap_size(), collection.feature())
}

impl<'a> Entry<'a> {
    /// The collection, if the key exists.
    #[inline]
    pub fn edit<T: Variant>(mut self) -> Result<Option<Edit<'a, T>>, WrongType> {
        self.prepare_for::<T>();
        let before = self.get::<T>()?.map(measure);
        Ok(before.map(|(size_before, feature_before)| Edit {
            entry: self,
            size_before,
            feature_before,
            is_unheard_of: false,
            is_changed: false,
            kind: PhantomData,
        }))
    }

    /// The collection, or a new one. A new one leaves no trace unless it is [`changed`](Edit::changed).
    #[inline]
    pub fn edit_or_create<T: Variant>(mut self) -> Result<Edit<'a, T>, WrongType> {
        self.prepare_for::<T>();
        let is_new = !self.exists();
        if is_new {
            self.create(T::default().into_value());
        }
        let (size_before, feature_before) = self.get::<T>()?.map(measure).expect(CHECKED);
        Ok(Edit {
            entry: self,
            size_before,
            feature_before,
            is_unheard_of: is_new,
            is_changed: false,
            kind: PhantomData,
        })
    }

    #[inline]
    fn prepare_for<T: Variant>(&mut self) {
        if T::NAME == Hash::NAME {
            self.finish_expiry();
        }
    }
}

impl<T: Variant> Edit<'_, T> {
    /// Tells the journal of a change.
    #[inline]
    pub fn changed(&mut self, event: Event) {
        if std::mem::take(&mut self.is_unheard_of) {
            self.entry.announce_lookup(Event::NEW);
        }
        self.is_changed = true;
        self.entry.changed(event);
    }

    /// Names fields that the next event of a hash concerns.
    #[inline]
    pub fn note_fields<'f>(&mut self, fields: impl IntoIterator<Item = &'f [u8]>) {
        let journal = &mut self.entry.store.journal;
        if journal.hears_fields {
            (fields.into_iter()).for_each(|field| journal.record_field(field));
        }
    }

    /// Empties the collection in constant time. It must come before the collection is replaced as a
    /// whole, since a snapshot may be walking it.
    pub fn clear(&mut self) {
        let (old, store) = (std::mem::take(&mut **self), &mut *self.entry.store);
        discard_value(old.into_value(), &mut store.garbage, &mut store.capture);
    }

    /// Takes what an AOF or a replica gets in place of the running command, if there is either.
    #[inline]
    pub fn recorder(&mut self) -> Option<Recorder<'_>> {
        self.entry.recorder()
    }

    #[inline]
    pub fn changed_if(&mut self, has_changed: bool, event: Event) {
        if has_changed {
            self.changed(event);
        }
    }
}

impl<T: Variant> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.entry.get().ok().flatten().expect(CHECKED)
    }
}

impl<T: Variant> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.entry.object_mut().and_then(T::of_mut).expect(CHECKED)
    }
}

impl<T: Variant> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let ((size, feature), is_spent) = (measure::<T>(self), self.is_spent());
        self.entry.recount(self.feature_before, feature);
        self.entry.resized(self.size_before, size);
        if self.is_unheard_of {
            self.entry.take_quietly();
        } else if is_spent {
            // This is part of the change that emptied it.
            self.entry.remove(Event::DEL);
            self.entry.store.changes -= u64::from(self.is_changed);
        } else if T::NAME == Hash::NAME {
            self.entry.schedule_fields();
        }
    }
}
