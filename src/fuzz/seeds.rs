//! What the targets make their seeds of: the transcripts, the templates and other files of the repo.

use std::fs;
use std::path::Path;

use super::Words;
use crate::testing::template::Templates;
use crate::testing::{transcript, wire};

pub fn file(path: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

/// The requests of each case of the transcripts.
pub fn transcripts() -> Vec<Vec<Words>> {
    let request = |step: &transcript::Step| {
        let (head, line) = step.line.split_once(' ')?;
        (head.ends_with('>') && !head.ends_with(">>")).then(|| wire::words(wire::sorting(line).0))
    };
    let mut files = transcript::files();
    files.sort();
    files
        .iter()
        .flat_map(|path| transcript::parse(&fs::read_to_string(path).unwrap()))
        .map(|case| case.steps.iter().filter_map(request).collect())
        .collect()
}

/// The transcripts' arguments after the words of `command`, wherever it is used.
pub fn arguments_of(command: &[&str]) -> Vec<Words> {
    let arguments = |words: &Words| {
        let (name, rest) = words.split_at_checked(command.len())?;
        let mut pairs = name.iter().zip(command);
        let is_same = pairs.all(|(word, wanted)| word.eq_ignore_ascii_case(wanted.as_bytes()));
        is_same.then(|| rest.to_vec())
    };
    let cases = transcripts();
    cases.iter().flatten().filter_map(arguments).collect()
}

/// A few sequences of `len` random requests from each file of templates.
pub fn random(len: usize) -> Vec<Vec<Words>> {
    let (mut rng, mut sequences) = (fastrand::Rng::with_seed(1), Vec::new());
    for templates in Templates::all("keylatch") {
        for _ in 0..8 {
            let requests = (0..len).map(|_| templates.request(&mut rng).words);
            sequences.push(requests.collect());
        }
    }
    sequences
}
