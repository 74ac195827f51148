//! Rewrites a script written for Redis's Lua 5.1 so that LuaJIT treats it alike. No line moves.
//!
//! - Lua 5.1 reads an unknown escape such as `"\-"` as the character itself. LuaJIT refuses it, or
//!   gives it a meaning (`\x`, `\z`, `\u`). The backslash is dropped.
//! - `return redis.call(...)` is a tail call, and LuaJIT forgets the line that it came from, which
//!   Redis's error texts name. Parentheses make it a plain call; it returns one value either way.
//! - A function that takes `...` also has them as the table `arg`. A local of that name is added.
//! - LuaJIT reads `0b1`, and makes FFI values of `1LL` and `1i`. They are made malformed, as in 5.1.

/// The beginnings of the names of library functions that return no more than one value.
const SINGLE_VALUED: &[&str] = &[
    "redis.",
    "server.",
    "cjson.encode(",
    "cjson.decode(",
    "cmsgpack.pack(",
    "struct.pack(",
    "struct.size(",
    "math.random(",
];

/// What an open parenthesis began.
#[derive(Clone, Copy, Default, PartialEq)]
enum Parenthesis {
    #[default]
    Plain,
    WrappedCall,
    Parameters,
}

pub fn translate(source: &[u8], out: &mut Vec<u8>) {
    let has_arg = tokens(source).any(|(token, _)| token == b"arg");
    let (mut open, mut next, mut previous) = (Vec::new(), Parenthesis::Plain, b"".as_slice());
    for (token, after) in tokens(source) {
        match token {
            [b'"' | b'\'', ..] => copy_string(token, out),
            _ => out.extend(token),
        }
        match token {
            b"return" if starts_with_library_call(after) => {
                out.push(b'(');
                next = Parenthesis::WrappedCall;
            }
            b"function" => next = Parenthesis::Parameters,
            b"(" => open.push(std::mem::take(&mut next)),
            b")" => match open.pop() {
                Some(Parenthesis::WrappedCall) => out.push(b')'),
                Some(Parenthesis::Parameters) if has_arg && previous == b"..." => {
                    out.extend(b"local arg={n=select('#',...),...};")
                }
                _ => {}
            },
            [b'0', b'b' | b'B', ..]
            | [b'0'..=b'9', .., b'l' | b'L' | b'u' | b'U' | b'i' | b'I'] => out.push(b'z'),
            _ => {}
        }
        if !token.trim_ascii().is_empty() && !token.starts_with(b"--") {
            previous = token;
        }
    }
}

/// Each token, with the text after it.
fn tokens(mut rest: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || Some((rest.split_off(..token_len(rest))?, rest)))
}

fn starts_with_library_call(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    let name_len = text
        .iter()
        .take_while(|&&byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte))
        .count();
    SINGLE_VALUED
        .iter()
        .any(|start| text.starts_with(start.as_bytes()))
        && text[..name_len]
            .iter()
            .filter(|&&byte| byte == b'.')
            .count()
            == 1
        && text[name_len..].trim_ascii_start().starts_with(b"(")
}

/// The length of the word, number, string, comment or other token that `text` begins with.
fn token_len(text: &[u8]) -> usize {
    let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
    match text {
        [b'-', b'-', comment @ ..] => {
            2 + long_bracket_len(comment)
                .unwrap_or_else(|| memchr::memchr2(b'\n', b'\r', comment).unwrap_or(comment.len()))
        }
        [b'.', b'.', b'.', ..] => 3,
        [b'0'..=b'9', ..] => text
            .iter()
            .take_while(|byte| is_word(byte) || **byte == b'.')
            .count(),
        [quote @ (b'"' | b'\''), ..] => {
            let mut end = 1;
            while text.get(end).is_some_and(|byte| byte != quote) {
                end += if text[end] == b'\\' { 2 } else { 1 };
            }
            text.len().min(end + 1)
        }
        _ => {
            long_bracket_len(text).unwrap_or_else(|| text.iter().take_while(is_word).count().max(1))
        }
    }
}

/// The length of `[[...]]` or `[==[...]==]`, if `text` begins with one.
fn long_bracket_len(text: &[u8]) -> Option<usize> {
    let level = text
        .strip_prefix(b"[")?
        .iter()
        .take_while(|&&byte| byte == b'=')
        .count();
    let body = text[level + 1..].strip_prefix(b"[")?;
    let close = [b"]", &text[1..=level], b"]"].concat();
    Some(memchr::memmem::find(body, &close).map_or(text.len(), |at| at + 2 * close.len()))
}

fn copy_string(mut literal: &[u8], out: &mut Vec<u8>) {
    while let [byte, rest @ ..] = literal {
        literal = match (byte, rest) {
            (b'\\', [escaped, after @ ..]) => {
                let is_known = escaped.is_ascii_digit() || b"abfnrtv\\\"'\r\n".contains(escaped);
                out.extend(is_known.then_some(b'\\').into_iter().chain([*escaped]));
                after
            }
            _ => {
                out.push(*byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(source: &str) -> String {
        let mut out = Vec::new();
        translate(source.as_bytes(), &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn unknown_escapes_lose_their_backslash() {
        assert_eq!(
            translated(r#"x = "\-\x41\n\\-\"" .. [[\-]]"#),
            r#"x = "-x41\n\\-\"" .. [[\-]]"#
        );
    }

    #[test]
    fn a_returned_call_is_wrapped() {
        assert_eq!(
            translated("return redis.call(f(')'), 1) + 1"),
            "return( redis.call(f(')'), 1)) + 1"
        );
    }

    #[test]
    fn strings_and_comments_are_not_code() {
        for source in [
            "-- return redis.call(\n",
            "--[=[ ]] return redis.call( ]=]",
            "'return redis.call(",
            "xreturn redis.call()",
            "[=",
            "'\\",
        ] {
            assert_eq!(translated(source), source);
        }
    }
}
