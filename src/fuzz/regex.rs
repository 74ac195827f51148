//! A regular expression and a text, parted by a newline. Ignoring case can only add matches, unless
//! the pattern has a negated set.

use super::split_once;
use crate::text::regex::Regex;

pub fn run(input: &[u8]) {
    let (pattern, text) = split_once(input, b"\n");
    let matches = |ignores_case| Regex::new(pattern, ignores_case).map(|it| it.is_match(text));
    if matches(false) == Ok(true) && !pattern.contains(&b'^') {
        assert_ne!(matches(true), Ok(false));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "^(ab|c)+[[:digit:]x-z]{1,3}$\nabc1x",
        "\\<\\w*?\\x41\\>[^]a]\nfA ",
        "(?i)\\Qa.b\\E|\\d{,2}\nA.B",
    ];
    seeds.map(Vec::from).into()
}
