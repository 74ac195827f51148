//! Splits a line into words, with the quoting that inline commands and config files share.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Calls `each` with every word of `line`, unquoted.
pub fn split(mut line: &[u8], mut each: impl FnMut(&[u8])) -> Result<(), UnbalancedQuotes> {
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Ok(());
        }
        let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !matches!(byte, b'"' | b'\'');
        let (plain, rest) = line.split_at(line.iter().take_while(is_plain).count());
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            let mut word = plain.to_vec();
            line = unquote(*quote, quoted, &mut word)?;
            each(&word);
        } else {
            line = rest;
            each(plain);
        }
    }
}

/// Moves text up to the closing quote into `word`, and returns the rest of the line.
fn unquote<'a>(
    quote: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let (Some(high), Some(low)) = (hex(*high), hex(*low)) =>
            {
                (high << 4 | low, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                let ends_word = rest.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_word {
                    Ok(rest)
                } else {
                    Err(UnbalancedQuotes)
                };
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Result<Vec<String>, UnbalancedQuotes> {
        let mut words = Vec::new();
        split(line.as_bytes(), |word| {
            words.push(String::from_utf8_lossy(word).into_owned())
        })?;
        Ok(words)
    }

    #[test]
    fn quotes_and_escapes_are_undone() {
        assert_eq!(
            words(r#"  set "a b" '' x"y\x41\n\xzz" 'it\'s \n'"#).unwrap(),
            ["set", "a b", "", "xyA\nxzz", r"it's \n"]
        );
    }

    #[test]
    fn a_quote_must_close_and_end_its_word() {
        for line in [r#""open"#, "'open", r#""a"b"#, r#""a\""#] {
            assert_eq!(words(line), Err(UnbalancedQuotes), "{line}");
        }
    }
}
