//! What all rules share: how words are grouped into them, why one is refused, and how a refused
//! one is shown without its password.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("The provided database ID is out of range")]
    DatabaseRange,
    #[error("Unmatched parenthesis in acl selector")]
    Unclosed,
}

/// A rule that was refused.
pub struct BadRule {
    /// Which of the words it begins at, from 1.
    pub position: usize,
    /// Its text, up to where a password may begin.
    pub shown: Vec<u8>,
    pub cause: RuleError,
}

impl BadRule {
    pub fn new(position: usize, rule: &[u8], cause: RuleError) -> Self {
        Self {
            position,
            shown: redact(rule),
            cause,
        }
    }
}

pub fn redact(rule: &[u8]) -> Vec<u8> {
    match rule.iter().position(|byte| b"><#!".contains(byte)) {
        Some(at) => [&rule[..=at], b"(redacted)"].concat(),
        None => rule.into(),
    }
}

/// A rule, and the position of its first word.
pub type Placed<'a> = (usize, Cow<'a, [u8]>);

/// Joins the words of each selector, from `(` to `)`, into one rule.
pub fn group<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Placed<'a>>, BadRule> {
    let (mut words, mut rules) = (words.zip(1..), Vec::new());
    while let Some((first, position)) = words.next() {
        let mut rule = Cow::from(first);
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            let unclosed = || BadRule::new(position, first, RuleError::Unclosed);
            let (word, _) = words.next().ok_or_else(unclosed)?;
            rule.to_mut().push(b' ');
            rule.to_mut().extend(word);
        }
        rules.push((position, rule));
    }
    Ok(rules)
}

/// As C's `isspace` has it.
fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == 0x0b
}

pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(is_space).filter(|word| !word.is_empty())
}

/// Whether a name or a pattern stays in one piece in `ACL LIST`, `CLIENT LIST` and the files.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| is_space(byte) || *byte == 0)
}
