//! `COMMAND`: the command table, as clients see it.

use super::help::help;
use super::row::row;
use super::{extensions, syntax};
use crate::commands::{Begin, Error, Family, FindKeys, KeySpec, Outcome, Parse, ReplyError};
use crate::engine::context::{Call, Handler};
use crate::engine::registry::{Command, Flags};
use crate::engine::state::acl::names::Names;
use crate::resp::{Args, Protocol, Reply};
use crate::text::glob;

const FLAGS: &str = "loading stale per_node";
const UNORDERED: &str = "nondeterministic_output_order";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "@connection",
    rows: &[
        row("command", -1, FLAGS, info)
            .tips(UNORDERED)
            .doc("", "Describes every command to a program."),
        row("command|count", 2, FLAGS, count).doc("", "Counts the commands."),
        row("command|info", -2, FLAGS, info).tips(UNORDERED).doc(
            "[command-name ...]",
            "Tells the arity, flags and keys of commands.",
        ),
        row("command|docs", -2, FLAGS, docs).tips(UNORDERED).doc(
            "[command-name ...]",
            "Tells the purpose and arguments of commands.",
        ),
        row("command|list", -2, FLAGS, list).tips(UNORDERED).doc(
            "[FILTERBY (MODULE module-name|ACLCAT category|PATTERN pattern)]",
            "Lists the names of commands.",
        ),
        row("command|getkeys", -3, FLAGS, |call, args, reply| {
            getkeys(call, args, reply, false)
        })
        .secret_after::<2>()
        .doc("command [arg ...]", "Picks the keys out of a request."),
        row("command|getkeysandflags", -3, FLAGS, |call, args, reply| {
            getkeys(call, args, reply, true)
        })
        .secret_after::<2>()
        .doc(
            "command [arg ...]",
            "Picks the keys out of a request, with what it does to each.",
        ),
        row("command|help", 2, FLAGS, |call, _, reply| {
            help(call, "command", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

/// The data commands cannot see the table that their help comes from.
pub static STREAM_HELP: Family<Handler> = Family {
    group: "stream",
    category: "@stream",
    rows: &[
        row("xgroup|help", 2, FLAGS, |call, _, reply| {
            help(call, "xgroup", reply)
        })
        .doc("", "Lists these subcommands."),
        row("xinfo|help", 2, FLAGS, |call, _, reply| {
            help(call, "xinfo", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum GetKeysError {
    #[error("ERR Invalid command specified")]
    Unknown,
    #[error("ERR The command has no key arguments")]
    NoKeys,
    #[error("ERR Invalid number of arguments specified for command")]
    Arity,
    #[error("ERR Invalid arguments specified for command")]
    Arguments,
}

impl ReplyError for GetKeysError {}

/// The commands that `args` names, such as `get` or `client|list`; with no names, all.
fn named(names: &Names, args: Args) -> Vec<Option<&'static Command>> {
    if args.is_empty() {
        names.all().map(Some).collect()
    } else {
        args.map(|name| names.named(name)).collect()
    }
}

/// `COMMAND COUNT`
fn count(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(call.engine.acl.names.all().count());
    Ok(())
}

/// `COMMAND`, and `COMMAND INFO [command-name ...]`
fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let commands = named(&call.engine.acl.names, args);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => reply.raw(description(command, reply.protocol)),
            None => reply.null(),
        }
    }
    Ok(())
}

fn description(command: &Command, protocol: Protocol) -> &[u8] {
    command.descriptions[usize::from(protocol == Protocol::Resp3)].get_or_init(|| {
        let mut reply = Reply::default();
        reply.protocol = protocol;
        reply_info(command, &mut reply);
        reply.contiguous().into()
    })
}

fn reply_info(command: &Command, reply: &mut Reply) {
    let spec = command.spec;
    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity);
    reply_statuses(
        command
            .flags
            .difference(Flags::PRIVATE)
            .iter_names()
            .map(|(name, _)| name.to_lowercase()),
        reply,
    );
    key_range(command)
        .into_iter()
        .for_each(|number| reply.integer(number));
    reply_statuses(command.categories(), reply);
    reply.set(spec.tips.split_whitespace().count());
    spec.tips.split_whitespace().for_each(|tip| reply.bulk(tip));
    reply.set(spec.key_specs().count());
    spec.key_specs()
        .for_each(|keys| reply_key_spec(keys, reply));
    match command.subcommands.len() {
        0 => reply.set(0),
        len => reply.array(len),
    }
    command
        .subcommands
        .iter()
        .for_each(|subcommand| reply_info(subcommand, reply));
}

fn reply_statuses(words: impl Iterator<Item = impl AsRef<[u8]>>, reply: &mut Reply) {
    let start = reply.mark();
    let count = words.map(|word| reply.status(word)).count();
    reply.insert_at(start, |reply| reply.set(count));
}

/// First key, last key and step: all that clients from before key specs know.
fn key_range(command: &Command) -> [i32; 3] {
    let mut merged = [0; 3];
    for keys in command.spec.key_specs() {
        let (FindKeys::Range { last, step }, Begin::Index(first)) = (keys.find, keys.begin) else {
            continue;
        };
        let first = first as i32;
        let last = if last < 0 { last } else { first + last };
        match merged {
            [0, ..] => merged = [first, last, step as i32],
            [_, end, _] if end + 1 == first => merged[1] = last,
            _ => {}
        }
    }
    merged
}

fn reply_key_spec(keys: &KeySpec, reply: &mut Reply) {
    let step = |reply: &mut Reply, kind: &str, fields: &[(&str, i64)]| {
        reply.map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(fields.len());
        fields
            .iter()
            .for_each(|&(name, value)| reply.field(name).integer(value));
    };
    reply.map(3);
    reply_statuses(keys.flags.split_whitespace(), reply.field("flags"));
    reply.field("begin_search");
    match keys.begin {
        Begin::Index(at) => step(reply, "index", &[("index", at as i64)]),
        Begin::Keyword(word, from) => {
            reply.map(2);
            reply.field("type").bulk("keyword");
            reply.field("spec").map(2);
            reply.field("keyword").bulk(word);
            reply.field("startfrom").integer(from);
        }
        Begin::Unknown => step(reply, "unknown", &[]),
    }
    let range = |last: i32, step: usize, limit| {
        [
            ("lastkey", last.into()),
            ("keystep", step as i64),
            ("limit", limit),
        ]
    };
    reply.field("find_keys");
    match keys.find {
        FindKeys::Range { last, step: each } => step(reply, "range", &range(last, each, 0)),
        FindKeys::Half => step(reply, "range", &range(-1, 1, 2)),
        FindKeys::Counted => step(
            reply,
            "keynum",
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)],
        ),
        FindKeys::CountedPairs => step(
            reply,
            "keynum",
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", 2)],
        ),
        FindKeys::Unknown => step(reply, "unknown", &[]),
    }
}

/// `COMMAND DOCS [command-name ...]`
fn docs(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    reply_docs(
        &named(&call.engine.acl.names, args)
            .into_iter()
            .flatten()
            .collect::<Vec<_>>(),
        reply,
    );
    Ok(())
}

fn reply_docs(commands: &[&Command], reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.spec.syntax);
        reply.field(command.spec.name).map(
            2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()),
        );
        reply.field("summary").bulk(command.spec.summary);
        reply.field("group").bulk(command.group);
        if !arguments.is_empty() {
            syntax::reply_arguments(&arguments, reply.field("arguments"));
        }
        if !command.subcommands.is_empty() {
            reply_docs(
                &command.subcommands.iter().collect::<Vec<_>>(),
                reply.field("subcommands"),
            );
        }
    }
}

/// `COMMAND LIST [FILTERBY MODULE module-name | ACLCAT category | PATTERN pattern]`
fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let mut commands: Vec<&Command> = call
        .engine
        .acl
        .names
        .all()
        .flat_map(Command::with_subcommands)
        .collect();
    if let Some(option) = args.keyword() {
        let (filter, value) = (args.keyword(), args.bytes()?.to_ascii_lowercase());
        match (&*option, filter.as_deref()) {
            (b"FILTERBY", Some(b"MODULE")) => {
                commands.retain(|command| extensions::is_from(call.engine, command, &value))
            }
            (b"FILTERBY", Some(b"ACLCAT")) => commands.retain(|command| {
                command
                    .categories()
                    .any(|name| name.as_bytes()[1..] == value)
            }),
            (b"FILTERBY", Some(b"PATTERN")) => {
                commands.retain(|command| glob::matches(&value, command.spec.name.as_bytes()))
            }
            _ => return Err(Error::Syntax.into()),
        }
        args.finish()?;
    }
    reply.bulks(commands.iter().map(|command| command.spec.name));
    Ok(())
}

/// `COMMAND GETKEYS command [arg ...]` and `COMMAND GETKEYSANDFLAGS command [arg ...]`
fn getkeys(call: &Call, request: Args, reply: &mut Reply, with_flags: bool) -> Outcome {
    let command = call.resolve(&request).ok_or(GetKeysError::Unknown)?;
    command
        .spec
        .key_specs()
        .find(|keys| keys.flags != "not_key")
        .ok_or(GetKeysError::NoKeys)?;
    if !command.spec.accepts(request.len()) {
        return Err(GetKeysError::Arity.into());
    }
    let keys = command.spec.find_keys(&request).unwrap_or_default();
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(GetKeysError::Arguments.into());
    }
    reply.array(keys.len());
    for (position, flags) in keys {
        if with_flags {
            reply.array(2);
        }
        reply.bulk_or_null(request.get(position));
        if with_flags {
            reply_statuses(flags.split_whitespace(), reply);
        }
    }
    Ok(())
}
