//! A command's arguments, borrowed from the buffer that they arrived in.

/// Where one argument lies in its buffer. The limit on pending input keeps buffers below 4 GB.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub(super) start: u32,
    len: u32,
}

impl Span {
    pub(super) fn new(start: usize, len: usize) -> Self {
        debug_assert!(start + len <= u32::MAX as usize);
        Self {
            start: start as u32,
            len: len as u32,
        }
    }

    #[inline]
    fn of(self, buffer: &[u8]) -> &[u8] {
        &buffer[self.start as usize..][..self.len as usize]
    }
}

/// A cursor over arguments. Cloning it is free, and is how a handler looks ahead.
#[derive(Clone, Debug, Default)]
pub struct Args<'a> {
    buffer: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    pub(super) fn new(buffer: &'a [u8], spans: &'a [Span]) -> Self {
        Self { buffer, spans }
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The argument `index` places ahead of the cursor.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| span.of(self.buffer))
    }

    /// Takes the next `count` arguments, if there are that many.
    #[inline]
    pub fn split_off(&mut self, count: usize) -> Option<Self> {
        let spans = self.spans.split_off(..count)?;
        Some(Self {
            buffer: self.buffer,
            spans,
        })
    }

    /// The remaining arguments two at a time, if their number is even.
    pub fn pairs(self) -> Option<impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone> {
        let (pairs, odd) = self.spans.as_chunks();
        odd.is_empty().then(|| {
            pairs
                .iter()
                .map(|[a, b]| (a.of(self.buffer), b.of(self.buffer)))
        })
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.spans
            .split_off_first()
            .map(|span| span.of(self.buffer))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// Arguments that outlive their request, or that never were one: queued, inline or from a script.
#[derive(Clone, Debug, Default)]
pub struct OwnedArgs {
    buffer: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    #[inline]
    pub fn push(&mut self, arg: &[u8]) {
        self.spans.push(Span::new(self.buffer.len(), arg.len()));
        self.buffer.extend_from_slice(arg);
    }

    /// Forgets the arguments, and keeps their memory unless it is large.
    pub fn clear(&mut self) {
        if self.size() > 1 << 16 {
            *self = Self::default();
        }
        self.buffer.clear();
        self.spans.clear();
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.buffer, &self.spans)
    }

    /// Bytes in use.
    pub fn size(&self) -> usize {
        self.buffer.len() + size_of_val(self.spans.as_slice())
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg.as_ref()));
        owned
    }
}
