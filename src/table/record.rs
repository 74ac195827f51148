//! A key, its deadline and its value in one allocation, behind a pointer of one word.
//!
//! ```text
//! short value:  | header | deadline? | key | value |
//! object:       | header | deadline? | key | padding | object |
//! ```
//!
//! Every `unsafe` block rests on one invariant: the pointer owns a fully initialised allocation
//! whose layout is the one that its header describes, and of the header only the mark and the
//! stamp ever change.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::slice;

use crate::time::Instant;

const WORD: usize = 8;
/// Longer values are objects, since changing an inline value's length copies all of it.
const MAX_INLINE_VALUE: usize = 4096;
const HAS_DEADLINE: u32 = 1;
const HAS_OBJECT: u32 = 2;
const MARK: u32 = 4;
const IS_CLAIM: u32 = 8;
/// The width of a record's stamp, which lies above those flags.
pub const STAMP_BITS: u32 = 28;
const STAMP_SHIFT: u32 = u32::BITS - STAMP_BITS;
const DEADLINE_AT: usize = size_of::<Header>();

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// With an object, the key's length. Otherwise the key's in the low half, the value's above.
    lengths: u32,
    flags: u32,
}

impl Header {
    fn new(lengths: u32, flags: u32, deadline: Option<Instant>) -> Self {
        let flags = flags | deadline.map_or(0, |_| HAS_DEADLINE);
        Self { lengths, flags }
    }

    fn has_deadline(self) -> bool {
        self.flags & HAS_DEADLINE != 0
    }

    fn has_object(self) -> bool {
        self.flags & HAS_OBJECT != 0
    }

    /// The key's offset and length.
    fn key(self) -> (usize, usize) {
        let offset = DEADLINE_AT + size_of::<Instant>() * usize::from(self.has_deadline());
        let mask = if self.has_object() { u32::MAX } else { 0xffff };
        (offset, (self.lengths & mask) as usize)
    }

    /// The offset and length of the inline value or the object.
    fn payload<V>(self) -> (usize, usize) {
        let (offset, len) = self.key();
        if self.has_object() {
            ((offset + len).next_multiple_of(WORD), size_of::<V>())
        } else {
            (offset + len, (self.lengths >> 16) as usize)
        }
    }

    fn layout<V>(self) -> Layout {
        const { assert!(align_of::<V>() <= WORD) };
        let (offset, len) = self.payload::<V>();
        Layout::from_size_align(offset + len, WORD)
            .expect("a key is far smaller than the address space")
    }
}

/// What a record holds beside its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload<Inline, Object> {
    Inline(Inline),
    Object(Object),
}

/// Tells when an object wants attention, if ever.
pub type AlarmOf<V> = fn(&V) -> Option<Instant>;

pub struct Record<V> {
    header: NonNull<Header>,
    owns: PhantomData<V>,
}

// SAFETY: a record owns its allocation and its object, as a `Box` does.
unsafe impl<V: Send> Send for Record<V> {}

impl<V> Record<V> {
    /// A record that holds `value` itself, if key and value are short enough.
    #[inline]
    pub fn inline(key: &[u8], value: &[u8], deadline: Option<Instant>) -> Option<Self> {
        if key.len() > usize::from(u16::MAX) || value.len() > MAX_INLINE_VALUE {
            return None;
        }
        let lengths = (key.len() | value.len() << 16) as u32;
        let header = Header::new(lengths, 0, deadline);
        let start = Self::allocate(header, key, deadline);
        // SAFETY: the layout has room for `value` at this offset, which completes the record.
        unsafe {
            start
                .add(header.payload::<V>().0)
                .copy_from_nonoverlapping(NonNull::from(value).cast(), value.len())
        };
        Some(Self {
            header: start.cast(),
            owns: PhantomData,
        })
    }

    pub fn object(key: &[u8], object: V, deadline: Option<Instant>) -> Self {
        let lengths = u32::try_from(key.len()).expect("input is limited to less than 4 GB");
        let header = Header::new(lengths, HAS_OBJECT, deadline);
        let start = Self::allocate(header, key, deadline);
        // SAFETY: the layout has aligned room for a `V` at this offset, which completes the record.
        unsafe { start.add(header.payload::<V>().0).cast::<V>().write(object) };
        Self {
            header: start.cast(),
            owns: PhantomData,
        }
    }

    /// Writes all but the payload. `header` must describe `key` and `deadline`.
    #[inline]
    fn allocate(header: Header, key: &[u8], deadline: Option<Instant>) -> NonNull<u8> {
        let layout = header.layout::<V>();
        // SAFETY: no layout is empty, and each write is within the layout.
        unsafe {
            let Some(start) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            start.cast::<Header>().write(header);
            if let Some(deadline) = deadline {
                start.add(DEADLINE_AT).cast::<Instant>().write(deadline);
            }
            start
                .add(header.key().0)
                .copy_from_nonoverlapping(NonNull::from(key).cast(), key.len());
            start
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the allocation begins with its header.
        unsafe { self.header.read() }
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.header.as_ptr().wrapping_byte_add(offset).cast()
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let (offset, len) = self.header().key();
        // SAFETY: the header says that the key lies there.
        unsafe { slice::from_raw_parts(self.at(offset), len) }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        // SAFETY: it is read only if the header says that it is there.
        self.header()
            .has_deadline()
            .then(|| unsafe { self.at::<Instant>(DEADLINE_AT).read() })
    }

    #[inline]
    pub fn payload(&self) -> Payload<&[u8], &V> {
        let header = self.header();
        let (offset, len) = header.payload::<V>();
        // SAFETY: the header says which payload there is, and where.
        unsafe {
            match header.has_object() {
                true => Payload::Object(&*self.at(offset)),
                false => Payload::Inline(slice::from_raw_parts(self.at(offset), len)),
            }
        }
    }

    #[inline]
    pub fn payload_mut(&mut self) -> Payload<&mut [u8], &mut V> {
        let header = self.header();
        let (offset, len) = header.payload::<V>();
        // SAFETY: as in `payload`, and `&mut self` excludes every other borrow.
        unsafe {
            match header.has_object() {
                true => Payload::Object(&mut *self.at(offset)),
                false => Payload::Inline(slice::from_raw_parts_mut(self.at(offset), len)),
            }
        }
    }

    /// The time at which its object wants attention.
    #[inline]
    pub(super) fn alarm(&self, alarm_of: AlarmOf<V>) -> Option<Instant> {
        match self.payload() {
            Payload::Inline(_) => None,
            Payload::Object(object) => alarm_of(object),
        }
    }

    /// One bit that is the table's to use.
    #[inline]
    pub(super) fn mark(&self) -> bool {
        self.header().flags & MARK != 0
    }

    #[inline]
    pub(super) fn set_mark(&mut self, mark: bool) {
        let flags = self.header().flags & !MARK | if mark { MARK } else { 0 };
        // SAFETY: the header is this record's own, and its layout does not depend on the mark.
        unsafe { (*self.header.as_ptr()).flags = flags };
    }

    /// Makes it one of the records that the table counts apart while they have a deadline.
    #[inline]
    pub fn into_claim(self) -> Self {
        // SAFETY: the header is this record's own, and its layout does not depend on this flag.
        unsafe { (*self.header.as_ptr()).flags |= IS_CLAIM };
        self
    }

    #[inline]
    pub fn is_claim(&self) -> bool {
        self.header().flags & IS_CLAIM != 0 && self.header().has_deadline()
    }

    /// A number that is the owner's to use. The table keeps it when a record is replaced.
    #[inline]
    pub fn stamp(&self) -> u32 {
        self.header().flags >> STAMP_SHIFT
    }

    #[inline]
    pub fn set_stamp(&mut self, stamp: u32) {
        let flags = self.header().flags & ((1 << STAMP_SHIFT) - 1) | stamp << STAMP_SHIFT;
        // SAFETY: the header is this record's own, and its layout does not depend on the stamp.
        unsafe { (*self.header.as_ptr()).flags = flags };
    }

    /// The allocation, if only to ask the allocator about it.
    pub fn block(&self) -> &[u8] {
        // SAFETY: the header is initialised, and has no padding.
        unsafe { slice::from_raw_parts(self.at(0), size_of::<Header>()) }
    }

    /// Moves the record to a new allocation.
    pub fn relocate(&mut self) {
        let layout = self.header().layout::<V>();
        // SAFETY: both blocks have this layout. A copy of the bytes moves the object, and the old
        // block is freed without dropping it.
        unsafe {
            if let Some(new) = NonNull::new(alloc::alloc(layout)) {
                new.copy_from_nonoverlapping(self.header.cast(), layout.size());
                alloc::dealloc(self.at(0), layout);
                self.header = new.cast();
            }
        }
    }

    /// Sets the deadline in place, which fails if that would add or remove one.
    pub fn try_set_deadline(&mut self, deadline: Option<Instant>) -> bool {
        let fits = self.header().has_deadline() == deadline.is_some();
        if let (true, Some(deadline)) = (fits, deadline) {
            // SAFETY: the header says that there is a deadline to overwrite.
            unsafe { self.at::<Instant>(DEADLINE_AT).write(deadline) };
        }
        fits
    }

    /// The object, moved out; or the record back if its value is inline.
    pub fn into_object(self) -> Result<V, Self> {
        let header = self.header();
        if !header.has_object() {
            return Err(self);
        }
        let record = ManuallyDrop::new(self);
        // SAFETY: the object is read once, and the record is then freed without dropping it.
        unsafe {
            let object = record.at::<V>(header.payload::<V>().0).read();
            alloc::dealloc(record.at(0), header.layout::<V>());
            Ok(object)
        }
    }

    /// Bytes allocated for the record, not counting what its object points to.
    #[inline]
    pub fn size(&self) -> usize {
        let (offset, len) = self.header().payload::<V>();
        crate::sys::heap::block_size(offset + len)
    }

    /// Starts loading the record into the cache.
    #[inline]
    pub fn prefetch(&self) {
        crate::sys::prefetch(self.at::<u8>(0));
        // A record need not begin on a cache line.
        crate::sys::prefetch(self.at::<u8>(55));
    }
}

impl<V: Clone> Clone for Record<V> {
    fn clone(&self) -> Self {
        let (key, deadline) = (self.key(), self.deadline());
        match self.payload() {
            Payload::Inline(value) => Self::inline(key, value, deadline).expect("it fitted before"),
            Payload::Object(object) => Self::object(key, object.clone(), deadline),
        }
    }
}

impl<V> Drop for Record<V> {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        // SAFETY: the record owns its object and its allocation, and is not used again.
        unsafe {
            if header.has_object() {
                self.at::<V>(header.payload::<V>().0).drop_in_place();
            }
            alloc::dealloc(self.at(0), header.layout::<V>());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::rc::Rc;

    #[test]
    fn every_shape_reads_back() {
        for deadline in [None, Some(Instant::from_millis(7))] {
            for (key_len, value_len) in [(0, 0), (3, 5), (65_535, MAX_INLINE_VALUE)] {
                let (key, value) = (vec![1; key_len], vec![2; value_len]);
                let mut inline = Record::<String>::inline(&key, &value, deadline).unwrap();
                inline.set_stamp((1 << STAMP_BITS) - 1);
                inline.relocate();
                assert_eq!(
                    (inline.stamp(), inline.mark()),
                    ((1 << STAMP_BITS) - 1, false)
                );
                assert_eq!(
                    (inline.key(), inline.deadline()),
                    (key.as_slice(), deadline)
                );
                assert_eq!(inline.payload(), Payload::Inline(value.as_slice()));

                let mut object = Record::object(&key, "text".to_owned(), deadline);
                assert_eq!(
                    object.try_set_deadline(Some(Instant::NEVER)),
                    deadline.is_some()
                );
                object.relocate();
                assert_eq!(object.key(), key);
                assert_eq!(object.deadline(), deadline.and(Some(Instant::NEVER)));
                assert_eq!(object.into_object().ok().unwrap(), "text");
            }
        }
    }

    #[test]
    fn long_keys_and_values_are_not_inlined() {
        assert!(Record::<()>::inline(&[0; 65_536], b"", None).is_none());
        assert!(Record::<()>::inline(b"", &[0; MAX_INLINE_VALUE + 1], None).is_none());
    }

    #[test]
    fn an_object_is_dropped_exactly_once() {
        let object = Rc::new(());
        drop(Record::object(b"k", Rc::clone(&object), None));
        let moved = Record::object(b"k", Rc::clone(&object), None).into_object();
        assert_eq!(Rc::strong_count(&object), 2);
        drop(moved);
        assert_eq!(Rc::strong_count(&object), 1);
    }
}
