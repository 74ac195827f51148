//! Buffered input, and the format's lengths and strings.

use std::io::{ErrorKind, Read};

use super::{Checksum, Fault, checksum, lzf};
use crate::types::Element;

const BUFFER_SIZE: usize = 256 * 1024;
const MAX_LINE: usize = 1024;
/// Far more than any string that a server can hold by default.
const MAX_DECOMPRESSED: u64 = i32::MAX as u64;

pub struct Reader<'a> {
    source: Box<dyn Read + 'a>,
    /// Bytes that are still in the source, at most.
    unread: u64,
    buffer: Vec<u8>,
    at: usize,
    /// The length and the checksum of what came before the buffer.
    passed: u64,
    passed_sum: Checksum,
    /// The latest string that had to be decoded.
    decoded: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(source: impl Read + 'a, len: u64) -> Self {
        Self {
            source: Box::new(source),
            unread: len,
            buffer: Vec::new(),
            at: 0,
            passed: 0,
            passed_sum: checksum(),
            decoded: Vec::new(),
        }
    }

    /// For a socket. It is never asked for more than is needed next, which might not come.
    pub fn endless(source: impl Read + 'a) -> Self {
        Self::new(source, u64::MAX / 2)
    }

    /// What has been read from the source and not taken.
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.at..]
    }

    /// The checksum covers only what follows.
    pub fn restart_checksum(&mut self) {
        self.passed += self.at as u64;
        self.buffer.drain(..std::mem::take(&mut self.at));
        self.passed_sum = checksum();
    }

    /// The next line, with its end. It must be short.
    pub fn line(&mut self) -> Result<&[u8], Fault> {
        loop {
            let known = self.buffered().len();
            match memchr::memchr(b'\n', self.buffered()) {
                Some(end @ ..MAX_LINE) => return self.take(end as u64 + 1),
                _ if known >= MAX_LINE => return Err(Fault::Damaged("a line has no end")),
                _ => self.refill(known as u64 + 1)?,
            }
        }
    }

    pub fn of(bytes: &'a [u8]) -> Self {
        Self::new(bytes, bytes.len() as u64)
    }

    pub fn offset(&self) -> u64 {
        self.passed + self.at as u64
    }

    pub fn remaining(&self) -> u64 {
        self.unread + (self.buffer.len() - self.at) as u64
    }

    /// Of all that has been taken.
    pub(super) fn checksum(&self) -> u64 {
        let mut sum = self.passed_sum;
        sum.update(&self.buffer[..self.at]);
        sum.finalize()
    }

    /// The next `len` bytes, or as many as there are, without taking them.
    pub fn peek(&mut self, len: usize) -> Result<&[u8], Fault> {
        let len = self.take((len as u64).min(self.remaining()))?.len();
        self.at -= len;
        Ok(&self.buffer[self.at..][..len])
    }

    #[inline(always)]
    pub fn take(&mut self, len: u64) -> Result<&[u8], Fault> {
        if len > (self.buffer.len() - self.at) as u64 {
            self.refill(len)?;
        }
        self.at += len as usize;
        Ok(&self.buffer[self.at - len as usize..self.at])
    }

    #[cold]
    fn refill(&mut self, len: u64) -> Result<(), Fault> {
        if len > self.remaining() {
            return Err(Fault::Truncated);
        }
        self.passed_sum.update(&self.buffer[..self.at]);
        self.passed += self.at as u64;
        self.buffer.drain(..std::mem::take(&mut self.at));
        self.buffer.shrink_to(2 * BUFFER_SIZE);
        let mut filled = self.buffer.len();
        while (filled as u64) < len {
            if filled == self.buffer.len() {
                // It grows only as fast as bytes arrive.
                let more = (len - filled as u64)
                    .min(filled as u64)
                    .max(BUFFER_SIZE as u64)
                    .min(self.unread);
                self.buffer.resize(filled + more as usize, 0);
            }
            match self.source.read(&mut self.buffer[filled..]) {
                Ok(read @ 1..) => {
                    (filled, self.unread) = (filled + read, self.unread - read as u64)
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                failed => {
                    self.buffer.truncate(filled);
                    return Err(failed.map_or_else(Fault::Io, |_| Fault::Truncated));
                }
            }
        }
        self.buffer.truncate(filled);
        Ok(())
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N as u64)?);
        Ok(array)
    }

    #[inline(always)]
    pub fn byte(&mut self) -> Result<u8, Fault> {
        Ok(self.array::<1>()?[0])
    }

    /// A Unix time in milliseconds.
    pub fn time(&mut self) -> Result<i64, Fault> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64, Fault> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline(always)]
    fn length_after(&mut self, first: u8) -> Result<u64, Fault> {
        match first {
            ..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            0x80 => Ok(u32::from_be_bytes(self.array()?).into()),
            0x81 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Fault::Damaged("a length is malformed")),
        }
    }

    #[inline]
    pub fn string(&mut self) -> Result<&[u8], Fault> {
        let first = self.byte()?;
        if let Some(number) = self.number_after(first)? {
            (itoa::Buffer::new().format(number).as_bytes()).clone_into(&mut self.decoded);
            return Ok(&self.decoded);
        }
        self.text_after(first)
    }

    /// The same, but a number is not spelled out.
    #[inline(always)]
    pub fn element(&mut self) -> Result<Element<'_>, Fault> {
        let first = self.byte()?;
        match self.number_after(first)? {
            Some(number) => Ok(Element::Integer(number.into())),
            None => self.text_after(first).map(Element::of),
        }
    }

    #[inline(always)]
    fn number_after(&mut self, first: u8) -> Result<Option<i32>, Fault> {
        Ok(match first {
            0xc0 => Some(i8::from_le_bytes(self.array()?).into()),
            0xc1 => Some(i16::from_le_bytes(self.array()?).into()),
            0xc2 => Some(i32::from_le_bytes(self.array()?)),
            _ => None,
        })
    }

    #[inline(always)]
    fn text_after(&mut self, first: u8) -> Result<&[u8], Fault> {
        match first {
            ..0xc0 => self.length_after(first).and_then(|len| self.take(len)),
            0xc3 => self.compressed_string(),
            _ => Err(Fault::Unknown("this encoding of a string")),
        }
    }

    fn compressed_string(&mut self) -> Result<&[u8], Fault> {
        let (stored, len) = (self.length()?, self.length()?);
        let compressed = self.take(stored)?;
        if len > MAX_DECOMPRESSED {
            return Err(Fault::Unknown("a compressed string of 2 GB or more"));
        }
        self.decoded = lzf::decompress(compressed, len as usize)
            .ok_or(Fault::Damaged("a compressed string is malformed"))?;
        Ok(&self.decoded)
    }
}
