//! The commands that configure and stop the server.

use std::path::Path;
use std::{fs, io};

use super::help::help;
use super::row::{ALL_NODES, row};
use super::shutdown::shutdown;
use crate::commands::Parse;
use crate::commands::{Error, Family, Outcome, ReplyError, Stop};
use crate::config::{Change, ConfigError, Directive, directives};
use crate::engine::Engine;
use crate::engine::context::{Call, Handler};
use crate::engine::duties::{aof, settings};
use crate::engine::reactions::users;
use crate::engine::state::acl::file::SetupError;
use crate::engine::state::acl::users::Acl;
use crate::resp::{Args, Reply};
use crate::text::glob;

const ADMIN: &str = "admin noscript loading stale per_node";

pub static FAMILY: Family<Handler> = Family {
    group: "server",
    category: "",
    rows: &[
        row("config", -2, "", |call, _, reply| {
            help(call, "config", reply)
        })
        .doc("", "Commands about settings."),
        row("config|get", -3, ADMIN, config_get)
            .doc("parameter ...", "Reads the settings whose names match."),
        row("config|set", -4, ADMIN, config_set)
            .secrets(|_, word| Directive::find(word).is_some_and(|it| it.is_secret).into())
            .tips(ALL_NODES)
            .doc(
                "(parameter value) ...",
                "Changes all of these settings, or none.",
            ),
        row("config|rewrite", 2, ADMIN, config_rewrite)
            .tips(ALL_NODES)
            .doc(
                "",
                "Puts the current settings in the config file, and keeps its comments.",
            ),
        row("config|resetstat", 2, ADMIN, config_resetstat)
            .tips(ALL_NODES)
            .doc("", "Sets the counters of INFO to zero."),
        row("config|help", 2, "loading stale", |call, _, reply| {
            help(call, "config", reply)
        })
        .doc("", "Lists these subcommands."),
        row("lolwut", -1, "readonly fast", lolwut)
            .doc("[VERSION version]", "Draws a key, and tells the version."),
        row("time", 1, "loading stale fast", time)
            .tips("nondeterministic_output")
            .doc("", "Tells the Unix time, in seconds and microseconds."),
        row(
            "shutdown",
            -1,
            "admin noscript loading stale no_multi allow_busy per_node",
            shutdown,
        )
        .doc("[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Stops the server."),
    ],
};

/// `CONFIG GET parameter [parameter ...]`
fn config_get(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let mut found: Vec<(&str, &[u8], &Directive)> = Vec::new();
    for pattern in args {
        let lower = pattern.to_ascii_lowercase();
        // A pattern that is a name matches nothing else.
        let (named, earlier) = (Directive::find(pattern), found.len());
        let others = named.is_none().then(directives).into_iter().flatten();
        for (directive, name) in (named.into_iter().chain(others))
            .flat_map(|directive| directive.names().map(move |name| (directive, name)))
        {
            if glob::matches(&lower, name.as_bytes())
                && found[..earlier].iter().all(|(known, ..)| *known != name)
            {
                // Redis answers a plain name in the case that it was asked in.
                found.push((
                    name,
                    if lower == name.as_bytes() {
                        pattern
                    } else {
                        name.as_bytes()
                    },
                    directive,
                ));
            }
        }
    }
    reply.map(found.len());
    for (_, name, directive) in found {
        reply.bulk(name);
        reply.bulk(directive.get(&call.engine.config));
    }
    Ok(())
}

/// `CONFIG SET parameter value [parameter value ...]`
fn config_set(call: &mut Call, args: Args, reply: &mut Reply) -> Outcome {
    let failure = |name: &[u8], cause: &str| {
        Stop::quoting(
            "ERR CONFIG SET failed (possibly related to argument '{}') - {}",
            &[name, cause.as_bytes()],
        )
    };
    let mut changes: Vec<(&Directive, &[u8])> = Vec::new();
    for (name, value) in args.pairs().ok_or(Error::Syntax)? {
        let unknown = || {
            Stop::quoting(
                "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                &[name],
            )
        };
        let directive = Directive::find(name).ok_or_else(unknown)?;
        match directive.change {
            Change::AtStart => return Err(failure(name, "can't set immutable config")),
            Change::Protected
                if !call
                    .engine
                    .config
                    .enable_protected_configs
                    .allows(call.client().peer.is_local) =>
            {
                return Err(failure(name, "can't set protected config"));
            }
            _ if changes
                .iter()
                .any(|(known, _)| known.name == directive.name) =>
            {
                return Err(failure(name, "duplicate parameter"));
            }
            _ => changes.push((directive, value)),
        }
    }
    let mut config = call.engine.config.clone();
    for (directive, value) in &changes {
        directive
            .set(&mut config, &[value])
            .map_err(|cause| failure(directive.name.as_bytes(), &cause.to_string()))?;
    }
    if let Some((name, cause)) = config.conflict() {
        return Err(failure(name.as_bytes(), cause));
    } else if let Some((name, cause)) = config.unfit_for_cluster() {
        return Err(failure(name.as_bytes(), &cause));
    }
    if config.dir != call.engine.config.dir {
        let folder = config.dir.join(".").canonicalize();
        config.dir = folder.map_err(|error| failure(b"dir", &error.to_string()))?;
    }
    call.host
        .reconfigure(&call.engine.config, &config)
        .map_err(|(name, cause)| failure(name.as_bytes(), &cause))?;
    let old = std::mem::replace(&mut call.engine.config, config);
    if old.appendonly != call.engine.config.appendonly
        && let Err(error) = aof::set_logging(call.engine, !old.appendonly)
    {
        let _ = call.host.reconfigure(&call.engine.config, &old);
        call.engine.config = old;
        return Err(failure(b"appendonly", &error.to_string()));
    }
    let new = &call.engine.config;
    if (&old.dir, old.appendonly, old.save.is_empty())
        != (&new.dir, new.appendonly, new.save.is_empty())
        && call.engine.group.is_none()
    {
        call.engine.locks.tokens.forget_reservation();
    }
    users::reconfigure(call.engine, &old);
    settings::apply_config(call.engine);
    reply.ok();
    Ok(())
}

#[derive(Debug, thiserror::Error)]
enum RewriteError {
    #[error("ERR The server is running without a config file")]
    NoFile,
    #[error("ERR Rewriting config file: {0}")]
    Io(#[from] io::Error),
    #[error("ERR Rewriting config file: the server would not start from the new one: {0}")]
    Unloadable(String),
    #[error("ERR Rewriting config file: a user that has been deleted is still in an included file")]
    IncludedUser,
}

impl ReplyError for RewriteError {}

impl From<ConfigError> for RewriteError {
    fn from(error: ConfigError) -> Self {
        Self::Unloadable(error.to_string())
    }
}

impl From<SetupError> for RewriteError {
    fn from(error: SetupError) -> Self {
        Self::Unloadable(error.to_string())
    }
}

/// The new text of the config file, once a start from it has been rehearsed.
fn rewritten(engine: &Engine, path: &Path) -> Result<Vec<u8>, RewriteError> {
    let (mut config, users) = (engine.config.clone(), engine.acl.describe());
    // A node of a cluster has its primary in nodes.conf.
    config.replicaof.take_if(|_| engine.cluster.is_some());
    let config = &config;
    let users_of = |text: &[u8]| -> Result<_, RewriteError> {
        Ok(Acl::load(&config.reread(text, path)?, engine.registry)?.describe())
    };
    let old = fs::read(path)?;
    let text = config.rewrite(old.clone(), None)?;
    if !config.access.file.as_os_str().is_empty() {
        return users_of(&text).map(|_| text);
    } else if users_of(&text).is_ok_and(|declared| declared == users) {
        return Ok(text);
    }
    // A line for the default user overrides `requirepass`, so there is one only if it is needed.
    let implied = Acl::new(config, engine.registry).describe();
    let mut others = users.clone();
    others.retain(|line| !implied.contains(line));
    for lines in [&others, &users] {
        let text = config.rewrite(old.clone(), Some(lines))?;
        if users_of(&text)? == users {
            return Ok(text);
        }
    }
    Err(RewriteError::IncludedUser)
}

/// `CONFIG REWRITE`
fn config_rewrite(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    let (config, disk) = (&call.engine.config, &call.engine.persistence.disk);
    let rewrite = || -> Result<(), RewriteError> {
        // A symbolic link stays one.
        let path = config
            .file
            .as_ref()
            .ok_or(RewriteError::NoFile)?
            .canonicalize()?;
        let text = rewritten(call.engine, &path)?;
        Ok(disk.save(&path, &text)?)
    };
    rewrite()?;
    reply.ok();
    Ok(())
}

/// `CONFIG RESETSTAT`
fn config_resetstat(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    call.engine.stats.reset();
    call.engine.acl.reset_stats();
    call.engine.monitoring.commands.reset();
    call.engine.store.stats = Default::default();
    call.engine.locks.stats = Default::default();
    call.engine.replication.stats = Default::default();
    call.engine
        .monitoring
        .slot_stats
        .iter_mut()
        .for_each(|it| *it = Default::default());
    call.engine
        .cluster
        .iter_mut()
        .for_each(|it| it.membership.stats = Default::default());
    call.engine.clients.output_limit_disconnections = 0;
    reply.ok();
    Ok(())
}

/// `TIME`
fn time(call: &mut Call, _: Args, reply: &mut Reply) -> Outcome {
    // Unlike deadlines, this keeps moving inside a script or a transaction, as in Redis.
    let micros = call.engine.clock.at(call.host.now()).unix_micros();
    reply.array(2);
    reply.bulk_integer(micros / 1_000_000);
    reply.bulk_integer(micros % 1_000_000);
    Ok(())
}

/// `LOLWUT [VERSION version]`
fn lolwut(_: &mut Call, mut args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 1 && args.keyword().as_deref() == Some(b"VERSION") {
        args.integer()?;
    }
    let drawing = " .--.\n( () )=======,=,=\n '--'        ' '";
    let versions = format!(
        "keylatch {}. Redis ver. {}",
        env!("CARGO_PKG_VERSION"),
        crate::REDIS_VERSION
    );
    reply.verbatim(b"txt", format!("{drawing}\n{versions}\n"));
    Ok(())
}
