//! The ACL file, `user` and `rename-command` lines, and what `CONFIG REWRITE` makes of them.

use std::{fs, io};

use tempfile::TempDir;

use crate::config::Config;
use crate::files::Disk;
use crate::testing::harness::{Harness, START_MILLIS};

/// Names and patterns that the files have to quote, or must not.
const ODD_USER: &str = r##"ACL SETUSER "#o'd\"d\xff" on ">a b" "~\"q" "%R~a\\*" ~x) "&#'" +select|0 "(%R~* %W~* ~y +get &(c)d)""##;

struct Folder(TempDir);

impl Folder {
    /// With a `redis.conf` that holds these lines.
    fn new(lines: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write(
            "redis.conf",
            format!("dir {:?}\nsave \"\"\n{lines}", folder.0.path()),
        );
        folder
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.0.path().join(name)).unwrap()).into()
    }

    fn start(&self, flags: &[&str]) -> Result<Harness, String> {
        let mut args = vec![self.0.path().join("redis.conf").into_os_string()];
        args.extend(flags.iter().map(Into::into));
        let config = Config::new().with_args(&args, io::empty());
        let config = config.map_err(|error| error.to_string())?;
        Harness::open(config, START_MILLIS, Disk::default()).map_err(|error| error.to_string())
    }
}

fn all_ok(server: &mut Harness, lines: &[&str]) {
    for line in lines {
        assert_eq!(server.call("admin", line), "OK", "{line}");
    }
}

#[test]
fn any_user_comes_back_from_the_acl_file_and_from_a_rewritten_config() {
    for (lines, saving) in [
        ("aclfile users.acl", "ACL SAVE"),
        ("user gone on", "CONFIG REWRITE"),
    ] {
        let folder = Folder::new(lines);
        folder.write("users.acl", "user gone on\n");
        let mut server = folder.start(&[]).unwrap();
        assert_eq!(server.call("admin", "ACL DELUSER gone"), ":1");
        all_ok(
            &mut server,
            &[ODD_USER, "ACL SETUSER default -keys", saving],
        );
        let mut restarted = folder
            .start(&["--acl-pubsub-default", "allchannels"])
            .unwrap();
        assert_eq!(
            restarted.call("admin", "ACL LIST"),
            server.call("admin", "ACL LIST")
        );
        all_ok(&mut restarted, &[r##"AUTH "#o'd\"d\xff" "a b""##]);
    }
}

#[test]
fn a_bad_acl_file_names_its_line_hides_passwords_and_changes_nothing() {
    let folder = Folder::new("aclfile users.acl");
    for (line, cause) in [
        (
            "user b on hunter2",
            "Error in rule 2 of user 'b': Syntax error",
        ),
        ("user b <hunter2", "The password you are trying to remove"),
        ("user b #hunter2", "The password hash must be"),
        ("user b (+get >hunter2)", "Syntax error"),
        ("user b (>hunter2", "Unmatched parenthesis"),
        ("user b +nope", "'+nope': Unknown command"),
        ("user a >hunter2", "Duplicate user 'a' found"),
        (">hunter2", "should start with user keyword"),
    ] {
        folder.write("users.acl", "user old");
        let mut server = folder.start(&[]).unwrap();
        folder.write("users.acl", format!("# Ours.\nuser a on\n{line}\n"));
        for error in [
            server.call("admin", "ACL LOAD"),
            folder.start(&[]).err().unwrap(),
        ] {
            assert!(
                error.contains("users.acl:3") && error.contains(cause),
                "{error}"
            );
            assert!(!error.contains("hunter2"), "{error}");
        }
        assert_eq!(server.call("admin", "ACL USERS"), r#"["default", "old"]"#);
    }
}

#[test]
fn acl_load_logs_named_users_out_and_keeps_requirepass() {
    let folder = Folder::new("aclfile users.acl\nrequirepass secret");
    folder.write("users.acl", "\u{feff}user a on >one +ping\r\n");
    let mut server = folder.start(&[]).unwrap();
    assert_eq!(server.call("a", "AUTH a one"), "OK");
    folder.write("users.acl", "user a on >two +ping");
    all_ok(&mut server, &["AUTH secret", "ACL LOAD", "SET k v"]);
    assert_eq!(server.id("a"), None);
    assert!(server.call("b", "PING").contains("NOAUTH"));
    assert!(server.call("b", "AUTH a one").contains("WRONGPASS"));
    assert_eq!(server.call("b", "AUTH a two"), "OK");
}

#[test]
fn a_bad_declaration_stops_the_start() {
    for (lines, cause) in [
        ("user a\nuser a", "Duplicate user 'a' found"),
        ("user a\nuser b on <hunter2", "Error in rule 2 of user 'b'"),
        ("aclfile x\nuser a", "keep only one of the two"),
        ("\nrename-command nope x", "No such command"),
        ("\nrename-command get SET", "already exists"),
        ("\nrename-command get", "wrong number of arguments"),
    ] {
        let error = Folder::new(lines).start(&[]).err().unwrap();
        assert!(
            error.contains("redis.conf, line 4") && error.contains(cause),
            "{error}"
        );
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_rewrite_leaves_unchanged_users_alone_and_overrides_included_ones() {
    let folder = Folder::new("user a on >one\ninclude more.conf");
    folder.write("more.conf", "user b on");
    let mut server = folder.start(&[]).unwrap();
    all_ok(
        &mut server,
        &["CONFIG SET requirepass secret", "CONFIG REWRITE"],
    );
    assert!(folder.read("redis.conf").contains("user a on >one\n"));

    all_ok(&mut server, &["ACL SETUSER b off", "CONFIG REWRITE"]);
    let text = folder.read("redis.conf");
    assert!(!text.contains("user default"), "{text}");
    let mut restarted = folder.start(&[]).unwrap();
    all_ok(&mut restarted, &["AUTH secret"]);
    assert_eq!(
        restarted.call("admin", "ACL LIST"),
        server.call("admin", "ACL LIST")
    );

    server.call("admin", "ACL DELUSER b");
    assert!(
        server
            .call("admin", "CONFIG REWRITE")
            .contains("still in an included file")
    );
    assert_eq!(folder.read("redis.conf"), text);
}

#[test]
fn a_rewritten_config_starts_or_is_not_written() {
    let (folder, other) = (
        Folder::new("enable-protected-configs yes\ninclude more.conf"),
        Folder::new(""),
    );
    folder.write("more.conf", "hz 7");
    let mut server = folder.start(&[]).unwrap();
    let move_dir = format!("CONFIG SET dir {:?}", other.0.path());
    all_ok(
        &mut server,
        &[
            r#"CONFIG SET lock-keys "a:* #b*""#,
            &move_dir,
            "CONFIG REWRITE",
        ],
    );
    let text = folder.read("redis.conf");
    all_ok(&mut server, &["CONFIG REWRITE"]);
    assert_eq!(folder.read("redis.conf"), text);
    let query = "CONFIG GET lock-keys dir hz";
    assert_eq!(
        folder.start(&[]).unwrap().call("admin", query),
        server.call("admin", query)
    );

    folder.write("more.conf", "nonsense");
    all_ok(&mut server, &["CONFIG SET hz 8"]);
    let error = server.call("admin", "CONFIG REWRITE");
    assert!(
        error.contains("would not start") && error.contains("more.conf, line 1"),
        "{error}"
    );
    assert_eq!(folder.read("redis.conf"), text);
}

#[test]
fn renamed_commands_are_logged_and_replayed_by_their_original_names() {
    let folder = Folder::new(
        "appendonly yes\nrename-command INCR up\nrename-command decr incr\nrename-command config cfg\n\
         rename-command select \"\"\nuser default on nopass ~* +@all -get",
    );
    let flags = [
        "--rename-command",
        "get",
        "fetch",
        "--rename-command",
        "keys",
        "",
    ];
    let mut server = folder.start(&flags).unwrap();
    for (line, expected) in [
        ("UP n", ":1"),
        (
            "EVAL \"redis.call('up','n') return redis.call('up','n')\" 0",
            ":3",
        ),
        ("INCR n", ":2"),
        ("DECR n", "unknown command 'DECR'"),
        ("KEYS *", "unknown command 'KEYS'"),
        ("\"\" *", "unknown command ''"),
        ("CONFIG GET hz", "unknown command 'CONFIG'"),
        ("CFG GET hz", "\"10\""),
        (
            "EVAL \"return redis.call('decr','n')\" 0",
            "Unknown Redis command",
        ),
        ("FETCH n", "no permissions to run the 'get' command"),
        ("COMMAND INFO keys decr", "[(nil), (nil)]"),
    ] {
        let reply = server.call("a", line);
        assert!(reply.contains(expected), "{line}: {reply}");
    }
    drop(server);
    let mut restarted = folder.start(&flags).unwrap();
    restarted.wait_for_info("loading:0");
    assert_eq!(restarted.call("a", "MGET n"), r#"["2"]"#);
}

#[test]
fn every_bad_user_and_renaming_is_named_at_once() {
    let folder =
        Folder::new("aclfile users.acl\nrename-command NONESUCH a\nrename-command GET SET");
    folder.write(
        "users.acl",
        "user a +nonesuch\nuser b on\nuser\u{a0}c\nuser a on\nuser d db=x",
    );
    let error = folder.start(&[]).err().unwrap();
    let places = [
        "acl:1:",
        "acl:3: the line has a no-break",
        "acl:4:",
        "acl:5:",
        "line 4:",
        "line 5:",
    ];
    assert_eq!(error.lines().count(), places.len(), "{error}");
    assert!(
        error
            .lines()
            .zip(places)
            .all(|(line, place)| line.contains(place)),
        "{error}"
    );
}

#[test]
fn rules_and_renamings_may_name_what_only_redis_or_valkey_has() {
    let folder = Folder::new(
        "rename-command MODULE \"\"\nrename-command VADD v\nuser a alldbs +@array -vsim +cluster|slots +json.get -@search",
    );
    let mut server = folder.start(&[]).unwrap();
    let users = server.call("admin", "ACL LIST");
    assert!(
        users.contains("-@all +@array -vsim +cluster|slots +json.get -@search"),
        "{users}"
    );
    assert!(server.call("admin", "V").contains("unknown command"));
}
