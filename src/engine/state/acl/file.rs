//! Users on disk: the ACL file, and the `user` lines of the config. They are read whole into a new
//! table, so that a mistake changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, io};

use super::rules::{self, BadRule, RuleError};
use super::user::{BadName, DEFAULT, User, Users};
use crate::config::{self, Config, MAX_MISTAKES};
use crate::engine::registry::Registry;
use crate::files::Disk;

/// Every mistake and its place, a line to each. It never quotes what could be a password.
#[derive(Debug, Default, thiserror::Error)]
pub struct SetupError(pub Vec<(String, Cause)>);

impl SetupError {
    pub fn add(&mut self, place: impl ToString, cause: Cause) {
        if self.0.len() < MAX_MISTAKES {
            self.0.push((place.to_string(), cause));
        }
    }

    pub fn and(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }

    /// `value`, if there has been no mistake.
    pub fn or_else<T>(self, value: T) -> Result<T, Self> {
        if self.0.is_empty() {
            Ok(value)
        } else {
            Err(self)
        }
    }
}

impl fmt::Display for SetupError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines: Vec<_> = (self.0.iter())
            .map(|(place, cause)| format!("{place}: {cause}"))
            .collect();
        if lines.len() >= MAX_MISTAKES {
            lines.push("any further mistakes are not shown".into());
        }
        out.write_str(&lines.join("\n"))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Unreadable(io::Error),
    #[error("a line should start with user keyword followed by the username")]
    NotUser,
    #[error("the line has a no-break space; type a plain one")]
    NoBreakSpace,
    #[error(transparent)]
    Name(#[from] BadName),
    #[error("Duplicate user '{0}' found")]
    Duplicate(String),
    #[error("Error in rule {1} of user '{0}': {2}")]
    Rule(String, usize, RuleError),
    #[error("Error in applying operation '{0}': {1}")]
    Operation(String, RuleError),
    #[error("users are declared both here and by aclfile; keep only one of the two")]
    TwoSources,
    #[error("No such command in rename-command")]
    NoSuchCommand,
    #[error("Target command name already exists")]
    NameTaken,
}

impl Cause {
    pub fn at(self, place: impl ToString) -> SetupError {
        SetupError(vec![(place.to_string(), self)])
    }
}

pub fn path(config: &Config) -> Option<PathBuf> {
    let name = &config.access.file;
    (!name.as_os_str().is_empty()).then(|| config.dir.join(name))
}

/// The users that a server with this config starts with.
pub fn load(config: &Config, registry: &Registry) -> Result<Users, SetupError> {
    let mut users = match (path(config), config.access.users.first()) {
        (Some(_), Some(line)) => return Err(Cause::TwoSources.at(&line.place)),
        (Some(path), None) => read_file(path, config, registry)?,
        (None, _) => read_config(config, registry)?,
    };
    let implied = || Arc::new(User::implied(&config.requirepass, registry));
    users.entry(DEFAULT.into()).or_insert_with(implied);
    Ok(users)
}

fn read_file(path: PathBuf, config: &Config, registry: &Registry) -> Result<Users, SetupError> {
    let text = File::open(&path)
        .and_then(config::read_text)
        .and_then(config::decode)
        .map_err(|error| Cause::Unreadable(error).at(path.display()))?;
    let (mut users, mut mistakes, mut seen) =
        (Users::new(), SetupError::default(), BTreeSet::new());
    for (line, number) in config::numbered_lines(&text) {
        let mut words = rules::words(line);
        let user = match (words.next(), words.next()) {
            (None, _) => continue,
            (Some(keyword), Some(name)) if keyword.eq_ignore_ascii_case(b"user") => {
                match seen.insert(name) {
                    true => declare(name, words, config, registry),
                    false => Err(Cause::Duplicate(shown(name))),
                }
            }
            _ if config::has_no_break_space(line) => Err(Cause::NoBreakSpace),
            _ => Err(Cause::NotUser),
        };
        match user {
            Ok(user) => _ = users.insert(user.name.clone(), user),
            Err(cause) => mistakes.add(format_args!("{}:{number}", path.display()), cause),
        }
    }
    mistakes.or_else(users)
}

/// As with any directive, a flag overrides the file, and a file what it has included.
fn read_config(config: &Config, registry: &Registry) -> Result<Users, SetupError> {
    let (mut users, mut mistakes, mut sources) =
        (Users::new(), SetupError::default(), BTreeMap::new());
    for line in &config.access.users {
        let mut words = line.values.iter().map(Vec::as_slice);
        let name = words.next().unwrap_or_default();
        let is_repeated = sources.insert(name, &line.place.source) == Some(&line.place.source);
        match declare(name, words, config, registry) {
            _ if is_repeated => mistakes.add(&line.place, Cause::Duplicate(shown(name))),
            Ok(user) => _ = users.insert(name.into(), user),
            Err(cause) => mistakes.add(&line.place, cause),
        }
    }
    mistakes.or_else(users)
}

fn declare<'a>(
    name: &[u8],
    rules: impl Iterator<Item = &'a [u8]>,
    config: &Config,
    registry: &Registry,
) -> Result<Arc<User>, Cause> {
    let channels = config.access.default_channels;
    // A word that is no rule may be a password without its `>`, or the half of one.
    let explain = |bad: BadRule| match bad.cause {
        RuleError::UnknownName => Cause::Operation(shown(&bad.shown), bad.cause),
        _ => Cause::Rule(shown(name), bad.position, bad.cause),
    };
    let user = User::new(name, channels)?.with_rules(rules, channels, registry);
    user.map(Arc::new).map_err(explain)
}

fn shown(word: &[u8]) -> String {
    let word = rules::redact(&word[..word.len().min(200)]);
    word.escape_ascii().to_string()
}

pub fn save(users: &Users, path: PathBuf, disk: &Disk) -> io::Result<()> {
    let lines = users.values().map(|user| user.describe());
    let text: Vec<u8> = lines.flat_map(|it| it.into_iter().chain(*b"\n")).collect();
    // What is too large to be read back must not replace what can be.
    config::read_text(&text[..])?;
    // A symbolic link stays one.
    let path = path.canonicalize().unwrap_or(path);
    disk.save(&path, &text)
}
