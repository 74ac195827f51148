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
            "search-workers 1",
            r#"keylatch has no directive "search-workers""#,
        ),
        (
            "shutdown-on-sigint save nosave",
            "shutdown-on-sigint: shutdown options SAVE and NOSAVE can't be used simultaneously",
        ),
        (
            "bio_cpulist 3-1",
            "bio-cpulist: argument must list processors below 1024, such as 0,2-3 or 0-7:2",
        ),
        (
            "requirepass=secret",
            r#"keylatch has no directive "requirepass="; did you mean "requirepass"?"#,
        ),
        (
            "requirepass\u{a0}secret",
            "the line has a no-break space; type a plain one",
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
            "rdma-port 7",
            "rdma-port: keylatch does not support the RDMA module",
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

#[test]
fn every_bad_line_is_named_at_once_up_to_a_limit() {
    let error = read(&["--hz", "x", "-"], b"port x\nhz 1\nbind \"\nnonesuch 1")
        .err()
        .unwrap();
    let places: Vec<_> = error.lines().flat_map(|it| it.split(':').next()).collect();
    assert_eq!(
        places,
        [
            "standard input, line 1",
            "standard input, line 3",
            "standard input, line 4",
            "command line"
        ]
    );
    let error = read(&["-"], "port x\n".repeat(5000).as_bytes())
        .err()
        .unwrap();
    assert_eq!(error.lines().count(), MAX_MISTAKES + 1);
}

#[test]
fn quotes_that_no_shell_took_off_a_flag_count_only_where_they_could_be_meant() {
    for (name, given, expected) in [
        ("save", r#""""#, ""),
        ("save", "''", ""),
        ("save", r#""900 1""#, "900 1"),
        ("logfile", r#""""#, ""),
        ("dir", r#""/data""#, "/data"),
        ("bind", r#""127.0.0.1 ::1""#, "127.0.0.1 ::1"),
        ("appendonly", "'yes'", "yes"),
        ("notify-keyspace-events", r#""xE""#, "xE"),
        ("requirepass", r#""abc""#, r#""abc""#),
        ("primaryauth", r#""""#, r#""""#),
        ("dbfilename", r#""a.rdb""#, r#""a.rdb""#),
    ] {
        let config = read(&[&format!("--{name}"), given], b"").unwrap();
        assert_eq!(shown(&config, name), expected, "{name}");
    }
    let config = read(&["--rename-command", "KEYS", r#""""#], b"").unwrap();
    assert_eq!(config.access.renames[0].values[1], b"");
}

#[test]
fn what_config_generators_write_is_accepted_and_what_is_not_done_is_told() {
    let text = "list-max-ziplist-entries 512\nlua-replicate-commands yes\nsyslog-enabled yes\n\
                primaryuser sync\nserver_cpulist 0-7:3,1\nshutdown-on-sigterm NOW nosave";
    let config = read(&["-"], text.as_bytes()).unwrap();
    assert_eq!(config.masteruser, b"sync");
    assert_eq!(config.service.server_cpus.numbers, [0, 1, 3, 6].into());
    assert_eq!(shown(&config, "shutdown-on-sigterm"), "nosave now");
    assert_eq!(config.notices(), [""; 0]);

    let text = "loadmodule ./modules/redisearch/redisearch.so A 1\nsearch-timeout 5\nlocale-collate de_DE.UTF-8";
    let notices = read(&["-"], text.as_bytes()).unwrap().notices();
    assert!(
        notices[0].contains("redisearch.so is skipped") && notices[1].contains("locale-collate")
    );
}

#[test]
fn no_two_directives_share_a_name() {
    let mut names = std::collections::BTreeSet::new();
    for name in directives().flat_map(Directive::names) {
        assert!(names.insert(name), "{name}");
    }
}

fn read_with(variables: &[(&str, &str)], args: &[&str], file: &str) -> Result<Config, String> {
    let environment = Environment::new(variables.iter().map(|(a, b)| (a.into(), b.into())));
    let args: Vec<OsString> = ["-"].iter().chain(args).map(OsString::from).collect();
    let mut config = Config::new();
    let read = config.read_args(&args, file.as_bytes(), &environment);
    read.map(|()| config).map_err(|error| error.to_string())
}

#[test]
fn every_directive_can_come_from_the_environment_under_each_of_its_names() {
    let defaults = Config::new();
    for directive in directives() {
        for name in directive.names() {
            let name = format!("KEYLATCH_{}", name.to_uppercase().replace('-', "_"));
            let config = read_with(&[(&name, directive.default)], &[], "").unwrap();
            assert_eq!(directive.get(&config), directive.get(&defaults), "{name}");
            let direct = directive.set(&mut defaults.clone(), &[b"?"]).is_ok();
            let config = read_with(&[(&name, "?")], &[], "");
            assert_eq!(config.is_ok(), direct, "{name}");
            assert!(
                config.is_err() || directive.get(&config.unwrap()) == b"?",
                "{name}"
            );
        }
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let variables = [
        ("KEYLATCH_HZ", "2"),
        ("KEYLATCH_TIMEOUT", "2"),
        ("KEYLATCH_SAVE", "2 2"),
        ("KEYLATCH_REPLICAOF", "primary 7000"),
        ("KEYLATCH_REQUIREPASS", "\"a b\" #c"),
        ("KEYLATCH_USER", "a on \">b c\"\n\nd off\n"),
    ];
    let file = "hz 1\ntimeout 1\nport 1\nsave 1 1";
    let config = read_with(&variables, &["--hz", "3"], file).unwrap();
    assert_eq!(
        ["hz", "timeout", "port", "save", "replicaof", "requirepass"].map(|it| shown(&config, it)),
        ["3", "2", "1", "2 2", "primary 7000", "\"a b\" #c"]
    );
    let users: Vec<_> = config
        .access
        .users
        .iter()
        .map(|it| it.values.join(&b'|'))
        .collect();
    assert_eq!(users, [&b"a|on|>b c"[..], b"d|off"]);
    let config = read_with(&variables, &["--save", "3 3"], file).unwrap();
    assert_eq!(shown(&config, "save"), "3 3");
    for none in ["", "\"\""] {
        assert!(
            read_with(&[("KEYLATCH_SAVE", none)], &[], file)
                .unwrap()
                .save
                .is_empty()
        );
    }
}

#[test]
fn a_variable_may_name_a_file_and_an_empty_one_removes_no_password() {
    let folder = tempfile::TempDir::new().unwrap();
    let path = folder.path().join("secret");
    let (name, path) = ("KEYLATCH_REQUIREPASS_FILE", path.to_str().unwrap());
    let password = |variables: &[_]| {
        read_with(variables, &[], "requirepass old").map(|it| shown(&it, "requirepass"))
    };
    let missing = password(&[(name, path)]).unwrap_err();
    assert!(
        missing.starts_with(name) && !missing.contains(path),
        "{missing}"
    );
    for text in ["new ", "new \n", "\u{feff}new \r\n\r\n"] {
        fs::write(path, text).unwrap();
        assert_eq!(password(&[(name, path)]).unwrap(), "new ");
    }
    assert_eq!(
        password(&[(name, path), ("KEYLATCH_REQUIREPASS", "")]).unwrap(),
        "new "
    );
    let both = password(&[(name, path), ("KEYLATCH_REQUIREPASS", "x")]).unwrap_err();
    assert!(both.contains("use only one"), "{both}");
    fs::write(path, "\n").unwrap();
    assert!(password(&[(name, path)]).unwrap_err().ends_with("is empty"));
    for name in [name, "KEYLATCH_REQUIREPASS"] {
        assert_eq!(password(&[(name, "")]).unwrap(), "old");
    }
    let config = read_with(&[("KEYLATCH_TLS_CERT_FILE", path)], &[], "").unwrap();
    assert_eq!(shown(&config, "tls-cert-file"), path);
}

#[test]
fn other_variables_are_ignored_and_those_that_were_meant_for_it_are_named() {
    let notices = |name: &str, value: &str| {
        let config = read_with(&[(name, value)], &[], "").unwrap();
        assert!(
            directives().all(|it| it.get(&config) == it.get(&Config::new())),
            "{name}"
        );
        Environment::new([(name.into(), value.into())])
            .notices
            .concat()
    };
    for name in [
        "PORT",
        "METRICS_PORT",
        "PORT_6379_TCP",
        "SERVICE_HOST",
        "URL",
        "TOKEN",
        "NAME",
        "",
    ] {
        assert_eq!(
            notices(&format!("KEYLATCH_{name}"), "tcp://10.0.0.1:6379"),
            ""
        );
    }
    for (name, advice) in [
        ("REDIS_PASSWORD", "KEYLATCH_REQUIREPASS"),
        ("REDIS_ARGS", "flags"),
        ("KEYLATCH_PASSWORD", "KEYLATCH_REQUIREPASS"),
        ("KEYLATCH_PASSWORD_FILE", "KEYLATCH_REQUIREPASS_FILE"),
        ("KEYLATCH_ACL_FILE", "KEYLATCH_ACLFILE"),
        ("KEYLATCH_MAX_MEMORY", "KEYLATCH_MAXMEMORY"),
    ] {
        let notice = notices(name, "secret");
        assert!(notice.contains(name) && notice.contains(advice) && !notice.contains("secret"));
    }
}

#[test]
fn a_habit_gets_the_right_spelling() {
    for (line, ending) in [
        ("-p 7000", "write --port"),
        ("-port=7000", "write --port"),
        ("-asecret", "-a is not a flag; write --requirepass"),
        ("--host 0.0.0.0", "did you mean \"bind\"?"),
        ("--password secret", "did you mean \"requirepass\"?"),
        ("--config redis.conf", "keylatch redis.conf --port 7000"),
        ("--port 7000 redis.conf", "keylatch redis.conf --port 7000"),
        ("-d", "write --daemonize yes"),
        ("7000", "write --port 7000"),
        ("pign", "did you mean keylatch ping?"),
        ("status", "did you mean keylatch ping?"),
        ("start", "keylatch alone starts the server"),
        ("stop", "redis-cli SHUTDOWN, or Ctrl-C"),
        ("redis://:secret@host", "give it --bind and --port"),
        ("-redis://:secret@host", "give it --bind and --port"),
        ("--maxmemory 1.5gb", "write maxmemory 1536mb"),
        ("--maxmemory 1.3GB", "write maxmemory 1331mb"),
        ("--maxmemory 0.5g", "write maxmemory 500m"),
        ("--maxmemory 512Mi", "write maxmemory 512mb"),
        ("--maxmemory 1tb", "write maxmemory 1024gb"),
        ("--maxmemory 2 gb", "write maxmemory 2gb"),
        ("--maxmemory 1é", "must be a memory value"),
        ("--appendonly true", "write appendonly yes"),
        ("--replicaof primary:7000", "write replicaof primary 7000"),
        ("--port 7000 -d", "wrong number of arguments"),
    ] {
        let error = read(&line.split(' ').collect::<Vec<_>>(), b"")
            .err()
            .unwrap();
        assert!(
            error.ends_with(ending) && !error.contains("secret"),
            "{line}: {error}"
        );
    }
}

#[test]
fn the_configs_of_the_packages_are_read_and_keep_protected_mode() {
    for package in ["debian", "docker"] {
        let path = format!(
            "{}/packaging/{package}/keylatch.conf",
            env!("CARGO_MANIFEST_DIR")
        );
        assert!(read(&[&path], b"").unwrap().protected_mode);
    }
}
