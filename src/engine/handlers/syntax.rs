//! Turns a row's syntax line into the tree of arguments that `COMMAND DOCS` sends, from which
//! redis-cli builds its hints.
//!
//! `WORD` is a token and `word` a value; `[a]` is optional, `(a b)` a group, `a|b` a choice, and
//! `...` repeats what stands before it.

use std::iter::Peekable;

use crate::resp::Reply;

#[derive(Debug, Default)]
pub struct Argument {
    name: String,
    kind: &'static str,
    token: Option<&'static str>,
    is_optional: bool,
    is_repeated: bool,
    /// Whether the token is repeated with the value.
    is_token_repeated: bool,
    children: Vec<Argument>,
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let is_mark = |c| "[]()|".contains(c);
    let pieces = syntax
        .split(' ')
        .flat_map(|word| word.split_inclusive(is_mark));
    let words = pieces.flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.len() - usize::from(piece.ends_with(is_mark)));
        [word, mark]
    });
    sequence(&mut words.filter(|word| !word.is_empty()).peekable())
}

fn sequence(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(word) = words.next_if(|word| !matches!(*word, "]" | ")" | "|")) {
        let mut argument = match word {
            "[" => Argument {
                is_optional: true,
                ..choice(words)
            },
            "(" => choice(words),
            _ => leaf(word),
        };
        if words.next_if_eq(&"...").is_some() {
            (argument.is_repeated, argument.is_token_repeated) = (true, argument.token.is_some());
        }
        // A token belongs to the value after it.
        if argument.token.is_none() && !argument.is_optional {
            argument.token = arguments
                .pop_if(|last| last.kind == "pure-token" && !last.is_optional)
                .and_then(|last| last.token);
        }
        arguments.push(argument);
    }
    arguments
}

/// Reads up to and including a closing bracket.
fn choice(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let mut options = vec![group("block", sequence(words))];
    while words.next() == Some("|") {
        options.push(group("block", sequence(words)));
    }
    group("oneof", options)
}

fn group(kind: &'static str, mut children: Vec<Argument>) -> Argument {
    if children.len() == 1 {
        return children.remove(0);
    }
    let name = children
        .iter()
        .map(|child| child.name.as_str())
        .collect::<Vec<_>>()
        .join("-");
    Argument {
        name,
        kind,
        children,
        ..Argument::default()
    }
}

fn leaf(word: &'static str) -> Argument {
    let is_token = !word.contains(|c: char| c.is_ascii_lowercase());
    let kind = match word.trim_end_matches(|c: char| c.is_ascii_digit()) {
        _ if is_token => "pure-token",
        "key" | "newkey" | "source" | "destination" | "destkey" | "sourcekey" => "key",
        "pattern" => "pattern",
        _ => "string",
    };
    Argument {
        name: word.to_lowercase(),
        kind,
        token: is_token.then_some(word),
        ..Argument::default()
    }
}

pub fn reply_arguments(arguments: &[Argument], reply: &mut Reply) {
    reply.array(arguments.len());
    for argument in arguments {
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.is_repeated),
            ("multiple_token", argument.is_token_repeated),
        ];
        let flags: Vec<_> = flags
            .into_iter()
            .filter_map(|(flag, is_set)| is_set.then_some(flag))
            .collect();
        reply.map(3 + usize::from(argument.token.is_some()) + usize::from(!flags.is_empty()));
        reply.field("name").bulk(&argument.name);
        reply.field("type").bulk(argument.kind);
        if argument.children.is_empty() {
            reply.field("display_text").bulk(&argument.name);
        }
        if let Some(token) = argument.token {
            reply.field("token").bulk(token);
        }
        if !flags.is_empty() {
            reply.field("flags").set(flags.len());
            flags.iter().for_each(|flag| reply.status(flag));
        }
        if !argument.children.is_empty() {
            reply_arguments(&argument.children, reply.field("arguments"));
        }
    }
}
