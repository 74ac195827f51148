//! `ACL`: managing users.

use std::io;

use super::help::help;
use super::row::{ALL_NODES, row};
use crate::commands::{Error, Family, Outcome, Parse, ReplyError, Stop, integer, misuse};
use crate::engine::context::{Call, Handler};
use crate::engine::dispatch::access;
use crate::engine::reactions::users::{put, update_clients};
use crate::engine::registry;
use crate::engine::state::acl::check;
use crate::engine::state::acl::file::{self, Cause};
use crate::engine::state::acl::rules::{BadRule, RuleError};
use crate::engine::state::acl::selector::Selector;
use crate::engine::state::acl::user::{self, BadName, DEFAULT, User};
use crate::resp::{Args, Reply};

const ANYONE: &str = "noscript loading stale any_node";
const ADMIN: &str = "admin noscript loading stale per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("acl", -2, "", |call, _, reply| help(call, "acl", reply))
            .doc("", "Commands about users."),
        row("acl|setuser", -3, ADMIN, setuser)
            .secret_after::<1>()
            .tips(ALL_NODES)
            .doc(
                "username [rule ...]",
                "Creates or changes a user, by all of these rules or none.",
            ),
        row("acl|getuser", 3, ADMIN, getuser)
            .secret_after::<1>()
            .doc("username", "Describes a user."),
        row("acl|deluser", -3, ADMIN, deluser)
            .secret_after::<1>()
            .tips(ALL_NODES)
            .doc(
                "username ...",
                "Deletes users, and closes their connections.",
            ),
        row("acl|list", 2, ADMIN, list).doc("", "Describes every user, as the ACL file does."),
        row("acl|users", 2, ADMIN, users).doc("", "Lists the names of the users."),
        row("acl|whoami", 2, ANYONE, whoami).doc("", "Tells this connection's user."),
        row("acl|cat", -2, ANYONE, cat).doc(
            "[category]",
            "Lists the categories, or the commands in one.",
        ),
        row("acl|genpass", -2, ANYONE, genpass)
            .doc("[bits]", "Makes a random password, of 256 bits by default."),
        row("acl|log", -2, ADMIN, log).doc("[count|RESET]", "Lists or forgets the latest denials."),
        row("acl|dryrun", -4, ADMIN, dryrun)
            .secret_after::<3>()
            .doc(
                "username command [arg ...]",
                "Tells whether a user may make a request, without running it.",
            ),
        row("acl|load", 2, ADMIN, load).doc("", "Replaces all users with those of the ACL file."),
        row("acl|save", 2, ADMIN, save)
            .tips(ALL_NODES)
            .doc("", "Writes all users to the ACL file."),
        row("acl|help", 2, "loading stale", |call, _, reply| {
            help(call, "acl", reply)
        })
        .doc("", "Lists these subcommands."),
    ],
};

#[derive(Debug, thiserror::Error)]
enum AclError {
    #[error("ERR {0}")]
    Name(BadName),
    #[error("ERR The 'default' user cannot be removed")]
    DefaultUser,
    #[error(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
         number up to 4096"
    )]
    Bits,
    #[error("ERR cannot read the system's random numbers: {0}")]
    NoRandomness(io::Error),
    #[error(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
         users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
         Redis configuration file set) in order to store users in the Redis configuration."
    )]
    NoFile,
    #[error("ERR Error loading ACLs, opening file '{0}': {1}")]
    Unreadable(String, String),
    #[error(
        "ERR {0}. WARNING: ACL errors detected, no change to the previously active ACL rules was \
         performed"
    )]
    NotLoaded(String),
    #[error("ERR There was an error trying to save the ACLs: {0}")]
    NotSaved(io::Error),
}

impl ReplyError for AclError {}

impl From<BadRule> for Stop {
    fn from(bad: BadRule) -> Self {
        let template = match bad.cause {
            RuleError::Unclosed => format!("ERR {} starting at '{{}}'.", bad.cause),
            cause => format!("ERR Error in ACL SETUSER modifier '{{}}': {cause}"),
        };
        Self::quoting(&template, &[&bad.shown])
    }
}

fn optional<'a>(mut args: Args<'a>, subcommand: &str) -> Outcome<Option<&'a [u8]>> {
    match args.len() {
        0 | 1 => Ok(args.next()),
        _ => Err(misuse("ACL", subcommand)),
    }
}

/// `ACL SETUSER username [rule ...]`
fn setuser(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let (name, channels) = (args.bytes()?, call.engine.config.access.default_channels);
    let user = match call.engine.acl.users.get(name) {
        Some(user) => User::clone(user),
        None => User::new(name, channels).map_err(AclError::Name)?,
    };
    put(
        call.engine,
        user.with_rules(args, channels, call.engine.registry)?,
    );
    reply.ok();
    Ok(())
}

/// `ACL GETUSER username`
fn getuser(call: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    let Some(user) = call.engine.acl.users.get(args.bytes()?) else {
        reply.null();
        return Ok(());
    };
    let describe = |selector: &Selector, reply: &mut Reply| {
        for (name, rules) in [
            ("commands", selector.commands.describe()),
            ("keys", selector.describe_keys()),
            ("channels", selector.describe_channels()),
        ] {
            reply.field(name).bulk(rules.join(&b' '));
        }
        if let Some(rule) = selector.databases.describe() {
            reply.field("databases").bulk(rule);
        }
    };
    let field_count = |selector: &Selector| 3 + usize::from(!selector.databases.has_all());
    reply.map(3 + field_count(&user.root));
    let flags = user.flags();
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(user.hashes());
    describe(&user.root, reply);
    reply.field("selectors").array(user.others.len());
    for selector in &user.others {
        reply.map(field_count(selector));
        describe(selector, reply);
    }
    Ok(())
}

/// `ACL DELUSER username [username ...]`
fn deluser(call: &mut Call, names: Args, reply: &mut Reply) -> Outcome {
    if names.clone().any(|name| name == DEFAULT) {
        return Err(AclError::DefaultUser.into());
    }
    let users = &mut call.engine.acl.users;
    reply.count(names.filter_map(|name| users.remove(name)).count());
    update_clients(call.engine, |_| true);
    Ok(())
}

/// `ACL LIST`
fn list(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulks(call.engine.acl.describe().iter());
    Ok(())
}

/// `ACL USERS`
fn users(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulks(call.engine.acl.users.keys());
    Ok(())
}

/// `ACL WHOAMI`
fn whoami(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    reply.bulk(call.client().user_name());
    Ok(())
}

/// `ACL CAT [category]`
fn cat(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let mut categories = registry::CATEGORIES.split_whitespace();
    let names: Vec<&str> = match optional(args, "CAT")? {
        None => categories.map(|name| &name[1..]).collect(),
        Some(wanted) => {
            let category = categories
                .find(|name| name.as_bytes()[1..].eq_ignore_ascii_case(wanted))
                .ok_or_else(|| Stop::quoting("ERR Unknown category '{}'", &[wanted]))?;
            call.engine
                .registry
                .every()
                .filter(|command| command.categories().any(|name| name == category))
                .map(|command| command.spec.name)
                .collect()
        }
    };
    reply.bulks(names.iter());
    Ok(())
}

/// `ACL GENPASS [bits]`
fn genpass(_: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let bits @ 1..=4096 = optional(args, "GENPASS")?.map_or(Ok(256), integer)? else {
        return Err(AclError::Bits.into());
    };
    let mut bytes = vec![0; (bits as usize).div_ceil(8)];
    getrandom::fill(&mut bytes).map_err(|error| AclError::NoRandomness(io::Error::other(error)))?;
    reply.bulk(&user::hexadecimal(&bytes)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

/// `ACL LOG [count | RESET]`
fn log(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let (log, now) = (&mut call.engine.acl.log, call.engine.store.now.instant());
    match optional(args, "LOG")? {
        Some(word) if word.eq_ignore_ascii_case(b"RESET") => {
            log.truncate(0);
            reply.ok();
        }
        count => log.reply(count.map_or(Ok(10), integer)?.max(0) as usize, now, reply),
    }
    Ok(())
}

/// `ACL DRYRUN username command [arg ...]`
fn dryrun(call: &mut Call, mut request: Args, reply: &mut Reply) -> Outcome {
    let (acl, name) = (&call.engine.acl, request.bytes()?);
    let missing =
        |kind: &str, name| Stop::quoting("ERR {} '{}' not found", &[kind.as_bytes(), name]);
    let user = acl.users.get(name).ok_or_else(|| missing("User", name))?;
    let command = (acl.names.resolve(&request))
        .ok_or_else(|| missing("Command", request.get(0).unwrap_or_default()))?;
    if !command.spec.accepts(request.len()) {
        return Err(Error::Arity(command.spec.name).into());
    }
    match check::denial(user, command, &request, access::scope(call)) {
        Some(denial) => reply.bulk(denial.explain(name, command, &request)),
        None => reply.ok(),
    }
    Ok(())
}

/// `ACL LOAD`
fn load(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    file::path(&call.engine.config).ok_or(AclError::NoFile)?;
    call.engine.acl.users =
        file::load(&call.engine.config, call.engine.registry).map_err(|error| {
            match &error.0[..] {
                [(place, Cause::Unreadable(cause))] => {
                    AclError::Unreadable(place.clone(), cause.to_string())
                }
                _ => AclError::NotLoaded(error.to_string().replace('\n', ". ")),
            }
        })?;
    call.engine.acl.note_default_user();
    // As in Redis 7.2, whoever has logged in by name must do so again, by the new passwords.
    update_clients(call.engine, |user| user.name == DEFAULT);
    reply.ok();
    Ok(())
}

/// `ACL SAVE`
fn save(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let engine = &*call.engine;
    let path = file::path(&engine.config).ok_or(AclError::NoFile)?;
    file::save(&engine.acl.users, path, &engine.persistence.disk).map_err(AclError::NotSaved)?;
    reply.ok();
    Ok(())
}
