//! Transcripts: commands and their exact replies, as data. `docs/testing.md` has the notation.

use std::fs;
use std::path::PathBuf;

use super::wire::{self, Frame};

pub const NOTHING: &str = "(nothing)";
const CLOSED: &str = "(closed)";

pub enum Received {
    Frame(Frame),
    Nothing,
    Closed,
}

/// A fresh server. A client connects when its name is first used, and speaks RESP2.
pub trait Target {
    fn send(&mut self, client: &str, bytes: &[u8]);
    /// `is_expected` says whether a reply is worth waiting for.
    fn receive(&mut self, client: &str, is_expected: bool) -> Received;
    fn disconnect(&mut self, client: &str);
    fn advance(&mut self, millis: i64);
    fn step_wall_clock(&mut self, millis: i64);
}

pub struct Step {
    pub line: String,
    pub resp2: Option<String>,
    /// Only where it differs by more than its nulls.
    pub resp3: Option<String>,
}

/// A paragraph of a transcript file.
#[derive(Default)]
pub struct Case {
    pub title: String,
    /// The servers that give these replies, as [`wire::meets`] reads it.
    pub needs: Option<String>,
    pub steps: Vec<Step>,
}

pub fn files() -> Vec<PathBuf> {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/transcripts")).unwrap();
    folder.map(|entry| entry.unwrap().path()).collect()
}

pub fn parse(text: &str) -> Vec<Case> {
    text.split("\n\n")
        .filter(|paragraph| !paragraph.trim().is_empty())
        .map(parse_case)
        .collect()
}

fn parse_case(paragraph: &str) -> Case {
    let mut case = Case::default();
    for line in paragraph.lines() {
        let head = line.split(' ').next().unwrap_or_default();
        let is_step = matches!(head, "advance" | "step-wall-clock" | "disconnect" | "#")
            || matches!(
                head.trim_start_matches(|c: char| c.is_ascii_lowercase()),
                ">" | ">>" | "<"
            );
        match (
            line.strip_prefix("needs "),
            line.strip_prefix("resp3: "),
            case.steps.last_mut(),
        ) {
            (_, _, None) if head == "#" => case.title += &format!("{line}\n"),
            (Some(needs), _, None) => case.needs = Some(needs.into()),
            (_, Some(reply), Some(step)) => step.resp3 = Some(reply.into()),
            _ if is_step => case.steps.push(Step {
                line: line.into(),
                resp2: None,
                resp3: None,
            }),
            (_, _, Some(step)) if step.resp2.is_none() => step.resp2 = Some(line.into()),
            _ => panic!("a stray line in a transcript: {line}"),
        }
    }
    case
}

/// What RESP3 makes of a RESP2 reply that differs only by its nulls.
fn with_resp3_nulls(reply: &str) -> String {
    reply
        .replace("(nil array)", "(null)")
        .replace("(nil)", "(null)")
}

/// `…` in `expected` stands for any text.
pub fn matches(expected: &str, actual: &str) -> bool {
    let Some((start, rest)) = expected.split_once('…') else {
        return expected == actual;
    };
    let Some(actual) = actual.strip_prefix(start) else {
        return false;
    };
    (0..=actual.len()).any(|skipped| matches(rest, &actual[skipped..]))
}

impl Step {
    pub fn expected(&self, resp3: bool) -> Option<String> {
        if resp3 {
            self.resp3
                .clone()
                .or(self.resp2.as_deref().map(with_resp3_nulls))
        } else {
            self.resp2.clone()
        }
    }
}

impl Case {
    /// The reply to each step that has one.
    pub fn play(&self, target: &mut impl Target, resp3: bool) -> Vec<Option<String>> {
        let mut known = Vec::new();
        let play_step = |step: &Step| {
            let (head, rest) = step.line.split_once(' ').unwrap_or((&step.line, ""));
            let millis = || {
                rest.strip_suffix("ms")
                    .and_then(|n| n.parse().ok())
                    .expect("milliseconds")
            };
            match head {
                "#" => {}
                "advance" => target.advance(millis()),
                "step-wall-clock" => target.step_wall_clock(millis()),
                "disconnect" => target.disconnect(rest),
                _ => {
                    let client = head.trim_end_matches(['<', '>']);
                    if resp3 && !known.contains(&client.to_owned()) {
                        known.push(client.to_owned());
                        target.send(client, b"HELLO 3\r\n");
                        target.receive(client, true);
                    }
                    let is_expected = step.expected(resp3).is_some_and(|reply| reply != NOTHING);
                    return Some(exchange(
                        target,
                        client,
                        &head[client.len()..],
                        rest,
                        is_expected,
                    ));
                }
            }
            None
        };
        self.steps.iter().map(play_step).collect()
    }

    /// Describes each reply that is not the expected one.
    pub fn check(&self, target: &mut impl Target, resp3: bool) -> Vec<String> {
        let replies = self.steps.iter().zip(self.play(target, resp3));
        let mismatch = |(step, actual): (&Step, Option<String>)| {
            let (expected, actual) = (step.expected(resp3).unwrap_or("(a reply)".into()), actual?);
            let protocol = if resp3 { 3 } else { 2 };
            (!matches(&expected, &actual)).then(|| {
                format!(
                    "{}{} (RESP{protocol})\n  expected: {expected}\n    actual: {actual}\n",
                    self.title, step.line
                )
            })
        };
        replies.filter_map(mismatch).collect()
    }
}

fn exchange(
    target: &mut impl Target,
    client: &str,
    arrow: &str,
    line: &str,
    is_expected: bool,
) -> String {
    let (line, sorting) = wire::sorting(line);
    match arrow {
        ">" => target.send(client, &wire::encode(&wire::words(line))),
        ">>" => target.send(client, &wire::words(line).concat()),
        _ => {}
    }
    match target.receive(client, is_expected) {
        Received::Frame(mut frame) => {
            sorting.into_iter().for_each(|group| frame.sort(group));
            frame.to_string()
        }
        Received::Nothing => NOTHING.into(),
        Received::Closed => CLOSED.into(),
    }
}
