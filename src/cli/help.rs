//! What the program says of itself: its help, its version, its manual page and shell completions.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::builder::PossibleValuesParser;
use clap::{Arg, ArgAction, Command, ValueHint, value_parser};
use clap_complete::Shell;

use crate::config::access::DECLARATIONS;
use crate::config::{Directive, Effect, TOPICS};

const USAGE: &str = "keylatch [redis.conf] [--directive value ...] [-]
       keylatch COMMAND [OPTIONS]";

const EXAMPLES: &str = "Examples:
  keylatch                              serve on 127.0.0.1:6379
  keylatch --port 7000 --save \"\"        on another port, and save nothing
  keylatch --maxmemory 1gb --maxmemory-policy allkeys-lru
  keylatch --appendonly yes             keep keys and locks through a crash
  keylatch redis.conf --bind 0.0.0.0 --requirepass SECRET
  keylatch lock deploy -- ./deploy.sh   run on one machine at a time";

const VARIABLES: &str = "Each directive can be a flag, a line of the config file, or a variable such as \
KEYLATCH_MAXMEMORY_POLICY. With _FILE added, a variable names a file that holds the value. \
A flag beats a variable, and a variable beats the file.";

/// The commands that print something of the program.
pub fn commands() -> [Command; 2] {
    let shell = Arg::new("SHELL").required(true);
    [
        Command::new("completions")
            .about("Prints the completions for a shell")
            .arg(shell.value_parser(value_parser!(Shell))),
        Command::new("man").about("Prints the manual page; read it with `man -l -`"),
    ]
}

/// `-h`, which fits a screen of 80 by 24.
pub fn brief(program: Command) -> io::Result<()> {
    let template = "{about}\n\n{usage-heading} {usage}\n\nCommands:\n{subcommands}{after-help}";
    let more = "keylatch --help lists every directive, and keylatch COMMAND -h its options.";
    described(program)
        .help_template(template)
        .after_help(format!("{EXAMPLES}\n\n{more}"))
        .print_help()
}

/// `--help`
pub fn full(program: Command) -> io::Result<()> {
    described(program).max_term_width(100).print_help()
}

pub fn completions(program: Command, shell: Shell) -> io::Result<()> {
    // The generator would panic on a closed pipe.
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut described(program), "keylatch", &mut text);
    io::stdout().write_all(&text)
}

/// One page, with the options of each command in a section of its own.
pub fn manual(program: Command) -> io::Result<()> {
    let sections = program.get_subcommands().map(|command| {
        let name = format!("keylatch {}", command.get_name());
        let help = command.clone().bin_name(name).term_width(68).render_help();
        format!("\n\n{help}")
    });
    // A line that begins with a space is not run together with the next.
    let text = format!("{EXAMPLES}{}", sections.collect::<String>()).replace('\n', "\n ");
    let page = described(program).after_help(format!("{VARIABLES}\n\n{text}"));
    clap_mangen::Man::new(page).render(&mut io::stdout())
}

/// Test fixtures run a program of Redis's name, and read its version from this line.
pub fn version() -> io::Result<()> {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let own = env!("CARGO_PKG_VERSION");
    if program.ends_with("redis-server") {
        let (redis, bits) = (crate::REDIS_VERSION, usize::BITS);
        let build = format!("sha=00000000:0 malloc=mimalloc bits={bits} build=keylatch-{own}");
        writeln!(io::stdout(), "Redis server v={redis} {build}")
    } else {
        writeln!(io::stdout(), "keylatch {own}")
    }
}

/// Adds the server's flags to the commands. clap only describes them: they follow the config file's
/// grammar, in which order matters and a value may begin with `-`.
fn described(program: Command) -> Command {
    let file = Arg::new("file")
        .value_name("redis.conf")
        .value_hint(ValueHint::FilePath)
        .help("A config file. `-` reads more of it from standard input");
    let switch = |name| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let mut program = program
        .version(env!("CARGO_PKG_VERSION"))
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .override_usage(USAGE)
        .after_help(format!("{VARIABLES}\n\n{EXAMPLES}"))
        .disable_version_flag(true)
        .disable_help_subcommand(true)
        .args([file, switch("version").short('v').help("Print version")]);
    for &(title, directives) in TOPICS {
        let flags = directives.iter().filter_map(flag);
        let declarations = (DECLARATIONS.iter().filter(|_| title == "Access"))
            .map(|it| option(it.name).help(format!("{} For example: {}", it.help, it.example)));
        program = program.args(flags.chain(declarations).map(|it| it.help_heading(title)));
    }
    program
}

fn option(name: &'static str) -> Arg {
    Arg::new(name).long(name).value_name("VALUE")
}

fn flag(directive: &Directive) -> Option<Arg> {
    let Effect::Field { .. } = directive.effect else {
        return None;
    };
    let help = format!("{} [default: {:?}]", directive.help, directive.default);
    let flag = option(directive.name).help(help);
    Some(match directive.choices() {
        choices if choices.is_empty() => flag,
        choices => flag.value_parser(PossibleValuesParser::new(choices)),
    })
}
