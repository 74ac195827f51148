//! Spellings that people bring from other programs, and the right ones.

use super::directive::Directive;
use super::kind::Invalid;

/// The directive that another program's option stands for.
pub(super) fn directive(word: &str) -> Option<&'static str> {
    Some(match word {
        "p" => "port",
        "b" | "host" | "hostname" | "address" | "addr" | "listen" | "ip" | "interface" => "bind",
        "a" | "auth" | "pass" | "passwd" | "password" => "requirepass",
        "d" | "daemon" | "detach" | "background" => "daemonize",
        "s" | "socket" => "unixsocket",
        "m" | "memory" | "memory-limit" => "maxmemory",
        "data" | "data-dir" | "datadir" => "dir",
        "aof" => "appendonly",
        "threads" => "io-threads",
        "log" => "logfile",
        "verbose" | "debug" => "loglevel",
        _ => return None,
    })
}

/// Advice on a word that was given in the place of the config file.
pub(super) fn first_argument(word: &str) -> Option<String> {
    let word = word.to_ascii_lowercase();
    let is_near = |command: &&str| strsim::damerau_levenshtein(&word, command) <= 1;
    let command = match word.as_str() {
        "start" | "serve" | "server" | "run" => {
            return Some("keylatch alone starts the server".into());
        }
        "stop" | "shutdown" => {
            return Some("stop a server with redis-cli SHUTDOWN, or Ctrl-C".into());
        }
        port if port.parse::<u16>().is_ok() => return Some(format!("write --port {port}")),
        "status" | "health" => "ping",
        "version" => "--version",
        _ => ["lock", "locks", "ping", "completions", "man"]
            .into_iter()
            .find(is_near)?,
    };
    Some(format!("did you mean keylatch {command}?"))
}

/// What to write instead of a refused value. Only what is known to be no secret is repeated.
pub(super) fn value(directive: &Directive, invalid: &Invalid, words: &[&[u8]]) -> Option<String> {
    let text = String::from_utf8(words.concat()).ok()?.to_ascii_lowercase();
    match invalid {
        Invalid::NotYesOrNo => match text.as_str() {
            "true" | "on" | "1" | "y" => Some("yes".into()),
            "false" | "off" | "0" | "n" => Some("no".into()),
            _ => None,
        },
        Invalid::NotSize => size(&text),
        Invalid::Count if directive.refusal_of("?") == Some(Invalid::NotSize) => size(&text),
        _ if directive.name == "replicaof" && words.len() == 1 && !text.contains('@') => {
            let (host, port) = text.trim_start_matches("redis://").rsplit_once(':')?;
            let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
            let port = port.parse::<u16>().ok()?;
            host.chars().all(is_plain).then(|| format!("{host} {port}"))
        }
        _ => None,
    }
}

/// A size with a fraction, a space or Kubernetes's unit, as a whole number of one of Redis's units.
fn size(text: &str) -> Option<String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (step, units): (u64, _) = match &unit.as_bytes()[1..] {
        b"" => (1000, ["", "k", "m", "g"]),
        b"b" | b"i" | b"ib" => (1024, ["", "kb", "mb", "gb"]),
        _ => return None,
    };
    let power = "kmgt".find(unit.chars().next()?)? as u32 + 1;
    let number = number.trim().parse::<f64>().ok().filter(|it| *it >= 0.0)?;
    let bytes = (number * step.pow(power) as f64).round() as u64;
    // A fraction that no unit holds exactly is rounded to the next unit down.
    let exact = (power.saturating_sub(1)..=3).rfind(|&it| bytes.is_multiple_of(step.pow(it)));
    let power = exact.unwrap_or(power - 1);
    let count = (bytes + step.pow(power) / 2) / step.pow(power);
    Some(format!("{count}{}", units[power as usize]))
}
