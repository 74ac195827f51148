//! The rows of the benchmark over the whole command table. Their file explains its notation.

use super::wire;

const TEXT: &str = include_str!("../../benches/compare/commands.txt");

/// Rows that share their data.
#[derive(Default)]
pub struct Section {
    pub title: &'static str,
    pub pipeline: usize,
    /// How many values `#` takes.
    pub numbers: usize,
    pub setup: Vec<Setup>,
    pub rows: Vec<Row>,
}

pub struct Setup {
    /// The name that its reply is kept under.
    pub name: Option<&'static str>,
    pub commands: &'static str,
}

pub struct Row {
    pub name: String,
    pub commands: &'static str,
    /// What runs before each batch, and is not measured.
    pub preparation: &'static str,
}

pub fn sections() -> Vec<Section> {
    let mut sections = Vec::<Section>::new();
    for line in TEXT.lines().filter(|line| !line.starts_with("//")) {
        let (first, rest) = line.split_once(' ').unwrap_or((line, ""));
        if let Some((title, sizes)) = line.strip_prefix('[').and_then(|it| it.split_once("] P")) {
            let (pipeline, numbers) = sizes.split_once(" #").expect("a section has a count");
            sections.push(Section {
                title,
                pipeline: pipeline.parse().expect("a depth is a number"),
                numbers: numbers.parse().expect("a count is a number"),
                ..Section::default()
            });
        } else if let Some(section) = sections.last_mut() {
            match (first, rest.split_once(" = ")) {
                ("" | "skip", _) => {}
                ("let", Some((name, commands))) => section.setup.push(Setup {
                    name: Some(name),
                    commands,
                }),
                ("data", _) => section.setup.push(Setup {
                    name: None,
                    commands: rest,
                }),
                _ => section.rows.push(Row::parse(line, section.title)),
            }
        }
    }
    sections
}

/// The commands that have no row, each with the reason.
pub fn skipped() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = TEXT.lines().filter_map(|line| line.strip_prefix("skip "));
    lines.flat_map(|line| {
        let (names, reason) = line.split_once(": ").expect("a skip has a reason");
        names.split(", ").map(move |name| (name, reason))
    })
}

impl Row {
    fn parse(line: &'static str, title: &str) -> Self {
        let (line, note) = line.split_once(" // ").unwrap_or((line, ""));
        let (commands, preparation) = line.split_once(" <- ").unwrap_or((line, ""));
        let is_keyword = |word: &&str| {
            word.starts_with(char::is_uppercase)
                && !word.contains(|c: char| c.is_lowercase() || c == '[')
        };
        let mut keywords: Vec<_> = commands.split(' ').filter(is_keyword).collect();
        keywords.dedup();
        keywords.extend(Some(note).filter(|note| !note.is_empty()));
        Self {
            name: format!("{}, {title}", keywords.join(" ")),
            commands,
            preparation,
        }
    }
}

/// The words of each command in `text`, with its repeats spelled out.
pub fn expand(text: &str) -> Vec<Vec<Vec<u8>>> {
    let (mut spelled, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('<') {
        let (repeat, after) = after.split_once('>').expect("a repeat is closed");
        let (range, body) = repeat.split_once(' ').expect("a repeat has a body");
        let (start, end) = range.split_once("..").expect("a repeat has a range");
        let [start, end] = [start, end].map(|it| it.parse::<u64>().expect("a bound is a number"));
        spelled += before;
        for index in start..end {
            spelled += &body
                .replace("%%", &format!("{index:05}"))
                .replace('%', &index.to_string())
                .replace('~', &(index * 7919 % 10_007).to_string())
                .replace('^', &(index * index * 31 % 9973).to_string());
            spelled += " ";
        }
        rest = after;
    }
    spelled += rest;
    let commands = spelled.split(" ; ").map(wire::words);
    commands.filter(|words| !words.is_empty()).collect()
}
