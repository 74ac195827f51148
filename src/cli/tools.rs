//! The command lines of everything but the server: `keylatch lock`, `locks` and `ping`, which are its
//! clients, and `completions` and `man`.

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use rustls::pki_types::ServerName;

use super::client::{Address, Client, Error, Tls, Url, Value};
use super::failure::{Failure, say};
use super::{help, lock, locks};
use crate::config::Environment;
use crate::net::client_of_program;

const EXIT_CODES: &str = "It exits with the command's status, or else:
  64   bad usage
  69   the server cannot be reached, or refuses
  70   the lock was lost
  71   the system refused a process or a pipe
  75   the lock was not acquired
  126  the command cannot be run
  127  the command was not found";

/// Where systems keep the authorities that they trust.
const CA_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];
const TLS_OPTIONS: [&str; 4] = ["cacert", "cert", "key", "sni"];
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

/// `None` if the process's arguments are a server's.
pub fn run_if_named() -> Option<ExitCode> {
    let args: Vec<OsString> = env::args_os().collect();
    let name = args.get(1)?.to_str()?;
    let tools = commands();
    tools.find_subcommand(name)?;
    let is_config_file = Path::new(name).metadata().is_ok_and(|it| !it.is_dir());
    if is_config_file && !args.iter().any(|arg| arg == "--") {
        return None;
    }
    let result = match tools.try_get_matches_from(&args) {
        Err(_) if let Some(hint) = habit(&args[2..]) => Err(Failure::Usage(hint.into())),
        Ok(matches) => run(name, matches.subcommand_matches(name)?),
        Err(error) if error.use_stderr() => Err(usage(&error)),
        Err(help) => (help.print().map(|()| 0))
            .map_err(|error| Failure::System("cannot write the help", error)),
    };
    Some(ExitCode::from(result.unwrap_or_else(|failure| {
        say(&failure);
        failure.code()
    })))
}

/// The right spelling of one of redis-cli's options.
fn habit(args: &[OsString]) -> Option<&'static str> {
    let options = &args[..args
        .iter()
        .position(|arg| arg == "--")
        .unwrap_or(args.len())];
    let hint = |(at, arg): (usize, &OsString)| match arg.to_str()?.split('=').next()? {
        "-h" if options
            .get(at + 1)
            .is_none_or(|next| next.as_bytes().starts_with(b"-")) =>
        {
            None
        }
        "-h" | "--host" | "-p" | "--port" | "-u" | "-n" => {
            Some("name the server with --url redis://HOST:PORT/DB, or in KEYLATCH_URL")
        }
        "-a" | "--pass" | "--password" | "--user" => {
            Some("give the password in REDISCLI_AUTH, or with --url redis://USER:PASSWORD@HOST")
        }
        "-s" => Some("name the socket with --url unix:///PATH"),
        "--tls" => Some("ask for TLS with --url rediss://HOST:PORT"),
        _ => None,
    };
    options.iter().enumerate().find_map(hint)
}

/// clap quotes the argument that it cannot use, and that may be a URL with a password.
fn usage(error: &clap::Error) -> Failure {
    let text = error.to_string();
    Failure::Usage(if text.contains("://") || text.contains('@') {
        "an argument is out of place; a URL goes after --url, or in KEYLATCH_URL".into()
    } else {
        let text = text.trim_start_matches("error: ").trim_end();
        text.replace(|c: char| c.is_control() && c != '\n', "?")
    })
}

fn run(name: &str, matches: &ArgMatches) -> Result<u8, Failure> {
    let printed = match name {
        "completions" => help::completions(
            commands(),
            *matches.get_one("SHELL").expect("it is required"),
        ),
        "man" => help::manual(commands()),
        _ => return run_client(name, matches),
    };
    match printed {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::System("cannot write", error))
        }
        _ => Ok(0),
    }
}

fn run_client(name: &str, matches: &ArgMatches) -> Result<u8, Failure> {
    let client = client(matches)?;
    let time = |id| matches.get_one::<Duration>(id).copied();
    let bytes = |id| matches.get_one::<OsString>(id).map(|it| it.as_bytes());
    let given = "it is required, or has a default";
    match name {
        "lock" => {
            let request = lock::Request {
                key: bytes("KEY").expect(given),
                ttl: time("ttl").expect(given),
                wait: time("wait").or(matches.get_flag("no-wait").then_some(Duration::ZERO)),
            };
            let command: Vec<_> = matches.get_many("COMMAND").expect(given).cloned().collect();
            return lock::run(client, &request, &command);
        }
        "locks" => {
            let query = locks::Query {
                pattern: bytes("PATTERN").expect(given),
                count: *matches.get_one("count").expect(given),
                as_json: matches.get_flag("json"),
                timeout: time("timeout").expect(given),
            };
            locks::run(client, &query)?;
        }
        _ => ping(client, time("timeout").expect(given))?,
    }
    Ok(0)
}

fn ping(mut client: Client, timeout: Duration) -> Result<(), Failure> {
    match client.call(&[b"PING"], timeout) {
        Ok(Value::Text(text)) if text == b"PONG" => {
            // The exit code is the answer.
            let _ = writeln!(io::stdout(), "PONG");
            Ok(())
        }
        other => Err(Failure::Unavailable(
            client.explain(&other.err().unwrap_or(Error::Unexpected)),
        )),
    }
}

fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

fn flag(name: &'static str, help: &'static str) -> Arg {
    let flag = Arg::new(name).long(name).help(help);
    flag.action(ArgAction::SetTrue)
}

pub fn commands() -> Command {
    let word = |name| Arg::new(name).value_parser(value_parser!(OsString));
    let file = |name, help| option(name, "FILE", help).value_parser(value_parser!(PathBuf));
    let server = [
        option("url", "URL", "redis://[user:password@]host[:port][/db], rediss://... or unix:///path[?db=n]\n[default: $KEYLATCH_URL, or redis://127.0.0.1:6379]\nThe password may also be in $REDISCLI_AUTH\nFor a consensus group, give one for each node").action(ArgAction::Append),
        file("cacert", "The authorities to trust [default: $SSL_CERT_FILE, or the system's]"),
        file("cert", "A client certificate").requires("key"),
        file("key", "Its private key").requires("cert"),
        option("sni", "NAME", "The name in the server's certificate [default: the URL's host]"),
    ]
    .map(|arg| arg.help_heading("Server"));
    let timeout = option("timeout", "TIME", "How long the server may take")
        .value_parser(duration)
        .default_value("5s");
    let lock = Command::new("lock")
        .about("Runs a command while it holds a lock")
        .after_help(EXIT_CODES)
        .args([
            word("KEY").required(true).help("The lock's key"),
            (word("COMMAND").required(true).num_args(1..).last(true))
                .help("It gets the fencing token in $KEYLATCH_TOKEN"),
            option("ttl", "TIME", "The lease, such as 1500ms, 30s, 5m or 1h")
                .value_parser(lease)
                .default_value("30s"),
            option("wait", "TIME", "Give up after so long [default: never]").value_parser(duration),
            flag("no-wait", "Give up if the lock is held").conflicts_with("wait"),
        ]);
    let locks = Command::new("locks")
        .about("Lists the held locks, the longest held first")
        .args([
            (word("PATTERN").default_value("*")).help("A glob pattern for the keys"),
            flag("json", "Print JSON instead of a table"),
            option("count", "N", "The most locks to list")
                .value_parser(value_parser!(u32).range(1..))
                .default_value("1000"),
            timeout.clone(),
        ]);
    let ping = Command::new("ping")
        .about("Exits 0 if the server is ready, and 69 if not")
        .arg(timeout);
    Command::new("keylatch")
        .subcommands([lock, locks, ping].map(|tool| tool.args(&server)))
        .subcommands(help::commands())
}

/// A bare number is seconds, as for `flock` and `sleep`.
fn duration(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let millis_each = match unit {
        "ms" => Some(1.0),
        "" | "s" => Some(1e3),
        "m" => Some(60e3),
        "h" => Some(3600e3),
        _ => None,
    };
    let (number, millis_each) = (number.parse::<f64>().ok())
        .filter(|number| *number >= 0.0)
        .zip(millis_each)
        .ok_or("expected a time such as 1500ms, 30s, 5m or 1h")?;
    Some(Duration::from_millis((number * millis_each).round() as u64))
        .filter(|time| *time <= MAX_DURATION)
        .ok_or("it must be at most a year")
}

fn lease(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?)
        .filter(|ttl| *ttl >= Duration::from_secs(1))
        .ok_or("it must be at least 1s, to leave time for stopping the command")
}

/// The first URL, and the addresses of the others.
fn urls(matches: &ArgMatches) -> Result<(Url, Vec<Address>), String> {
    let variable = env::var_os("KEYLATCH_URL");
    let texts: Vec<&str> = match (matches.get_many::<String>("url"), &variable) {
        (Some(texts), _) => texts.map(String::as_str).collect(),
        (None, Some(text)) => split_urls(text.to_str().ok_or("the URL is not UTF-8")?),
        (None, None) => return Ok((local_url()?, Vec::new())),
    };
    let urls = texts
        .into_iter()
        .map(Url::parse)
        .collect::<Result<Vec<_>, _>>();
    let mut urls = urls.map_err(|error| error.to_string())?;
    let first = urls.remove(0);
    let agrees = |url: &Url| {
        let has_no_login = url.user.is_none() && url.password.is_none();
        (url.is_tls, url.db) == (first.is_tls, first.db)
            && (has_no_login || (&url.user, &url.password) == (&first.user, &first.password))
    };
    match urls.iter().all(agrees) {
        true => Ok((first, urls.into_iter().map(|url| url.address).collect())),
        false => Err("the URLs must have the same login, database and use of TLS".into()),
    }
}

/// The server that this environment would start, so that a container's health check needs no URL.
fn local_url() -> Result<Url, String> {
    let environment = Environment::new(env::vars_os());
    let port = environment.value("port")?.unwrap_or(b"6379".into());
    let url = Url::parse(&format!("redis://127.0.0.1:{}", port.escape_ascii()));
    let mut url = url.map_err(|_| "KEYLATCH_PORT is no port to connect to; give --url")?;
    if env::var_os("REDISCLI_AUTH").is_none_or(|it| it.is_empty()) {
        url.password = environment.value("requirepass")?;
    }
    Ok(url)
}

/// A password may have spaces and commas in it, so those part URLs only before a scheme. An empty
/// text is one URL, and so an error: falling back to the default would lock on the wrong server.
fn split_urls(text: &str) -> Vec<&str> {
    let (mut urls, mut start) = (Vec::new(), 0);
    for (at, _) in text.match_indices([' ', ',']) {
        if ["redis://", "rediss://", "unix://"]
            .iter()
            .any(|it| text[at + 1..].starts_with(it))
        {
            urls.push(text[start..at].trim_end_matches([' ', ',']));
            start = at + 1;
        }
    }
    urls.push(&text[start..]);
    urls
}

fn client(matches: &ArgMatches) -> Result<Client, Failure> {
    let (mut url, others) = urls(matches).map_err(Failure::Usage)?;
    let inherited = env::var_os("REDISCLI_AUTH").filter(|it| !it.is_empty());
    url.password = url.password.or(inherited.map(OsString::into_vec));
    let tls = match &url.address {
        Address::Tcp(host, _) if url.is_tls => Some(tls(matches, host).map_err(Failure::Usage)?),
        _ => match TLS_OPTIONS.iter().find(|id| matches.contains_id(id)) {
            Some(id) => return Err(Failure::Usage(format!("--{id} needs a rediss:// URL"))),
            None => None,
        },
    };
    Ok(Client::new(url, others, tls))
}

fn tls(matches: &ArgMatches, host: &str) -> Result<Tls, String> {
    let path = |id| matches.get_one::<PathBuf>(id).cloned();
    let authorities = path("cacert")
        .or_else(|| env::var_os("SSL_CERT_FILE").map(PathBuf::from))
        .or_else(|| CA_BUNDLES.iter().map(PathBuf::from).find(|it| it.exists()))
        .ok_or("this system lists no authorities to trust; give --cacert")?;
    let [certificate, key] = ["cert", "key"].map(|id| path(id).unwrap_or_default());
    let name = matches.get_one("sni").map_or(host, String::as_str);
    Ok(Tls {
        is_name_shared: matches.contains_id("sni"),
        config: client_of_program(&authorities, &certificate, &key).map_err(|it| it.to_string())?,
        name: ServerName::try_from(name.to_owned())
            .map_err(|_| "no certificate can have that name; check the host or --sni")?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_may_hold_several_urls() {
        let urls = split_urls("redis://:a b,c@h redis://i, redis://j,unix:///k");
        assert_eq!(
            urls,
            ["redis://:a b,c@h", "redis://i", "redis://j", "unix:///k"]
        );
    }

    #[test]
    fn a_time_has_a_unit_or_is_in_seconds() {
        let millis = |text| duration(text).ok().map(|time| time.as_millis());
        assert_eq!(
            ["0", "1.5", "250ms", "30s", "5m", "2h"].map(millis),
            [0, 1500, 250, 30_000, 300_000, 7_200_000].map(Some)
        );
        for text in [
            "", "s", "-1", "1d", "1e3", "inf", "NaN", "1 s", "9000h", "1é",
        ] {
            assert_eq!(millis(text), None, "{text}");
        }
    }
}
