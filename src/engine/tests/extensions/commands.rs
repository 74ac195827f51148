//! An extension's command is like any other, and only what it did is passed on.

use std::time::Duration;

use tempfile::TempDir;

use super::{extend, kit, play, server_with};
use crate::engine::Additions;
use crate::engine::tests::persistence::restart;
use crate::extension::{Command, Extension, Flag, Parts, Value};
use crate::files::Disk;
use crate::testing::contents::assert_same;
use crate::testing::harness::{Harness, START_MILLIS};
use crate::testing::transcript::{NOTHING, Target};

fn with_command(name: &'static str, command: Command) -> Parts {
    let extension = Extension::new(name, ()).command(command, |_, _, _| Ok(Value::Null));
    extension.parts
}

#[test]
fn a_mistake_in_a_declaration_is_an_error_at_the_start() {
    let refusal = |all| Additions::new(all).err().map(|error| error.to_string());
    let keyed = |arity, first, last, step| Command::new("x", arity).keys(first, last, step);
    for (name, command, expected) in [
        ("a", Command::new("Get", 2), "a command \"Get\" already"),
        ("a", Command::new("do", 2), "a command \"do\" already"),
        ("KIT", Command::new("x", 1), "has this name"),
        ("memory", Command::new("x", 1), "has this name"),
        ("all", Command::new("x", 1), "has this name"),
        ("a\r\nb", Command::new("x", 1), "must be made of"),
        ("a", Command::new("config|x", 1), "must be made of"),
        ("a", Command::new("", 1), "must be made of"),
        ("a", Command::new("x", 0), "cannot be 0"),
        ("a", keyed(2, 0, 1, 1), "the keys of"),
        ("a", keyed(2, 1, 2, 1), "the keys of"),
        ("a", keyed(-2, 1, 2, 1), "the keys of"),
        ("a", keyed(3, 2, 1, 1), "the keys of"),
        ("a", keyed(2, 1, 1, 0), "the keys of"),
        ("a", keyed(-2, 1, -3, 1), "the keys of"),
        ("a", keyed(i32::MIN, usize::MAX, -1, 1), "the keys of"),
    ] {
        let error = refusal(vec![kit(), with_command(name, command)]).unwrap();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(refusal(vec![with_command("a", keyed(-1, 1, -1, 1))]), None);
    let hasty = Extension::new("a", ()).every(Duration::from_micros(999), |_, _| Ok(()));
    assert!(refusal(vec![hasty.parts]).unwrap().contains("period"));
}

#[test]
fn a_thousand_commands_fit_and_no_more() {
    let crowd = |count| {
        let names = (0..count).map(|number| &*format!("x.{number}").leak());
        let all = names.fold(Extension::new("crowd", ()), |all, name| {
            all.command(Command::new(name, 1), |_, _, _| Ok(Value::Integer(1)))
        });
        vec![all.parts]
    };
    assert!(Additions::new(crowd(1001)).is_err());
    play(
        &mut server_with(crowd(1000)),
        &[
            "a> X.999 => :1",
            "a> X.1000 => (error) ERR unknown command…",
        ],
    );
}

#[test]
fn servers_with_the_same_commands_share_one_table() {
    let table = |all| std::ptr::from_ref(Additions::new(all).unwrap().registry);
    assert_eq!(table(vec![kit()]), table(vec![kit()]));
    assert_ne!(table(vec![kit()]), table(vec![]));
    assert!(std::ptr::eq(table(vec![]), crate::engine::command_table()));
}

#[test]
fn it_is_described_and_counted_as_any_other() {
    let mut server = server_with(vec![kit()]);
    play(
        &mut server,
        &[
            "a> DO k => (error) ERR wrong number of arguments for 'do' command",
            r#"a> COMMAND INFO do => [["do", :-3, [write, denyoom], :1, :1, :1, [@write, @slow]…"#,
            r#"a> COMMAND INFO peek => [["peek", :-3, [readonly], :1, :1, :1, [@read, @slow]…"#,
            r#"a> COMMAND LIST FILTERBY MODULE kit => ["do", "peek", "free"]"#,
            "a> COMMAND LIST FILTERBY MODULE other => []",
            r#"a> MODULE LIST => [["name", "kit", "ver", :1, "path", "", "args", []]]"#,
            r##"a> INFO modules => "# Modules\r\nmodule:name=kit,ver=1\r\n""##,
            "m> MONITOR => OK",
            "a> DO k SET k v ; LPUSH k v => (error) WRONGTYPE…",
        ],
    );
    let shown = [(); 3].map(|()| server.reply("m").unwrap().text());
    assert!(shown[0].contains("\"DO\"") && shown[1].ends_with(r#"module] "SET" "k" "v""#));
    let info = server.call("a", "INFO everything");
    for line in [
        "cmdstat_do:calls=1,",
        "rejected_calls=1,failed_calls=1",
        "errorstat_WRONGTYPE:count=1",
    ] {
        assert!(info.contains(line), "{line} in {info}");
    }
    assert!(server.call("a", "HELLO").contains("\"kit\""));
}

#[test]
fn a_handler_calls_what_a_script_can_but_not_itself() {
    let other = Extension::new("other", ())
        .command(
            Command::new("OTHER", 1).flag(Flag::Write),
            |_, server, _| server.call(&[b"DO", b"k", b"INCR", b"k"]),
        )
        .command(Command::new("MAP", 1).flag(Flag::NoScript), |_, _, _| {
            let status = Value::Status("a\r\nb".into());
            Ok(Value::Map(vec![(status, Value::Null)]))
        });
    play(
        &mut server_with(vec![kit(), other.parts]),
        &[
            "a> DO k NOPE => (error) ERR an extension has called an unknown command",
            "a> DO k ; => (error) ERR an extension has made a request that is empty…",
            "a> DO k GET => (error) ERR wrong number of arguments for 'get' command",
            "a> DO k MULTI => (error) ERR an extension may not call 'multi'",
            "a> DO k EVAL return 0 => (error) ERR an extension may not call 'eval'",
            "a> DO k MAP => (error) ERR an extension may not call 'map'",
            "a> DO k PEEK k GET k => (error) ERR the extension 'kit' cannot call its own commands",
            "a> PEEK k DEL k => (error) ERR 'peek' is not declared with Flag::Write…",
            "a> PEEK k PUBLISH c m => (error) ERR 'peek' is not declared with Flag::Write…",
            "a> DO k BLPOP k 0 => (nil)",
            "a> OTHER => :1",
            "a> DO k SELECT 1 ; SET k one ; MGET k none => [\"one\", (nil)]",
            "a> GET k => \"1\"",
            "a> MAP => [a  b, (nil)]",
            "a> HELLO 3 => {…",
            "a> MAP => {a  b: (null)}",
        ],
    );
}

#[test]
fn it_runs_in_transactions_and_scripts() {
    play(
        &mut server_with(vec![kit()]),
        &[
            "w> WATCH k => OK",
            "a> MULTI => OK",
            "a> DO k INCR k ; INCR k => QUEUED",
            "a> DO k INCR k ; PANIC => QUEUED",
            "a> GET k => QUEUED",
            r#"a> EXEC => [:2, (error) ERR the extension 'kit' has panicked: see the server's log, "3"]"#,
            "w> MULTI => OK",
            "w> EXEC => (nil array)",
            r#"a> EVAL "redis.call('select', 2) return redis.call('do', 'k', 'incr', 'k')" 0 => :1"#,
            r#"a> EVAL "return redis.call('do', 'k', 'PANIC')" 0 => (error) ERR the extension 'kit' has panicked…"#,
            r#"a> EVAL_RO "return redis.call('do', 'k', 'incr', 'k')" 0 => (error) ERR Write commands are not allowed…"#,
            r#"a> EVAL_RO "return redis.call('peek', 'k', 'get', 'k')" 0 => "3""#,
        ],
    );
}

#[test]
fn a_user_needs_the_command_and_every_key_that_it_touches() {
    let mut server = server_with(vec![kit()]);
    play(
        &mut server,
        &[
            "a> ACL SETUSER u on nopass ~mine:* %R~shared &news +do (+get ~other) => OK",
            "u> AUTH u x => OK",
            "u> DO mine:1 SET mine:1 v => OK",
            "u> SET mine:1 v => (error) NOPERM User u has no permissions to run the 'set' command",
            "u> PEEK mine:1 GET mine:1 => (error) NOPERM User u has no permissions to run the 'peek' command",
            "u> DO theirs GET mine:1 => (error) NOPERM No permissions to access a key",
            "u> DO mine:1 GET theirs => (error) NOPERM No permissions to access a key",
            "u> DO mine:1 GET shared => (nil)",
            "u> DO mine:1 DEL shared => (error) NOPERM No permissions to access a key",
            "u> DO mine:1 GET other => (nil)",
            "u> DO mine:1 DEL other => (error) NOPERM No permissions to access a key",
            "u> DO mine:1 PUBLISH news m => :0",
            "u> DO mine:1 PUBLISH secrets m => (error) NOPERM No permissions to access a channel",
            "u> DO mine:1 SORT mine:2 GET * => (error) ERR GET option of SORT denied…",
            "a> ACL SETUSER u db=0 => OK",
            "u> DO mine:1 SELECT 1 => (error) NOPERM…",
            "a> ACL SETUSER u +@all -@write => OK",
            "u> DO mine:1 GET mine:1 => (error) NOPERM…",
            "u> PEEK mine:1 GET mine:1 => \"v\"",
        ],
    );
    assert!(server.call("a", "ACL LOG").contains("\"module\""));
}

#[test]
fn waiters_get_a_lock_at_once_and_data_after_the_handler() {
    let mut server = server_with(vec![kit()]);
    assert_eq!(server.call("popper", "BLPOP list 0"), NOTHING);
    server.call("a", "LOCK.ACQUIRE job alice 1000");
    assert_eq!(
        server.call("bob", "LOCK.ACQUIRE job bob 1000 WAIT 0"),
        NOTHING
    );
    play(
        &mut server,
        &[
            "a> DO job LOCK.RELEASE job alice ; GET job => \"bob\"",
            "a> DO list RPUSH list x ; LLEN list => :1",
            "a> LLEN list => :0",
        ],
    );
    assert!(server.reply("bob").unwrap().to_string().starts_with(':'));
    assert_eq!(
        server.reply("popper").unwrap().to_string(),
        r#"["list", "x"]"#
    );
}

#[test]
fn memory_is_checked_before_it_and_never_halfway() {
    let mut server = server_with(vec![kit()]);
    play(
        &mut server,
        &[
            "a> CONFIG SET maxmemory 1mb => OK",
            "a> DO k SETRANGE k 2000000 x ; SET small v => OK",
            "a> DO k GET small => (error) OOM…",
            "a> PEEK k GET small => \"v\"",
            "a> FREE k DEL k => :1",
            "a> CONFIG SET maxmemory-policy allkeys-lru => OK",
        ],
    );
    for key in 0..100 {
        let line = format!("DO {key} SETRANGE {key} 50000 x ; STRLEN {key}");
        assert_eq!(server.call("a", &line), ":50001");
    }
    assert!(server.engine.used_memory() < 1_200_000);
}

#[test]
fn it_waits_for_a_pause_and_is_refused_on_a_replica() {
    let mut server = server_with(vec![kit()]);
    server.call("admin", "CLIENT PAUSE 100 WRITE");
    assert_eq!(server.call("a", "DO k INCR k"), NOTHING);
    assert_eq!(server.call("b", "PEEK k GET k"), "(nil)");
    server.advance(101);
    assert_eq!(server.reply("a").unwrap().to_string(), ":1");
    play(
        &mut server,
        &[
            "a> REPLICAOF primary 1 => OK",
            "a> DO k GET k => (error) READONLY…",
            "a> PEEK k GET k => \"1\"",
        ],
    );
}

#[test]
fn a_plain_server_opens_its_files_under_each_setting() {
    for setting in [
        &["--save", "3600 1"][..],
        &["--appendonly", "yes", "--appendfsync", "always"],
        &["--appendonly", "yes", "--appendfsync", "everysec"],
        &["--appendonly", "yes", "--appendfsync", "no"],
    ] {
        let args: Vec<_> = setting.iter().map(Into::into).collect();
        let mut config = Harness::config().with_args(&args, &[][..]).unwrap();
        let folder = TempDir::new().unwrap();
        config.dir = folder.path().into();
        let mut server = Harness::open(config, START_MILLIS, Disk::default()).unwrap();
        extend(&mut server, vec![kit()]);
        play(
            &mut server,
            &[
                "a> DO s SADD s a b c d ; SPOP s ; EXPIRE s 100 => :1",
                "a> DO job LOCK.ACQUIRE job alice 9000 => :…",
                "a> DO n INCR n ; SELECT 3 ; INCR n ; PANIC ; INCR n => (error) ERR the extension…",
                "a> INCR n => :2",
            ],
        );
        if !server.engine.config.appendonly {
            server.call("a", "SAVE");
        }
        let (contents, locks) = (server.contents(), server.call("a", "LOCK.LIST"));
        let mut plain = restart(server, 0).unwrap();
        assert_same(&contents, &plain.contents(), &setting.join(" "));
        assert_eq!(plain.call("a", "LOCK.LIST"), locks);
        assert!(plain.call("a", "DO n GET n").contains("unknown command"));
    }
}

#[test]
fn its_effects_are_one_transaction_in_the_stream() {
    let mut server = server_with(vec![kit()]);
    server.engine.propagation.log.is_on = true;
    crate::engine::reactions::derived::refresh(&mut server.engine);
    let id = server.id("a").unwrap();
    let request = b"DO k INCR k ; GET k ; INCR k ; PANIC\r\n";
    server.engine.receive(id, request, &mut server.host);
    let stream = String::from_utf8_lossy(server.engine.propagation.log.pending());
    let words = stream.lines().filter(|it| !it.starts_with(['*', '$']));
    assert_eq!(
        words.collect::<Vec<_>>().join(" "),
        "SELECT 0 MULTI INCR k INCR k EXEC"
    );
}
