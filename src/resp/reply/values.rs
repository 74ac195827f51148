//! Writing each type of reply, in a way that hides RESP2 from RESP3.

use bytes::Bytes;

use super::{MIN_SHARED, Protocol, Reply};

impl Reply {
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` begins with the error's code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, value: impl Into<i64>) {
        match value.into() {
            value @ 0.. => self.header(b':', value as usize),
            value => self.line(b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    pub fn integer_or_null(&mut self, value: Option<i64>) {
        match value {
            Some(value) => self.integer(value),
            None => self.null(),
        }
    }

    /// An integer that is a length or a count.
    #[inline]
    pub fn count(&mut self, value: usize) {
        self.header(b':', value);
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        self.header(b'$', value.len());
        self.raw(value);
        self.raw(b"\r\n");
    }

    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An integer, sent as a string.
    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// A string that is sent from where it is stored.
    pub fn bulk_shared(&mut self, value: &Bytes) {
        if value.len() < MIN_SHARED {
            return self.bulk(value);
        }
        self.header(b'$', value.len());
        self.raw_shared(value);
        self.raw(b"\r\n");
    }

    /// Bytes that are already in the protocol, and are sent from where they lie.
    pub fn raw_shared(&mut self, bytes: &Bytes) {
        self.seal();
        self.push_chunk(bytes.clone());
    }

    /// Text for people to read. `format` is three letters, such as `txt`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.as_ref().len() + 4);
        for part in [format, b":".as_slice(), text.as_ref(), b"\r\n"] {
            self.raw(part);
        }
    }

    /// A missing value.
    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() {
            b"_\r\n"
        } else {
            b"$-1\r\n"
        });
    }

    /// A missing array, which RESP2 tells from a missing value.
    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() {
            b"_\r\n"
        } else {
            b"*-1\r\n"
        });
    }

    pub fn boolean(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.integer(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.number(b',', crate::text::double::format(value).as_bytes());
    }

    /// A double that is spelled out already, since it has more digits than an `f64`.
    pub fn decimal(&mut self, digits: &[u8]) {
        self.number(b',', digits);
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        self.number(b'(', digits);
    }

    /// Announces `len` elements.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// Announces `len` keys, each followed by its value.
    pub fn map(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len * 2),
            Protocol::Resp3 => self.header(b'%', len),
        }
    }

    /// Announces `len` elements in no particular order.
    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// Announces `len` pairs, such as members with their scores: a flat array in RESP2, and an
    /// array of arrays in RESP3. Each begins with [`pair`](Self::pair).
    pub fn pairs(&mut self, len: usize) {
        self.array(if self.is_resp3() {
            len
        } else {
            len.saturating_mul(2)
        });
    }

    #[inline]
    pub fn pair(&mut self) {
        if self.is_resp3() {
            self.array(2);
        }
    }

    /// Announces `len` elements of a message that was not asked for.
    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// A whole array of strings.
    pub fn bulks(&mut self, values: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// A map's key, in the style of a builder: `reply.field("id").integer(7)`.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, value: usize) {
        let digit = |value: usize| b'0' + value as u8;
        match value {
            0..10 => self.raw(&[kind, digit(value), b'\r', b'\n']),
            10..100 => self.raw(&[kind, digit(value / 10), digit(value % 10), b'\r', b'\n']),
            _ => self.long_header(kind, value),
        }
    }

    fn long_header(&mut self, kind: u8, value: usize) {
        self.raw(&[kind]);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    /// A line break in `text` would end the reply early, so it becomes a space.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.make_room(text.len() + 3);
        self.tail.push(kind);
        self.tail.extend(text.iter().map(|&byte| {
            if matches!(byte, b'\r' | b'\n') {
                b' '
            } else {
                byte
            }
        }));
        self.tail.extend_from_slice(b"\r\n");
    }

    fn number(&mut self, kind: u8, text: &[u8]) {
        match self.protocol {
            Protocol::Resp2 => self.bulk(text),
            Protocol::Resp3 => self.line(kind, text),
        }
    }
}
