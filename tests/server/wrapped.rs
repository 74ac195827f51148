//! Commands that run under `keylatch lock`.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::Signal::{self, *};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::tools::{assert_fails, outcome, tool};
use keylatch::testing::process::{Server, keylatch_path, wait_until};

/// It runs until there is a file named `finish`, or its folder has gone.
const PATIENT: &str = "echo $KEYLATCH_TOKEN > ready
    while [ -e ready ] && [ ! -e finish ]; do sleep 0.02; done";

fn pid(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}

fn wrap(server: &Server, options: &[&str], script: &str) -> Command {
    let args = [&["lock"], options, &["job", "--", "sh", "-c", script]];
    tool(server, &args.concat())
}

/// A wrapper in a process group of its own, as a shell would start it.
struct Job(Child);

impl Job {
    fn spawn(server: &Server, ttl: &str, script: &str) -> Self {
        let mut command = wrap(server, &["--ttl", ttl], script);
        Self(
            command
                .process_group(0)
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    /// Also returns the line that the script writes to `ready`.
    fn start(server: &Server, ttl: &str, script: &str) -> (Self, String) {
        (Self::spawn(server, ttl, script), ready(server))
    }

    fn signal(&self, signal: Signal) {
        kill(pid(&self.0), signal).unwrap();
    }

    fn status(&mut self) -> ExitStatus {
        wait_until("the wrapper exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    fn finish(&mut self, server: &Server) -> Option<i32> {
        fs::write(server.path("finish"), "").unwrap();
        self.status().code()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn ready(server: &Server) -> String {
    let read = || fs::read_to_string(server.path("ready")).unwrap_or_default();
    wait_until("the command runs", || read().ends_with('\n'));
    read().trim().into()
}

fn wait_for_renewal(server: &Server) {
    let mut admin = server.connect();
    assert_eq!(admin.call("PERSIST job"), ":1");
    wait_until("it is renewed", || admin.call("PTTL job") != ":-1");
}

fn wait_for_waiter(server: &Server) {
    let mut admin = server.connect();
    wait_until("it waits", || admin.info("blocked_clients") == "1");
}

#[test]
fn twenty_jobs_lose_no_increment_and_their_tokens_rise() {
    let server = Server::keylatch(&[]);
    fs::write(server.path("count"), "0").unwrap();
    let script = "n=$(cat count); sleep 0.01; echo $((n + 1)) > count
        echo $KEYLATCH_TOKEN >> tokens";
    for mut job in [(); 20].map(|()| Job::spawn(&server, "30s", script)) {
        assert!(job.status().success());
    }
    assert_eq!(fs::read_to_string(server.path("count")).unwrap(), "20\n");
    let tokens = fs::read_to_string(server.path("tokens")).unwrap();
    let tokens: Vec<u64> = tokens.lines().map(|it| it.parse().unwrap()).collect();
    assert!(tokens.len() == 20 && tokens.is_sorted_by(|a, b| a < b));
    assert_eq!(server.connect().call("EXISTS job"), ":0");
}

#[test]
fn arguments_streams_and_the_status_pass_through() {
    let server = Server::keylatch(&[]);
    fs::write(server.path("input"), "in\n").unwrap();
    let mut job = wrap(&server, &[], r#"cat; echo "$0" "$1" >&2; exit 3"#);
    job.args(["$HOME; *", "--help"]);
    job.stdin(fs::File::open(server.path("input")).unwrap());
    let expected = (3, "in\n".into(), "$HOME; * --help\n".into());
    assert_eq!(outcome(&mut job), expected);
    assert_eq!(outcome(&mut wrap(&server, &[], "kill -9 $$")).0, 137);
}

#[test]
fn each_failure_has_its_exit_code() {
    let server = Server::keylatch(&[]);
    let mut admin = server.connect();
    let run = |program| tool(&server, &["lock", "job", "--", program]);
    assert_fails(&mut run("./missing"), 127, "cannot run ./missing");
    assert_fails(&mut run("./log"), 126, "cannot run ./log");
    assert_eq!(admin.call("SET job bob NX"), "OK");
    let echo = |options: &[&str]| wrap(&server, options, "echo ran");
    assert_fails(&mut echo(&["--no-wait"]), 75, "holds job");
    assert_fails(&mut echo(&["--wait", "50ms"]), 75, "holds job");
    assert_fails(&mut echo(&["--ttl", "10ms"]), 64, "at least 1s");
    assert_fails(&mut tool(&server, &["lock", "job"]), 64, "COMMAND");
    let nowhere = format!("unix://{}", server.path("no.sock").display());
    assert_fails(&mut echo(&["--url", &nowhere]), 69, "no.sock");
    admin.call("DEL job");
    admin.call("LPUSH job a");
    assert_fails(&mut echo(&[]), 69, "WRONGTYPE");
}

#[test]
fn a_refusal_that_may_pass_is_waited_out() {
    for (directive, error) in [
        ("min-replicas-to-write", "NOREPLICAS"),
        ("maxmemory", "OOM"),
    ] {
        let server = Server::keylatch(&["--maxmemory-policy", "noeviction"]);
        let mut admin = server.connect();
        admin.call("SET filler 1");
        admin.call(&format!("CONFIG SET {directive} 1"));
        assert_fails(&mut wrap(&server, &["--no-wait"], "echo ran"), 69, error);
        let mut job = Job::spawn(&server, "30s", "exit 5");
        wait_until("it has tried again", || {
            admin.info("total_error_replies").parse::<u32>().unwrap() > 3
        });
        admin.call(&format!("CONFIG SET {directive} 0"));
        assert_eq!(job.status().code(), Some(5));
    }
}

#[test]
fn a_dropped_connection_loses_neither_the_wait_nor_the_lock() {
    let server = Server::keylatch(&[]);
    let mut admin = server.connect();
    admin.call("SET job bob");
    let mut job = Job::spawn(&server, "20s", PATIENT);
    wait_for_waiter(&server);
    assert_ne!(admin.call("CLIENT KILL TYPE normal"), ":0");
    wait_for_waiter(&server);
    admin.call("DEL job");
    let token = ready(&server);
    assert_ne!(admin.call("CLIENT KILL TYPE normal"), ":0");
    wait_for_renewal(&server);
    assert!(admin.call("LOCK.INFO job").contains(&token));
    assert_eq!(job.finish(&server), Some(0));
    assert_eq!(admin.call("EXISTS job"), ":0");
}

#[test]
fn a_grant_that_ended_before_it_was_read_does_not_start_the_command() {
    let server = Server::keylatch(&[]);
    let mut admin = server.connect();
    admin.call("SET job bob");
    let mut job = Job::spawn(&server, "30s", PATIENT);
    wait_for_waiter(&server);
    job.signal(SIGSTOP);
    admin.call("DEL job");
    admin.call("SET job carol");
    job.signal(SIGCONT);
    wait_for_waiter(&server);
    assert!(!server.path("ready").exists());
    admin.call("DEL job");
    let token = ready(&server);
    assert!(admin.call("LOCK.INFO job").contains(&token));
    assert_eq!(job.finish(&server), Some(0));
}

#[test]
fn a_lost_lock_is_not_taken_again() {
    let server = Server::keylatch(&[]);
    let (mut job, _) = Job::start(&server, "4s", PATIENT);
    server.connect().call("DEL job");
    assert_eq!(job.status().code(), Some(70));
    assert_eq!(server.connect().call("EXISTS job"), ":0");
}

#[test]
fn a_loss_after_the_last_renewal_is_reported_too() {
    let server = Server::keylatch(&[]);
    let (mut job, _) = Job::start(&server, "1h", PATIENT);
    server.connect().call("SET job bob");
    assert_eq!(job.finish(&server), Some(70));
    assert_eq!(server.connect().call("GET job"), "\"bob\"");
}

#[test]
fn a_restart_ends_the_command_only_if_it_lost_the_lock() {
    let kept = ["--appendonly", "yes", "--appendfsync", "always"];
    let server = Server::keylatch(&kept);
    let (mut job, _) = Job::start(&server, "20s", PATIENT);
    let port = server.port.to_string();
    let same_port = ["--port", &port];
    let mut server = server.succeed(keylatch_path(), &[&kept[..], &same_port].concat());
    server.port = port.parse().unwrap();
    wait_for_renewal(&server);
    assert_eq!(job.0.try_wait().unwrap(), None);
    let _server = server.succeed(keylatch_path(), &same_port);
    assert_eq!(job.status().code(), Some(70));
}

#[test]
fn signals_reach_the_command_and_an_ignored_one_stays_ignored() {
    let server = Server::keylatch(&[]);
    for signal in [SIGTERM, SIGUSR1] {
        let script = format!("trap 'rm ready; exit 9' {}; {PATIENT}", signal as i32);
        let (mut job, _) = Job::start(&server, "30s", &script);
        job.signal(signal);
        assert_eq!(job.status().code(), Some(9));
        assert_eq!(server.connect().call("EXISTS job"), ":0");
    }
    let script = r#"nohup "$0" lock inner -- sh -c 'kill -HUP $$; echo alive'"#;
    let mut nested = wrap(&server, &[], script);
    assert_eq!(outcome(nested.arg(keylatch_path())).1, "alive\n");
}

/// Only there can no descendant slip away.
#[cfg(target_os = "linux")]
mod descendants {
    use std::os::unix::process::ExitStatusExt;

    use nix::sys::signal::killpg;

    use super::*;

    /// A shell that outlasts SIGTERM, a child that ignores it, and an orphan in a session of its own.
    const STUBBORN: &str = r#"trap '' TERM; sleep 100 & child=$!
        orphan=$(setsid sleep 100 > /dev/null & echo $!)
        trap 'echo > terminated' TERM
        echo $$ $child $orphan > ready
        while [ -e ready ]; do sleep 0.02; done"#;

    fn pids(line: &str) -> impl Iterator<Item = Pid> {
        line.split(' ').map(|id| Pid::from_raw(id.parse().unwrap()))
    }

    fn are_gone(line: &str) -> bool {
        pids(line).all(|pid| kill(pid, None).is_err())
    }

    #[test]
    fn they_all_die_when_the_server_is_frozen() {
        let server = Server::keylatch(&[]);
        let (mut job, family) = Job::start(&server, "8s", STUBBORN);
        kill(pid(&server.child), SIGSTOP).unwrap();
        assert_eq!(job.status().code(), Some(70));
        assert!(are_gone(&family) && server.path("terminated").exists());
    }

    #[test]
    fn they_all_die_when_the_wrapper_or_its_whole_group_is_stopped() {
        for send in [kill::<Signal>, killpg::<Signal>] as [fn(_, _) -> _; 2] {
            let server = Server::keylatch(&[]);
            let (mut job, family) = Job::start(&server, "3s", STUBBORN);
            send(pid(&job.0), SIGSTOP).unwrap();
            wait_until("they die", || are_gone(&family));
            job.signal(SIGCONT);
            assert_eq!(job.status().code(), Some(70));
        }
    }

    #[test]
    fn they_all_die_when_the_wrapper_or_its_whole_group_is_killed() {
        for send in [kill::<Signal>, killpg::<Signal>] as [fn(_, _) -> _; 2] {
            let server = Server::keylatch(&[]);
            let (mut job, family) = Job::start(&server, "3s", STUBBORN);
            send(pid(&job.0), SIGKILL).unwrap();
            assert_eq!(job.status().signal(), Some(9));
            wait_until("they die", || are_gone(&family));
        }
    }

    #[test]
    fn the_guard_has_left_the_group_before_the_command_runs() {
        let server = Server::keylatch(&[]);
        let script = "read _ _ _ _ group _ < /proc/$PPID/stat; [ $group = $PPID ]";
        for _ in 0..50 {
            assert_eq!(outcome(&mut wrap(&server, &[], script)).0, 0);
        }
    }

    #[test]
    fn they_all_die_when_the_guard_is_killed() {
        let server = Server::keylatch(&[]);
        let script = format!("echo $PPID > guard; {STUBBORN}");
        let (mut job, family) = Job::start(&server, "1h", &script);
        let guard = fs::read_to_string(server.path("guard")).unwrap();
        kill(pids(guard.trim()).next().unwrap(), SIGKILL).unwrap();
        assert_eq!(job.status().code(), Some(70));
        assert!(are_gone(&family));
        assert_eq!(server.connect().call("EXISTS job"), ":0");
    }

    #[test]
    fn they_outlive_only_a_command_that_ends_of_its_own_accord() {
        let server = Server::keylatch(&[]);
        let script = "sleep 100 & echo $! > ready; wait";
        let (mut job, child) = Job::start(&server, "30s", script);
        job.signal(SIGTERM);
        assert_eq!(job.status().code(), Some(143));
        assert!(are_gone(&child));

        let mut job = wrap(&server, &[], "sleep 100 > /dev/null 2>&1 & echo $!");
        let (code, daemon, _) = outcome(&mut job);
        assert_eq!(code, 0);
        kill(pids(daemon.trim()).next().unwrap(), SIGKILL).unwrap();
    }
}
