//! Checks against a real Redis or Valkey: that the transcripts are true of it, and that random commands get
//! the same replies from both.

use std::collections::HashMap;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use keylatch::testing::process::{Connection, PATIENCE, Server, redis_server, valkey_server};
use keylatch::testing::template::Templates;
use keylatch::testing::transcript::{self, Case, Received, Target};
use keylatch::testing::wire;

struct RealRedis {
    server: Server,
    clients: HashMap<String, Connection>,
}

impl RealRedis {
    fn new(program: &Path) -> Self {
        Self {
            server: Server::start(|| Command::new(program), &["--hz", "500"]),
            clients: HashMap::new(),
        }
    }

    fn client(&mut self, name: &str) -> &mut Connection {
        self.clients
            .entry(name.into())
            .or_insert_with(|| self.server.connect())
    }
}

impl Target for RealRedis {
    fn send(&mut self, client: &str, bytes: &[u8]) {
        // A closed connection shows when it is read.
        let _ = self.client(client).stream.write_all(bytes);
    }

    fn receive(&mut self, client: &str, is_expected: bool) -> Received {
        let patience = if is_expected {
            PATIENCE / 10
        } else {
            Duration::from_millis(60)
        };
        self.client(client)
            .stream
            .set_read_timeout(Some(patience))
            .unwrap();
        match self.client(client).try_receive() {
            Ok(Some(frame)) => Received::Frame(frame),
            Ok(None) => Received::Closed,
            Err(_) => Received::Nothing,
        }
    }

    fn disconnect(&mut self, client: &str) {
        self.clients.remove(client);
        self.advance(50);
    }

    fn advance(&mut self, millis: i64) {
        thread::sleep(Duration::from_millis(millis as u64));
    }

    fn step_wall_clock(&mut self, _: i64) {
        panic!("a case that sets the clock needs keylatch");
    }
}

pub fn redis_version() -> String {
    Server::redis(&[]).connect().info("redis_version")
}

/// Fills in, or corrects, a case's replies with Redis's.
fn record(case: &mut Case, program: &Path) {
    let (resp2, resp3) = (
        case.play(&mut RealRedis::new(program), false),
        case.play(&mut RealRedis::new(program), true),
    );
    for ((step, resp2), resp3) in case.steps.iter_mut().zip(resp2).zip(resp3) {
        let (Some(resp2), Some(resp3)) = (resp2, resp3) else {
            continue;
        };
        if !step
            .expected(false)
            .is_some_and(|expected| transcript::matches(&expected, &resp2))
        {
            step.resp2 = Some(resp2);
        }
        if !step
            .expected(true)
            .is_some_and(|expected| transcript::matches(&expected, &resp3))
        {
            step.resp3 = Some(resp3);
        }
    }
}

fn render(case: &Case) -> String {
    let mut text = case.title.clone();
    text.extend(case.needs.iter().map(|needs| format!("needs {needs}\n")));
    for step in &case.steps {
        let resp3 = step.resp3.as_ref().map(|reply| format!("resp3: {reply}"));
        text.extend(
            [Some(&step.line), step.resp2.as_ref(), resp3.as_ref()]
                .into_iter()
                .flatten()
                .map(|line| format!("{line}\n")),
        );
    }
    text
}

/// With `RECORD=name`, it rewrites the replies in that file instead.
#[test]
#[ignore = "needs redis-server"]
fn the_transcripts_are_true_of_redis() {
    check_transcripts(redis_server(), &redis_version());
}

#[test]
#[ignore = "needs valkey-server"]
fn the_cases_that_need_valkey_are_true_of_it() {
    check_transcripts(valkey_server(), "valkey");
}

/// `ONLY=a,b` limits it to those files.
fn check_transcripts(program: PathBuf, version: &str) {
    let recorded = env::var("RECORD").ok();
    let only = recorded.clone().or(env::var("ONLY").ok());
    // Sleeping through a case depends on timing, so it is done only when recording.
    let applies = |case: &Case| {
        wire::meets(version, case.needs.as_deref().unwrap_or("0"))
            && (recorded.is_some()
                || case
                    .steps
                    .iter()
                    .all(|step| !step.line.starts_with("advance")))
    };
    let (mut played, mut skipped, mut mismatches) = (0, 0, Vec::new());
    for path in transcript::files() {
        let name = path.file_stem().unwrap();
        if only
            .as_ref()
            .is_some_and(|only| only.split(',').all(|it| it != name))
        {
            continue;
        }
        let mut cases = transcript::parse(&fs::read_to_string(&path).unwrap());
        skipped += cases.iter().filter(|case| !applies(case)).count();
        for case in cases.iter_mut().filter(|case| applies(case)) {
            played += 1;
            match recorded {
                Some(_) => record(case, &program),
                None => mismatches.extend(
                    [false, true]
                        .into_iter()
                        .flat_map(|resp3| case.check(&mut RealRedis::new(&program), resp3)),
                ),
            }
        }
        if recorded.is_some() {
            fs::write(
                &path,
                cases.iter().map(render).collect::<Vec<_>>().join("\n"),
            )
            .unwrap();
        }
    }
    // Written past the test runner's capture, so that nothing is skipped silently.
    let summary = format!(
        "{version}: {played} cases played; {skipped} need another server or a fake clock\n"
    );
    std::io::stderr().write_all(summary.as_bytes()).unwrap();
    assert!(
        played > 0 && mismatches.is_empty(),
        "{}",
        mismatches.join("\n")
    );
}

/// Errors that Redis 8 has reworded, each with the wording that keylatch keeps.
const KEPT_ERRORS: &[(&str, &str)] = &[
    ("Unbalanced 'xread' …'+'…", "Unbalanced 'xread' …"),
    ("wrong number of arguments", "The `numfields` parameter …"),
    ("unknown argument: …", "The `numfields` parameter …"),
    ("unknown argument: …", "Mandatory argument FIELDS …"),
    ("FIELDS requires at least …", "…`num…ields` …"),
];

/// Whether two replies differ only in a way that `docs/compatibility.md` lists.
fn is_listed_difference(words: &[Vec<u8>], redis: &str, keylatch: &str) -> bool {
    let is_error = |pattern, reply| transcript::matches(&format!("(error) ERR {pattern}"), reply);
    let is_open_bitcount = words
        .iter()
        .rev()
        .nth(2)
        .is_some_and(|it| it == b"BITCOUNT");
    // The same coordinates, which Redis now and then spells with a digit more.
    let respelled = |reply: &str| -> Vec<String> {
        let respell = |word: &str| word.parse().map_or(word.into(), |it: f64| it.to_string());
        reply
            .split([' ', '"', ',', '[', ']'])
            .map(respell)
            .collect()
    };
    (KEPT_ERRORS.iter()).any(|(new, kept)| is_error(new, redis) && is_error(kept, keylatch))
        || (is_open_bitcount && redis.contains("ERR syntax error"))
        || (words[0].starts_with(b"GEO") && respelled(redis) == respelled(keylatch))
}

/// `SEED`, `ROUNDS` and `TEMPLATES` (a file's name) vary it.
#[test]
#[ignore = "needs redis-server"]
fn random_commands_get_the_same_replies_as_from_redis() {
    let setting = |name, default| env::var(name).map_or(default, |value| value.parse().unwrap());
    let (first_seed, only) = (setting("SEED", 0), env::var("TEMPLATES").ok());
    let servers = [Server::redis(&[]), Server::keylatch(&[])];
    for templates in Templates::all(&redis_version())
        .iter()
        .filter(|file| only.as_ref().is_none_or(|name| *name == file.name))
    {
        for seed in first_seed..first_seed + setting("ROUNDS", 20) {
            let mut clients = servers.each_ref().map(Server::connect);
            for client in &mut clients {
                client.call(&format!("HELLO {}", 2 + seed % 2));
                assert_eq!(client.call("FLUSHALL"), "OK");
            }
            let (mut rng, mut history) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..500 {
                let request = templates.request(&mut rng);
                history.push(
                    request
                        .words
                        .iter()
                        .map(|word| format!("\"{}\" ", word.escape_ascii()))
                        .collect::<String>(),
                );
                let [expected, actual] = clients.each_mut().map(|client| {
                    client
                        .stream
                        .write_all(&wire::encode(&request.words))
                        .unwrap();
                    let mut reply = client.receive();
                    request
                        .sorting
                        .into_iter()
                        .for_each(|group| reply.sort(group));
                    reply.to_string()
                });
                let recent = history[history.len().saturating_sub(12)..].join("\n");
                assert!(
                    actual == expected || is_listed_difference(&request.words, &expected, &actual),
                    "TEMPLATES={} SEED={seed}\n{recent}\n   Redis: {expected}\nkeylatch: {actual}",
                    templates.name
                );
            }
        }
    }
}
