//! The `keylatch` program: flags, logging and signals around one reactor.

mod client;
mod failure;
mod lock;
mod locks;
mod log_line;
mod logging;
mod resources;
mod service;
mod tools;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;

use clap::{Arg, value_parser};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::{Config, ConfigError, Effect, directives};
use crate::engine::{AdditionError, Additions, mistakes_in_users};
use crate::extension::Parts;
use crate::net::{ConfigHook, NetError, Reactor, Remote};
use crate::sys::process::{self, Supervisor};
use service::{Pidfile, Service};

#[derive(Debug, thiserror::Error)]
enum StartError {
    /// With the mistakes in its users, so that one start names them all.
    #[error("{0}{users}", users = .1.iter().flat_map(|it| ["\n", it]).collect::<String>())]
    Config(ConfigError, Option<String>),
    #[error(transparent)]
    Extension(#[from] AdditionError),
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
/// logger and signal handlers, and serves until it is told to stop. If the arguments begin with
/// `lock`, `locks` or `ping`, it runs that client instead; `lock` forks, so start no thread first.
pub fn run() -> ExitCode {
    run_extended(Vec::new())
}

pub fn run_extended(extensions: Vec<Parts>) -> ExitCode {
    if let Some(code) = tools::run_if_named() {
        return code;
    }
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
    match serve(&args, extensions) {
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
    for declaration in crate::config::access::DECLARATIONS {
        help += &format!(
            "  --{} {}\n          {}\n",
            declaration.name, declaration.example, declaration.help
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
        .override_usage(tools::USAGE)
        .disable_version_flag(true)
        .args([settings, version])
        .after_help(help)
}

fn serve(args: &[OsString], extensions: Vec<Parts>) -> Result<(), StartError> {
    logging::escape_panics();
    let additions = Additions::new(extensions)?;
    let mut config = Config::new();
    (config.read_args(args, io::stdin()))
        .map_err(|error| StartError::Config(error, mistakes_in_users(&config, &additions)))?;
    let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    config.dir = entered.map_err(|error| StartError::Dir(config.dir.clone(), error))?;
    let on_config = logging::install(&config)
        .map_err(|error| StartError::Log(config.logfile.clone(), error))?;
    tracing::info!(
        pid = std::process::id(),
        "keylatch {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    (config.notices().iter()).for_each(|notice| tracing::warn!("{notice}"));
    let on_config = resources::claim(&config, on_config);

    let room = process::make_room_for_clients(config.maxclients, config.io_threads);
    if room < config.maxclients {
        tracing::warn!(
            "The limit on open files (ulimit -n) lowers maxclients from {} to {room}",
            config.maxclients
        );
        config.maxclients = room;
    }

    let has_logfile = !config.logfile.as_os_str().is_empty();
    // Nobody sees the standard error of a daemon.
    run_service(config, additions, on_config).inspect_err(|error| {
        if has_logfile {
            tracing::error!("{error}");
        }
    })
}

fn run_service(
    mut config: Config,
    additions: Additions,
    on_config: ConfigHook,
) -> Result<(), StartError> {
    let service = Service::new(&mut config, Supervisor::find());
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(StartError::Signals)?;
    let mut reactor = Reactor::new(config, additions, on_config)?;
    // Only now, so that a taken port is still reported; and before there is a second thread.
    if service.goes_to_background {
        process::daemonize().map_err(StartError::Daemonize)?;
    }
    let _pidfile = Pidfile::create(&service.pidfile);
    let remote = reactor.remote();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || wait_for_signals(signals, &remote))
        .map_err(StartError::Signals)?;

    service.notify("STATUS=Loading the data\n");
    reactor.load()?;
    if !reactor.is_stopping() {
        (reactor.transports()).for_each(|it| tracing::info!("Ready to accept connections {it}"));
        service.notify("STATUS=Ready to accept connections\nREADY=1\n");
    }
    reactor.run()?;
    service.notify("STATUS=Stopping\nSTOPPING=1\n");
    tracing::info!("Stopped");
    // The system takes the memory back far sooner than freeing each key would.
    std::mem::forget(reactor);
    Ok(())
}

fn wait_for_signals(mut signals: Signals, remote: &Remote) {
    for signal in &mut signals {
        let (name, pass_on): (_, fn(&Remote)) = match signal {
            SIGINT => ("SIGINT", Remote::interrupt),
            SIGTERM => ("SIGTERM", Remote::stop),
            // A closed terminal or a log rotation sends SIGHUP. Neither calls for anything.
            _ => continue,
        };
        tracing::info!("Received {name}");
        pass_on(remote);
    }
}
