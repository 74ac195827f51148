//! Rewrites a script written for Redis's Lua 5.1 so that LuaJIT treats it alike. No line moves.
//!
//! - Lua 5.1 reads an unknown escape such as `"\-"` as the character itself. LuaJIT refuses it, or
//!   gives it a meaning (`\x`, `\z`, `\u`). The backslash is dropped.
//! - `return redis.call(...)` is a tail call, and LuaJIT forgets the line that it came from, which
//!   Redis's error texts name. Parentheses make it a plain call; it returns one value either way.

pub fn translate(source: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(source.len() + 16);
    // For each open parenthesis, whether it began a call that has been wrapped.
    let mut open: Vec<bool> = Vec::new();
    let (mut rest, mut wraps_next) = (source, false);
    while !rest.is_empty() {
        let (token, after) = rest.split_at(token_len(rest));
        match token {
            [b'"' | b'\'', ..] => copy_string(token, &mut out),
            _ => out.extend(token),
        }
        match token {
            b"return" if starts_with_redis_call(after) => {
                out.push(b'(');
                wraps_next = true;
            }
            b"(" => open.push(std::mem::take(&mut wraps_next)),
            b")" => out.extend(open.pop().filter(|&is_wrapped| is_wrapped).map(|_| b')')),
            _ => {}
        }
        rest = after;
    }
    out
}

fn starts_with_redis_call(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    let after = text
        .strip_prefix(b"redis.call")
        .or_else(|| text.strip_prefix(b"server.call"));
    after.is_some_and(|after| after.trim_ascii_start().starts_with(b"("))
}

/// The length of the word, string, comment or single byte that `text` begins with.
fn token_len(text: &[u8]) -> usize {
    let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
    match text {
        [b'-', b'-', comment @ ..] => {
            2 + long_bracket_len(comment)
                .unwrap_or_else(|| memchr::memchr2(b'\n', b'\r', comment).unwrap_or(comment.len()))
        }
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
        String::from_utf8(translate(source.as_bytes())).unwrap()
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
