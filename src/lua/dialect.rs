//! Rewrites a script written for Redis's Lua 5.1 so that LuaJIT treats it alike. No line moves.
//!
//! - Lua 5.1 reads an unknown escape such as `"\-"` as the character itself. LuaJIT refuses it, or
//!   gives it a meaning (`\x`, `\z`, `\u`). The backslash is dropped.
//! - `return redis.call(...)` is a tail call, and LuaJIT forgets the line that it came from, which
//!   Redis's error texts name. Parentheses make it a plain call; it returns one value either way.
//!   So it is with other builtins, unless the script has a variable of the library's name.
//! - A function that takes `...` also has them as the table `arg`. A local of that name is added.
//! - LuaJIT reads `0b1`, and makes FFI values of `1LL` and `1i`. They are made malformed, as in 5.1.

const REDIS_MEMBERS: &str = "acl_check_cmd call error_reply log pcall register_function set_repl setresp sha1hex status_reply";

/// Globals, and those of their members that return no more than one value. A global without
/// members is such a function itself.
const SINGLE_VALUED: [(&str, &str); 11] = [
    ("redis", REDIS_MEMBERS),
    ("server", REDIS_MEMBERS),
    ("cjson", "decode encode"),
    ("cmsgpack", "pack"),
    ("struct", "pack size"),
    (
        "bit",
        "arshift band bnot bor bswap bxor lshift rol ror rshift tobit tohex",
    ),
    (
        "math",
        "abs ceil exp floor fmod log max min pow random sqrt",
    ),
    ("string", "char format len lower rep reverse sub upper"),
    ("table", "concat getn maxn"),
    ("tonumber", ""),
    ("error", ""),
];

/// For each row of [`SINGLE_VALUED`], whether its name may mean something else in this script.
type Shadowed = [bool; SINGLE_VALUED.len()];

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
    let shadowed = find_shadowed(source);
    let (mut open, mut next, mut previous) = (Vec::new(), Parenthesis::Plain, b"".as_slice());
    for (token, after) in tokens(source) {
        match token {
            [b'"' | b'\'', ..] => copy_string(token, out),
            _ => out.extend(token),
        }
        match token {
            b"return" if starts_with_library_call(after, &shadowed) => {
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

/// The tokens that are neither space nor comment.
fn code(text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    tokens(text).filter(|(token, _)| !token.trim_ascii().is_empty() && !token.starts_with(b"--"))
}

/// The next few tokens of code, with empty ones past the end.
fn peek<const N: usize>(text: &[u8]) -> [&[u8]; N] {
    let mut code = code(text);
    std::array::from_fn(|_| code.next().unwrap_or_default().0)
}

fn row_of(name: &[u8]) -> Option<usize> {
    SINGLE_VALUED
        .iter()
        .position(|(global, _)| global.as_bytes() == name)
}

/// Knows nothing of scopes: a name is shadowed everywhere if any use of it might declare it.
fn find_shadowed(source: &[u8]) -> Shadowed {
    let (mut shadowed, mut previous) = (Shadowed::default(), b"".as_slice());
    for (token, after) in code(source) {
        if let Some(row) = row_of(token) {
            shadowed[row] |= match (previous, peek(after)) {
                // `local redis = redis` changes nothing, unless the expression goes on.
                (b"local", [b"=", value, next]) => {
                    value != token
                        || matches!(
                            next,
                            b"and" | b"or" | [b'.' | b':' | b'(' | b'[' | b'{' | b'"' | b'\'', ..]
                        )
                }
                (b"local" | b"function", _) => true,
                (b"=" | b"." | b":", _) | (_, [b"." | b"(", ..]) => false,
                _ => true,
            };
        }
        previous = token;
    }
    shadowed
}

fn starts_with_library_call(text: &[u8], shadowed: &Shadowed) -> bool {
    let [global, rest @ ..] = peek::<4>(text);
    row_of(global).is_some_and(|row| {
        !shadowed[row]
            && match (SINGLE_VALUED[row].1, rest) {
                ("", [b"(", ..]) => true,
                (members, [b".", member, b"("]) => members
                    .split_whitespace()
                    .any(|name| name.as_bytes() == member),
                _ => false,
            }
    })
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
