use std::ffi::OsString;
use std::fs;

use super::*;

fn read(args: &[&str], stdin: &[u8]) -> Result<Config, String> {
    let args: Vec<OsString> = args.iter().map(OsString::from).collect();
    Config::new()
        .with_args(&args, stdin)
        .map_err(|error| error.to_string())
}

fn shown(config: &Config, name: &str) -> String {
    String::from_utf8(Directive::find(name.as_bytes()).unwrap().get(config)).unwrap()
}

#[test]
fn flags_are_spelled_as_for_redis_server() {
    let args = [
        "--port",
        "7000",
        "--save",
        "",
        "--bind",
        "127.0.0.1",
        "-::1",
        "--save",
        "--hz 20",
        "--timeout=5",
        "--requirepass",
        "--odd",
        "--LUA-TIME-LIMIT",
        "9",
    ];
    let config = read(&args, b"").unwrap();
    assert_eq!(
        (
            config.port,
            config.hz,
            config.timeout,
            config.busy_reply_threshold
        ),
        (7000, 20, 5, 9)
    );
    assert_eq!(shown(&config, "bind"), "127.0.0.1 -::1");
    assert_eq!(config.requirepass, b"--odd");
}

#[test]
fn an_item_of_a_list_cannot_hold_a_space() {
    for line in [r#"lock-keys "job *" b"#, r#"replicaof "a b" 1"#] {
        let error = read(&["-"], line.as_bytes()).err().unwrap();
        assert!(error.ends_with("cannot hold a space"), "{error}");
    }
}

#[test]
fn flags_override_standard_input_which_overrides_the_file_and_its_includes() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("redis.conf");
    fs::write(
        dir.path().join("1.inc"),
        "port 1\nhz 1\ntimeout 1\ndatabases 1",
    )
    .unwrap();
    fs::write(dir.path().join("2.inc"), "databases 2").unwrap();
    fs::write(
        &file,
        format!("dir {:?}\ninclude *.inc\ninclude none*\nhz 2", dir.path()),
    )
    .unwrap();
    let config = read(
        &[file.to_str().unwrap(), "--port", "4", "-"],
        b"port 3\ntimeout 3",
    )
    .unwrap();
    assert_eq!(
        (config.port, config.timeout, config.hz, config.databases),
        (4, 3, 2, 2)
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "# caf\u{e9}\r\nPORT 7001\r\n\r\n\tRequirePass \"s\u{e9}same ouvre\"\r\nproto-max-bulk-len 100MB";
    let marked = format!("\u{feff}{text}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let variants: [Vec<u8>; 6] = [
        text.into(),
        text.replace('\n', "").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ];
    for variant in variants {
        let config = read(&["-"], &variant).unwrap();
        assert_eq!((config.port, config.proto_max_bulk_len), (7001, 100 << 20));
        assert_eq!(config.requirepass, "s\u{e9}same ouvre".as_bytes());
    }
}

#[test]
fn a_bad_line_names_its_place_and_cause() {
    let cases = [
        (
            "maxclient 5",
            r#"keylatch has no directive "maxclient"; did you mean "maxclients"?"#,
        ),
        (
            "loadmodule x.so",
            "loadmodule: keylatch does not support modules",
        ),
        (
            "port 70000",
            "port: argument must be between 0 and 65535 inclusive",
        ),
        ("port", "port: wrong number of arguments"),
        (
            "bind ::1 # local",
            "bind: a comment must be on a line of its own",
        ),
        (
            "requirepass \"secret",
            "a quote is not closed, or is not followed by a space",
        ),
        (
            "cluster-enabled yes",
            "cluster-enabled: keylatch does not support cluster mode",
        ),
    ];
    for (line, cause) in cases {
        let error = read(&["-"], format!("hz 10\n{line}\n").as_bytes())
            .err()
            .unwrap();
        assert_eq!(error, format!("standard input, line 2: {cause}"));
    }
}

#[test]
fn a_file_that_includes_itself_is_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("include {:?}", file.path())).unwrap();
    let error = read(&[file.path().to_str().unwrap()], b"").err().unwrap();
    assert!(
        error.contains("line 1: include is nested too deeply"),
        "{error}"
    );
}

#[test]
fn what_a_directive_shows_it_also_accepts() {
    let mut config = Config::new();
    for directive in directives() {
        let value = directive.get(&config);
        directive.set(&mut config, &[&value]).unwrap();
        assert_eq!(directive.get(&config), value, "{}", directive.name);
    }
}

#[test]
fn the_example_file_sets_every_directive_that_has_an_effect_to_its_default() {
    let example = include_str!("../../redis.conf.example");
    let (config, defaults) = (read(&["-"], example.as_bytes()).unwrap(), Config::new());
    for directive in
        directives().filter(|directive| matches!(directive.effect, Effect::Field { .. }))
    {
        assert!(
            example.contains(&format!("\n{} ", directive.name)),
            "{} is missing",
            directive.name
        );
        assert_eq!(
            directive.get(&config),
            directive.get(&defaults),
            "{}",
            directive.name
        );
    }
}
