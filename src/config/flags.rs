//! Makes config lines of text and of flags.

use super::directive::{Directive, Effect};
use super::mistakes::Cause;
use super::settings::Config;
use crate::text::words;

/// A directive's name, then its values.
pub type Line = Vec<Vec<u8>>;

pub(super) fn split_line(line: &[u8]) -> Result<Line, Cause> {
    let mut split = Vec::new();
    words::split(line, |word| split.push(word.to_vec())).map_err(|_| Cause::Quotes)?;
    Ok(split)
}

/// Makes a config line of a flag and its values, and returns the arguments after them.
pub(super) fn split_flag<'a>(
    flag: &[u8],
    rest: &'a [&'a [u8]],
) -> Result<(Line, &'a [&'a [u8]]), Cause> {
    let mut line = match flag.iter().position(|byte| b"= ".contains(byte)) {
        Some(at) if flag[at] == b'=' => vec![flag[..at].to_vec(), flag[at + 1..].to_vec()],
        _ => split_line(flag)?,
    };
    // A first value may look like a flag, as a password can. `--save` alone means `--save ""`.
    let is_save = line.len() == 1 && line[0].eq_ignore_ascii_case(b"save");
    let certain = usize::from(line.len() == 1 && !is_save).min(rest.len());
    let count = certain
        + rest[certain..]
            .iter()
            .take_while(|arg| !arg.starts_with(b"--"))
            .count();
    line.extend(rest[..count].iter().map(|value| value.to_vec()));
    if is_save && count == 0 {
        line.push(Vec::new());
    }
    Ok((line, &rest[count..]))
}

/// Takes off the quotes that stay around a flag's values when no shell is there to remove them, as
/// in a compose file. Where Redis keeps them in a password or a file's name, so does this.
pub(super) fn unquote(line: &mut Line, config: &Config) {
    let Some((name, values)) = line.split_first_mut() else {
        return;
    };
    let directive = Directive::find(name);
    for value in values {
        let ([b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\'']) = &value[..] else {
            continue;
        };
        let is_literal = |directive: &Directive| {
            let is_list = matches!(directive.effect, Effect::Field { is_list: true, .. });
            let could_be_meant = !is_list && !matches!(inner, [] | [b'/', ..]);
            directive.is_secret
                || (could_be_meant && directive.set(&mut config.clone(), &[value]).is_ok())
        };
        if !directive.is_some_and(is_literal) {
            *value = inner.to_vec();
        }
    }
}
