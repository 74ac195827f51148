//! The `keylatch` program: flags, logging and signals around one reactor.

mod client;
mod failure;
mod help;
mod lock;
mod locks;
mod log_line;
mod logging;
mod resources;
mod service;
mod shared_dump;
mod tools;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::config::{Config, ConfigError, Environment};
use crate::engine::{AdditionError, Additions, mistakes_in_users};
use crate::extension::Parts;
use crate::net::{ConfigHook, NetError, Reactor, Remote};
use crate::sys::job::Daemon;
use crate::sys::process::{self, Supervisor};
use service::{Pidfile, Service};

#[cfg(any(test, feature = "fuzz"))]
pub use client::read_anything;

/// Long enough for most faults in the data to reach the terminal. A script that starts a daemon
/// does not expect to wait for all of a large data set.
const LOADING_IN_FOREGROUND: Duration = Duration::from_secs(2);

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

/// Runs the server as the `keylatch` program does: reads the process's arguments and environment,
/// installs a logger and signal handlers, and serves until it is told to stop. If the arguments begin with
/// `lock`, `locks` or `ping`, it runs that client instead; `lock` forks, so start no thread first.
pub fn run() -> ExitCode {
    run_extended(Vec::new())
}

pub fn run_extended(extensions: Vec<Parts>) -> ExitCode {
    if let Some(code) = tools::run_if_named() {
        return code;
    }
    let args: Vec<OsString> = std::env::args_os().skip(1).collect();
    let asks_for_help = args.iter().any(|arg| arg == "--help");
    let first = args.first().and_then(|arg| arg.to_str());
    // Like any other program's, help ends quietly when its reader has gone.
    let _ = match first {
        Some("-h") => help::brief(tools::commands()),
        Some("help") if !Path::new("help").exists() => help::brief(tools::commands()),
        Some("-v" | "-V" | "--version") => help::version(),
        _ if asks_for_help => help::full(tools::commands()),
        _ => {
            let settings = &args[usize::from(first == Some("--"))..];
            let Err(error) = serve(settings, extensions) else {
                return ExitCode::SUCCESS;
            };
            let _ = writeln!(io::stderr(), "keylatch: {error}");
            return ExitCode::FAILURE;
        }
    };
    ExitCode::SUCCESS
}

fn serve(args: &[OsString], extensions: Vec<Parts>) -> Result<(), StartError> {
    logging::escape_panics();
    let additions = Additions::new(extensions)?;
    let (mut config, environment) = (Config::new(), Environment::new(std::env::vars_os()));
    (config.read_args(args, io::stdin(), &environment))
        .map_err(|error| StartError::Config(error, mistakes_in_users(&config, &additions)))?;
    let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
    config.dir = entered.map_err(|error| StartError::Dir(config.dir.clone(), error))?;
    let logging = logging::install(&config)
        .map_err(|error| StartError::Log(config.logfile.clone(), error))?;
    let service = Service::new(&mut config, Supervisor::find());
    // Before there is a poller, which does not survive a fork on macOS, or a second thread.
    let daemon = service.goes_to_background.then(Daemon::fork).transpose();
    let daemon = daemon.map_err(StartError::Daemonize)?;
    tracing::info!(
        pid = std::process::id(),
        "keylatch {} is starting",
        env!("CARGO_PKG_VERSION")
    );
    for notice in config.notices().iter().chain(&environment.notices) {
        tracing::warn!("{notice}");
    }
    let mut hooks = [
        logging,
        resources::claim(&config),
        shared_dump::watch(&config),
    ];
    let on_config: ConfigHook = Box::new(move |it| hooks.iter_mut().for_each(|hook| hook(it)));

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
    run_service(config, additions, on_config, &service, daemon).inspect_err(|error| {
        if has_logfile {
            tracing::error!("{error}");
        }
    })
}

fn run_service(
    config: Config,
    additions: Additions,
    on_config: ConfigHook,
    service: &Service,
    daemon: Option<Daemon>,
) -> Result<(), StartError> {
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).map_err(StartError::Signals)?;
    let mut reactor = Reactor::new(config, additions, on_config)?;
    let _pidfile = Pidfile::create(&service.pidfile);
    let remote = reactor.remote();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || wait_for_signals(signals, &remote))
        .map_err(StartError::Signals)?;

    service.notify("STATUS=Loading the data\n");
    reactor.open()?;
    if let Some(daemon) = daemon {
        reactor.load_for(LOADING_IN_FOREGROUND)?;
        daemon.detach().map_err(StartError::Daemonize)?;
    }
    reactor.load_for(Duration::MAX)?;
    if !reactor.is_stopping() {
        (reactor.transports()).for_each(|it| tracing::info!("Ready to accept connections {it}"));
        service.notify("STATUS=Ready to accept connections\nREADY=1\n");
    }
    reactor.run()?;
    service.notify("STATUS=Stopping\nSTOPPING=1\n");
    tracing::info!("Stopped");
    reactor.leak_data();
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
