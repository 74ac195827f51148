//! Help, the environment, and warnings at the start.

use std::fs;
use std::process::Command;

use crate::lifecycle::run;
use crate::tools::{assert_fails, outcome};
use keylatch::testing::process::{Server, keylatch_path};

fn printed(args: &[&str]) -> String {
    let (code, text) = run(args);
    assert_eq!(code, Some(0), "{text}");
    text
}

#[test]
fn the_short_help_fits_a_screen_and_has_examples() {
    let text = printed(&["-h"]);
    let fits = text.lines().count() < 24 && text.lines().all(|line| line.len() <= 80);
    assert!(
        fits && text.contains("Examples:") && text.contains("  ping "),
        "{text}"
    );
}

#[test]
fn the_long_help_lists_the_directives_by_topic() {
    for args in [&["--help"][..], &["--port", "0", "--help"]] {
        let text = printed(args);
        let order = [
            "\nNetwork:",
            "[default: \"6379\"]",
            "\nAccess:",
            "--requirepass <",
            "--user <",
            "\nMemory:",
        ];
        let places = order.map(|part| text.find(part).expect(part));
        assert!(places.is_sorted(), "{text}");
    }
}

#[test]
fn the_manual_and_the_completions_know_the_directives_and_the_commands() {
    let page = printed(&["man"]).replace("\\-", "-");
    assert!(
        [".TH keylatch 1", "maxmemory-policy", "--no-wait"]
            .iter()
            .all(|it| page.contains(it))
    );
    for shell in ["bash", "zsh", "fish"] {
        let text = printed(&["completions", shell]);
        assert!(
            ["allkeys-lru", "no-wait"]
                .iter()
                .all(|it| text.contains(it)),
            "{shell}"
        );
    }
    assert_eq!(run(&["completions", "csh"]).0, Some(64));
}

#[test]
fn the_options_of_redis_cli_get_the_right_spelling() {
    for (args, hint) in [
        (&["ping", "-p", "7000"][..], "--url redis://HOST:PORT"),
        (&["locks", "-h", "host"], "--url redis://HOST:PORT"),
        (
            &["lock", "-a", "secret", "job", "--", "true"],
            "REDISCLI_AUTH",
        ),
    ] {
        assert_fails(Command::new(keylatch_path()).args(args), 64, hint);
    }
    assert!(printed(&["lock", "-h"]).contains("--no-wait"));
}

#[test]
fn the_server_and_its_health_check_read_the_same_environment() {
    let folder = tempfile::TempDir::new().unwrap();
    fs::write(folder.path().join("secret"), "open sesame\n").unwrap();
    let command = || {
        let mut command = Command::new(keylatch_path());
        command.env("KEYLATCH_REQUIREPASS_FILE", folder.path().join("secret"));
        command.envs([
            ("KEYLATCH_PORT", "tcp://10.0.0.1:6379"),
            ("REDIS_PASSWORD", "other"),
        ]);
        command
            .env_remove("KEYLATCH_URL")
            .env_remove("REDISCLI_AUTH");
        command
    };
    let server = Server::start(command, &[]);
    assert!(server.connect().call("PING").starts_with("(error) NOAUTH"));
    assert!(server.log().contains("REDIS_PASSWORD is ignored"));
    let mut ping = command();
    ping.arg("ping")
        .env("KEYLATCH_PORT", server.port.to_string());
    assert_eq!(outcome(&mut ping).0, 0);
    // That password is for no other server.
    assert_fails(
        ping.args(["--url", &format!("redis://127.0.0.1:{}", server.port)]),
        69,
        "NOAUTH",
    );
}

#[test]
fn a_server_warns_while_another_saves_to_the_same_file() {
    const SAVES: [&str; 2] = ["--save", "3600 1"];
    let warns = |server: &Server| server.log().contains("Another keylatch saves to");
    let mut first = Server::keylatch(&SAVES);
    let dir = first.dir.path().to_str().unwrap().to_owned();
    let beside = |args: &[&str]| Server::keylatch(&[&["--dir", &dir], args].concat());
    let mut second = beside(&SAVES);
    let mut other = beside(&[&SAVES[..], &["--dbfilename", "other.rdb"]].concat());
    let mut late = beside(&[]);
    assert_eq!(
        [&first, &second, &other, &late].map(warns),
        [false, true, false, false]
    );
    let stop = |server: &mut Server| {
        server.connect().send("SHUTDOWN NOSAVE");
        assert!(server.wait_for_exit().success());
    };
    stop(&mut first);
    assert_eq!(late.connect().call("CONFIG SET save \"3600 1\""), "OK");
    assert!(warns(&late));
    [&mut second, &mut other, &mut late]
        .into_iter()
        .for_each(stop);
    assert!(!first.path(".dump.rdb.lock").exists() && !first.path(".other.rdb.lock").exists());
    // One that is killed leaves the file, but no claim.
    drop(beside(&SAVES));
    assert!(!warns(&beside(&SAVES)));
}

#[test]
fn settings_that_are_probably_slips_get_a_warning() {
    let server = Server::keylatch(&["--appendonly", "yes"]);
    assert!(!server.log().contains("is not loaded"));
    let slips = "--maxmemory 256 --requirepass secret --user default on nopass +@all";
    let server = server.succeed(keylatch_path(), &slips.split(' ').collect::<Vec<_>>());
    for warning in ["write 256mb", "requirepass has no effect", "is not loaded"] {
        assert!(server.log().contains(warning), "{}", server.log());
    }
}
