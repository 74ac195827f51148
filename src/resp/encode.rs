//! Writing requests, for the AOF and for other servers.

#[inline]
pub fn write_command<'w>(out: &mut Vec<u8>, words: impl ExactSizeIterator<Item = &'w [u8]>) {
    let header = |out: &mut Vec<u8>, kind: u8, len: usize| match len {
        0..10 => out.extend_from_slice(&[kind, b'0' + len as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[
            kind,
            b'0' + len as u8 / 10,
            b'0' + len as u8 % 10,
            b'\r',
            b'\n',
        ]),
        _ => [&[kind], itoa::Buffer::new().format(len).as_bytes(), b"\r\n"]
            .iter()
            .for_each(|part| out.extend_from_slice(part)),
    };
    header(out, b'*', words.len());
    for word in words {
        header(out, b'$', word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}
