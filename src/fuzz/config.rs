//! The config reader: whatever it accepts, `CONFIG REWRITE` writes so that it reads the same.
//!
//! An input that begins with `--` is a command line, with an argument to a line. One that begins
//! with `KEYLATCH_` is an environment, with a variable to a line. Any other is a file.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;

use super::{seeds, split_once};
use crate::config::{Config, ConfigError, Environment, directives};
use crate::text::words;

static DEFAULTS: LazyLock<Config> = LazyLock::new(Config::new);

pub fn run(input: &[u8]) {
    if may_include(input) {
        return;
    }
    let (outcome, file) = if input.starts_with(b"--") {
        let lines = input.split(|&byte| byte == b'\n');
        let args: Vec<OsString> = lines.map(|arg| OsStr::from_bytes(arg).into()).collect();
        (DEFAULTS.clone().with_args(&args, &[][..]), &[][..])
    } else if input.starts_with(b"KEYLATCH_") {
        (read_variables(input), &[][..])
    } else {
        (read(input), input)
    };
    let config = match outcome {
        Ok(config) => config,
        // Only sometimes, since looking for a name to suggest is by far the slowest step.
        Err(error) if input.len().is_multiple_of(16) => return assert_ne!(error.to_string(), ""),
        Err(_) => return,
    };
    assert_rewrites(&config, b"");
    assert_rewrites(&DEFAULTS, file);
}

fn read(text: &[u8]) -> Result<Config, ConfigError> {
    DEFAULTS.clone().with_args(&["-".into()], text)
}

/// Leaves out the variables that may name a file to read.
fn read_variables(input: &[u8]) -> Result<Config, ConfigError> {
    let variables = (input.split(|&byte| byte == b'\n'))
        .map(|line| split_once(line, b"="))
        .filter(|(name, _)| {
            let name = name.to_ascii_lowercase();
            !name.ends_with(b"file") && !name.ends_with(b"include")
        })
        .map(|(name, value)| {
            (
                OsStr::from_bytes(name).into(),
                OsStr::from_bytes(value).into(),
            )
        });
    let mut config = DEFAULTS.clone();
    (config.read_args(&[], &[][..], &Environment::new(variables))).map(|()| config)
}

fn assert_rewrites(config: &Config, old: &[u8]) {
    let text = config.rewrite(old.into(), None).unwrap();
    let again = read(&text).unwrap_or_else(|error| panic!("{error}: {}", text.escape_ascii()));
    for directive in directives() {
        let [before, after] = [config, &again].map(|config| directive.get(config));
        assert_eq!(before, after, "{}: {}", directive.name, text.escape_ascii());
    }
}

/// Whether any word is `include`, in any encoding and however it is quoted. It would read real files.
fn may_include(input: &[u8]) -> bool {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = input.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    let mut texts = vec![input.to_vec()];
    if input.contains(&0) {
        texts.extend([utf16(u16::from_le_bytes), utf16(u16::from_be_bytes)]);
    }
    let mut is_found = false;
    for text in texts {
        for line in text.split(|byte| b"\r\n".contains(byte)) {
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            let line = line.strip_prefix(b"--").unwrap_or(line).trim_ascii();
            is_found |= line.to_ascii_lowercase().starts_with(b"include");
            let _ = words::split(line, |word| {
                is_found |= word.eq_ignore_ascii_case(b"include")
            });
        }
    }
    is_found
}

pub fn seeds() -> Vec<Vec<u8>> {
    let example = String::from_utf8(seeds::file("redis.conf.example")).unwrap();
    let mut seeds: Vec<Vec<u8>> = example.split("\n\n").map(Vec::from).collect();
    for directive in directives() {
        let (name, value) = (directive.name, directive.default);
        seeds.push(format!("{name} \"{value}\"\n").into());
        seeds.push(format!("--{name}\n{value}").into());
        seeds.push(format!("KEYLATCH_{}={value}", name.to_uppercase().replace('-', "_")).into());
    }
    seeds.push("maxmemory 1.5GiB\nreplicaof host:1\n".into());
    let changes = seeds::arguments_of(&["CONFIG", "SET"]);
    seeds.extend(changes.iter().map(|words| words.join(&b' ')));
    let utf16 = "\u{feff}port 1\r\nsave 1 2\r\n".encode_utf16();
    seeds.push(utf16.flat_map(u16::to_le_bytes).collect());
    seeds
}

#[test]
fn no_spelling_of_include_reaches_the_reader() {
    let utf16: Vec<u8> = "include a"
        .encode_utf16()
        .flat_map(u16::to_be_bytes)
        .collect();
    let spellings = ["hz 1\r INCLUDE a", r#"in"\x63lude" a"#, "--include=a"];
    assert!(spellings.iter().all(|text| may_include(text.as_bytes())));
    assert!(may_include(&utf16) && !may_include(b"port 1"));
}
