//! Directives that come from the environment: `KEYLATCH_MAXMEMORY`, or `KEYLATCH_REQUIREPASS_FILE`
//! for a value that is kept in a file.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::directive::Directive;
use super::flags::Line;
use super::mistakes::{Cause, nearest_name};
use super::place::Place;
use super::table::names;
use super::text::{decode, numbered_lines, read_text};
use super::{flags, habits};

const PREFIX: &str = "KEYLATCH_";
/// What the images of Redis and Valkey read, and what does the same here.
const FOREIGN: [(&str, &str); 6] = [
    ("REDIS_PASSWORD", "KEYLATCH_REQUIREPASS"),
    ("REDIS_PASSWORD_FILE", "KEYLATCH_REQUIREPASS_FILE"),
    ("REDIS_ARGS", "flags"),
    ("REDIS_EXTRA_FLAGS", "flags"),
    ("VALKEY_PASSWORD", "KEYLATCH_REQUIREPASS"),
    ("VALKEY_EXTRA_FLAGS", "flags"),
];

#[derive(Default)]
pub struct Environment {
    /// By the name of their directive.
    variables: BTreeMap<&'static str, Vec<Variable>>,
    /// What is ignored, although whoever set it probably wanted something by it.
    pub notices: Vec<String>,
}

struct Variable {
    name: String,
    value: Vec<u8>,
    is_path: bool,
}

impl Environment {
    pub fn new(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let mut environment = Self::default();
        for (name, value) in variables.into_iter().collect::<BTreeMap<_, _>>() {
            if let Ok(name) = name.into_string() {
                environment.add(name, value.into_vec());
            }
        }
        environment
    }

    fn add(&mut self, name: String, value: Vec<u8>) {
        let Some(word) = name.strip_prefix(PREFIX) else {
            let foreign = FOREIGN.iter().find(|it| it.0 == name && !value.is_empty());
            let notice = |(name, ours): &(_, _)| format!("{name} is ignored. Use {ours} instead");
            return self.notices.extend(foreign.map(notice));
        };
        // Kubernetes and Docker's links set one for each service, so `keylatch-metrics` has one too.
        let is_link = [&b"tcp://"[..], b"udp://", b"sctp://"].map(|it| value.starts_with(it));
        if is_link.contains(&true) && word.contains("PORT") {
            return;
        }
        let word = word.to_ascii_lowercase().replace('_', "-");
        let find = |word: &str| names().find(|known| known.replace('_', "-") == word);
        // The name of a directive may itself end in `-file`.
        let (known, is_path) = match (find(&word), word.strip_suffix("-file").and_then(find)) {
            (Some(known), _) => (known, false),
            (None, Some(known)) => (known, true),
            (None, None) => {
                let meant = match word.strip_suffix("-file").unwrap_or(&word) {
                    stem if stem.contains("pass") && habits::directive(stem).is_some() => {
                        Some(word.replacen(stem, "requirepass", 1))
                    }
                    _ => nearest_name(&word, 2)
                        .filter(|_| word.len() > 5)
                        .map(String::from),
                };
                return self.notices.extend(meant.map(|meant| {
                    let meant = meant.to_ascii_uppercase().replace('-', "_");
                    format!("{name:?} is ignored; did you mean {PREFIX}{meant}?")
                }));
            }
        };
        let directive = Directive::find(known.as_bytes());
        // A compose file gives "" for a variable that is not set. That must not remove a password.
        if value.is_empty() && (is_path || directive.is_some_and(|it| it.is_secret)) {
            return self
                .notices
                .push(format!("{name} is empty, and so is ignored"));
        }
        let variables = self.variables.entry(directive.map_or(known, |it| it.name));
        variables.or_default().push(Variable {
            name,
            value,
            is_path,
        });
    }

    /// The config lines that each variable stands for. Files that `include` names come first, so
    /// that the other variables beat them.
    pub(super) fn lines(&self) -> impl Iterator<Item = (Place, Result<Vec<Line>, Cause>)> {
        let (includes, others): (Vec<_>, Vec<_>) =
            (self.variables.iter()).partition(|(directive, _)| **directive == "include");
        (includes.into_iter().chain(others)).map(|(directive, variables)| {
            let lines = read(directive, variables).and_then(|value| split(directive, value));
            (Place::whole(&variables[0].name), lines)
        })
    }

    /// One directive's value, for a client of the server that this environment would start.
    pub fn value(&self, directive: &str) -> Result<Option<Vec<u8>>, String> {
        let value = |variables: &Vec<Variable>| {
            read(directive, variables).map_err(|cause| format!("{}: {cause}", variables[0].name))
        };
        self.variables.get(directive).map(value).transpose()
    }
}

fn read(directive: &str, variables: &[Variable]) -> Result<Vec<u8>, Cause> {
    match variables {
        [_, other, ..] => Err(Cause::SetTwice(other.name.clone())),
        [variable] if variable.is_path => {
            let path = Path::new(OsStr::from_bytes(&variable.value));
            let text = File::open(path).and_then(read_text).and_then(decode);
            // The value may be the password itself, in the wrong variable.
            let text = text.map_err(Cause::UnreadableValue)?;
            let mut text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
            while let [rest @ .., b'\r' | b'\n'] = text {
                text = rest;
            }
            match Directive::find(directive.as_bytes()) {
                Some(directive) if directive.is_secret && text.is_empty() => Err(Cause::NoSecret),
                _ => Ok(text.into()),
            }
        }
        _ => Ok(variables[0].value.clone()),
    }
}

/// A value is taken as `CONFIG SET` takes it. But a line that may repeat has several words, and a
/// variable may hold several such lines.
fn split(directive: &str, value: Vec<u8>) -> Result<Vec<Line>, Cause> {
    if directive == "include" || Directive::find(directive.as_bytes()).is_some() {
        return Ok(vec![vec![directive.into(), value]]);
    }
    numbered_lines(&value)
        .filter(|(line, _)| !line.is_empty())
        .map(|(line, _)| flags::split_line(&[directive.as_bytes(), b" ", line].concat()))
        .collect()
}
