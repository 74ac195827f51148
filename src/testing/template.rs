//! Random commands, made from the lines of `tests/templates`. `docs/testing.md` has the notation.

use std::collections::HashMap;
use std::fs;

use fastrand::Rng;

use super::wire;

/// One file: commands that make sense together.
pub struct Templates {
    pub name: String,
    lines: Vec<String>,
    /// What each `<name>` may stand for.
    choices: HashMap<String, String>,
}

pub struct Request {
    pub words: Vec<Vec<u8>>,
    pub sorting: Option<usize>,
}

impl Templates {
    /// Every file, less the lines that the server `version` does not [meet](wire::meets).
    pub fn all(version: &str) -> Vec<Self> {
        let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/templates")).unwrap();
        let read = |path: std::path::PathBuf| {
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            Self::parse(name, &fs::read_to_string(path).unwrap(), version)
        };
        let mut all: Vec<Self> = folder
            .map(|entry| read(entry.unwrap().path()))
            .filter(|file| !file.lines.is_empty())
            .collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    fn parse(name: String, text: &str, version: &str) -> Self {
        let mut templates = Self {
            name,
            lines: Vec::new(),
            choices: HashMap::new(),
        };
        for mut line in text
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            if let Some((needs, rest)) = line
                .strip_prefix("needs ")
                .and_then(|line| line.split_once(": "))
            {
                if !wire::meets(version, needs) {
                    continue;
                }
                line = rest;
            }
            match line.split_once(" = ") {
                Some((name, choices)) => {
                    _ = templates
                        .choices
                        .insert(name.into(), format!("({choices})"))
                }
                None => templates.lines.push(line.into()),
            }
        }
        templates
    }

    pub fn request(&self, rng: &mut Rng) -> Request {
        let (line, sorting) = wire::sorting(&self.lines[rng.usize(..self.lines.len())]);
        let mut words = wire::words(&self.expand(&mut line.chars(), rng));
        // Now and then a mistake, to compare the errors too.
        match (rng.u8(..40), rng.usize(1..=words.len())) {
            (0, at) if at < words.len() => words[at] = b"junk".into(),
            (1, _) => words.push(b"junk".into()),
            (2, _) if words.len() > 1 => _ = words.pop(),
            _ => {}
        }
        Request { words, sorting }
    }

    /// Expands up to a closing bracket, picking one of the alternatives between bars.
    fn expand(&self, chars: &mut std::str::Chars, rng: &mut Rng) -> String {
        let (mut alternatives, mut is_quoted) = (vec![String::new()], false);
        while let Some(c) = chars.next() {
            is_quoted ^= c == '"';
            let piece = match c {
                _ if is_quoted => c.into(),
                ')' | ']' => break,
                '|' => {
                    alternatives.push(String::new());
                    continue;
                }
                '(' => self.expand(chars, rng),
                '[' => Some(self.expand(chars, rng))
                    .filter(|_| rng.bool())
                    .unwrap_or_default(),
                '<' => {
                    let name: String = chars.take_while(|&c| c != '>').collect();
                    match name.split_once("..") {
                        Some((low, high)) => rng
                            .i64(low.parse::<i64>().unwrap()..=high.parse().unwrap())
                            .to_string(),
                        None => self.expand(&mut self.choices[&name].chars(), rng),
                    }
                }
                _ => c.into(),
            };
            *alternatives.last_mut().unwrap() += &piece;
        }
        alternatives.swap_remove(rng.usize(..alternatives.len()))
    }
}
