//! The `keylatch` program: flags, logging and signals around one reactor.

mod logging;

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;

use clap::{Arg, value_parser};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::{Config, ConfigError, Effect, directives};
use crate::net::{NetError, Reactor};
use crate::sys::process;

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("cannot use {0:?} as dir: {1}")]
    Dir(PathBuf, io::Error),
    #[error("cannot open the log file {0:?}: {1}")]
    Log(PathBuf, io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error("cannot go into the background: {0}")]
    Daemonize(io::Error),
}

/// Runs the server as the `keylatch` program does: reads the process's arguments, installs a
/// logger and signal handlers, and serves until it is told to stop.
pub fn run() -> ExitCode {
    let args: Vec<OsString> = command()
        .get_matches()
        .remove_many("settings")
        .into_iter()
        .flatten()
        .collect();
    // clap leaves alone whatever follows the first setting.
    if args.iter().any(|arg| arg == "--help") {
        let _ = command().print_help();
        return ExitCode::SUCCESS;
    }
    match serve(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "keylatch: {error}");
            ExitCode::FAILURE
        }
    }
}

fn command() -> clap::Command {
    // Redis's flags follow the config file's grammar, in which order matters and a value may begin
    // with `-`. So clap passes them on whole, and the table of directives supplies their help.
    let mut help = String::from("Directives, as flags or as lines of the config file:\n");
    for directive in
        directives().filter(|directive| matches!(directive.effect, Effect::Field { .. }))
    {
        help += &format!(
            "  --{} [default: {:?}]\n          {}\n",
            directive.name, directive.default, directive.help
        );
    }
    help += "\nExamples:\n  keylatch --port 7000\n  keylatch redis.conf --bind 127.0.0.1 ::1 --loglevel verbose";
    let settings = Arg::new("settings")
        .help("A config file, then directives; `-` reads more of them from standard input")
        .value_parser(value_parser!(OsString))
        .num_args(0..)
        .allow_hyphen_values(true)
        .trailing_var_arg(true);
    let version = Arg::new("version")
        .short('v')
        .long("version")
        .action(clap::ArgAction::Version)
        .help("Print version");
    // Test fixtures run a program of Redis's name, and read its version from this line.
    let program = std::env::args_os()
        .next()
        .map(PathBuf::from)
        .unwrap_or_default();
    let (name, number) = if program.ends_with("redis-server") {
        (
            "Redis server",
            format!(
                "v={} sha=00000000:0 malloc=mimalloc bits={} build=keylatch-{}",
                crate::REDIS_VERSION,
                usize::BITS,
                env!("CARGO_PKG_VERSION")
            ),
        )
    } else {
        ("keylatch", env!("CARGO_PKG_VERSION").into())
    };
    clap::Command::new(name)
        .version(number)
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage("keylatch [redis.conf] [--directive value ...] [-]")
        .disable_version_flag(true)
        .args([settings, version])
        .after_help(help)
}

/// A file that holds the process's id until this is dropped.
struct Pidfile<'a>(&'a Path);

impl<'a> Pidfile<'a> {
    /// As in Redis, failing to write it does not stop the server.
    fn create(path: &'a Path) -> Option<Self> {
        if path.as_os_str().is_empty() {
            return None;
        }
        let written = fs::write(path, format!("{}\n", std::process::id()));
        written
            .inspect_err(|error| tracing::warn!("Cannot write the pidfile {path:?}: {error}"))
            .ok()
            .map(|()| Self(path))
    }
}

impl Drop for Pidfile<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.0);
    }
}

fn serve(args: &[OsString]) -> Result<(), StartError> {
    let mut config = Config::new().with_args(args, io::stdin())?;
    let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    config.dir = entered.map_err(|error| StartError::Dir(config.dir.clone(), error))?;
    let on_config = logging::install(&config)
        .map_err(|error| StartError::Log(config.logfile.clone(), error))?;
    tracing::info!(
        pid = std::process::id(),
        "keylatch {} is starting",
        env!("CARGO_PKG_VERSION")
    );

    let room = process::make_room_for_clients(config.maxclients);
    if room < config.maxclients {
        tracing::warn!(
            "The limit on open files (ulimit -n) lowers maxclients from {} to {room}",
            config.maxclients
        );
        config.maxclients = room;
    }

    let (daemonizes, pidfile) = (config.daemonize, config.pidfile.clone());
    let mut reactor = Reactor::new(config, on_config)?;
    // Only now, so that a taken port is still reported; and before there is a second thread.
    if daemonizes {
        process::daemonize().map_err(StartError::Daemonize)?;
    }
    let mut signals = Signals::new([SIGTERM, SIGINT]).map_err(StartError::Signals)?;
    let _pidfile = Pidfile::create(&pidfile);
    let remote = reactor.remote();
    let wait_for_signal = move || {
        for signal in &mut signals {
            tracing::info!(
                "Received {}",
                if signal == SIGINT {
                    "SIGINT"
                } else {
                    "SIGTERM"
                }
            );
            remote.stop();
        }
    };
    thread::Builder::new()
        .name("signals".into())
        .spawn(wait_for_signal)
        .map_err(StartError::Signals)?;

    reactor.load()?;
    tracing::info!("Ready to accept connections");
    reactor.run()?;
    tracing::info!("Stopped");
    // The system takes the memory back far sooner than freeing each key would.
    std::mem::forget(reactor);
    Ok(())
}
