//! Bytes as a sequence of requests, such that nearly any bytes are one and a small change to them is
//! a small change to it.
//!
//! A step is a byte of modes, two bytes for a row of the command table, and arguments up to `END`.
//! An argument is one byte that picks a word, or a length and that many bytes. So an input means
//! something else once the table has changed.

use std::sync::LazyLock;

use super::Words;
use crate::engine::command_table;
use crate::engine::registry::Command;

const END: u8 = 0xff;
/// Bytes below this are the length of what follows. After this one, the next byte is.
const LONG: u8 = 0x10;
/// From here on, a byte picks a word of the command's syntax.
const SYNTAX: u8 = LONG + 1;
/// From here on, it picks one of `WORDS`.
const COMMON: u8 = 0x40;

const KEYS: &str = "a b c k lock:a";
const NUMBERS: &str = "0 1 2 3 -1 -2 7 64 100 129 1000 65535 -0 01 0.5 -1.5 1e308 -1e308 5e-324 \
    inf -inf nan 180 85.05112878 2147483647 2147483648 -2147483648 4294967295 4294967296 \
    1893456000 1893456000001 281474976710655 9007199254740993 4611686018427387904 \
    -4611686018427387904 9223372036854775 9223372036854775806 9223372036854775807 \
    -9223372036854775807 -9223372036854775808 18446744073709551615";
const OTHERS: &str = "* - + $ > ~ = # (1 (a [a 0-0 0-1 1-* (1-1 1-18446744073709551615 \
    18446744073709551615-18446744073709551615 i1 u8 i64 u63 #1 m km g *->a yes no \r\n";

static WORDS: LazyLock<Words> = LazyLock::new(|| {
    let words = [KEYS, NUMBERS, OTHERS]
        .into_iter()
        .flat_map(|list| list.split(' '));
    // Past the sizes at which values change their layout.
    let sized = [0, 65, 300, 9000].map(|len| vec![b'x'; len]);
    words.map(Vec::from).chain(sized).collect()
});

struct Row {
    name: Words,
    syntax: Words,
}

static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let row = |command: &Command| Row {
        name: command.spec.name.split('|').map(Vec::from).collect(),
        syntax: (command.spec.syntax.split(|c| " []()|".contains(c)))
            .filter(|word| word.starts_with(|c: char| c.is_ascii_uppercase()))
            .map(Vec::from)
            .collect(),
    };
    command_table().every().map(row).collect()
});

/// Takes a step off the front of `input`: its modes, and its request.
pub fn decode(input: &mut &[u8]) -> Option<(u8, Words)> {
    let &[modes, low, high] = input.split_off(..3)?.first_chunk()?;
    let row = &ROWS[usize::from(u16::from_le_bytes([low, high])) % ROWS.len()];
    let mut words = row.name.clone();
    while let Some(&byte) = input.split_off_first().filter(|&&byte| byte != END) {
        let pick = |list: &Words, first: u8| list[usize::from(byte - first) % list.len()].clone();
        words.push(match byte {
            ..LONG => input.split_off(..byte.into())?.into(),
            LONG => {
                let len = *input.split_off_first()?;
                input.split_off(..len.into())?.into()
            }
            SYNTAX..COMMON if row.syntax.is_empty() => pick(&WORDS, SYNTAX),
            SYNTAX..COMMON => pick(&row.syntax, SYNTAX),
            COMMON.. => pick(&WORDS, COMMON),
        });
    }
    Some((modes, words))
}

/// `None` if the command is unknown, or an argument too long.
pub fn encode(words: &Words) -> Option<Vec<u8>> {
    let lowered: Words = words.iter().map(|word| word.to_ascii_lowercase()).collect();
    let rows = ROWS.iter().zip(0u16..);
    let (row, index) = rows
        .filter(|(row, _)| lowered.starts_with(&row.name))
        .max_by_key(|(row, _)| row.name.len())?;
    let mut step = [&[0][..], &index.to_le_bytes()].concat();
    for word in &words[row.name.len()..] {
        let place = |list: &Words, range: std::ops::Range<u8>| {
            let found = list.iter().zip(range).find(|(known, _)| *known == word);
            found.map(|(_, byte)| byte)
        };
        if let Some(byte) = place(&row.syntax, SYNTAX..COMMON).or(place(&WORDS, COMMON..END)) {
            step.push(byte);
        } else {
            let len = u8::try_from(word.len()).ok()?;
            step.extend((len >= LONG).then_some(LONG));
            step.push(len);
            step.extend(word);
        }
    }
    step.push(END);
    Some(step)
}

/// The request with some arguments swapped for odd words. libFuzzer makes only a few changes for
/// each run, so seeds of this kind reach the edges far sooner.
pub fn distort(words: &Words, rng: &mut fastrand::Rng) -> Words {
    let numbers: Vec<_> = NUMBERS.split(' ').collect();
    let mut words = words.clone();
    for word in words.iter_mut().skip(1) {
        if word.last().is_some_and(u8::is_ascii_digit) && rng.u8(..3) == 0 {
            *word = numbers[rng.usize(..numbers.len())].into();
        } else if rng.u8(..16) == 0 {
            word.clone_from(&WORDS[rng.usize(..WORDS.len())]);
        }
    }
    words
}

/// A step for each row of the table, with arguments at random.
pub fn every_row(rng: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let step = |index: u16| {
        let mut step = [&[rng.u8(..)][..], &index.to_le_bytes()].concat();
        step.extend((0..rng.u8(..5)).map(|_| rng.u8(SYNTAX..END)));
        step.push(END);
        step
    };
    (0..ROWS.len() as u16).map(step).collect()
}

#[test]
fn a_request_is_decoded_as_it_was_encoded() {
    let words = crate::testing::wire::words("set a a-value-of-more-than-16-bytes NX PX 1000 odd");
    assert_eq!(decode(&mut &encode(&words).unwrap()[..]), Some((0, words)));
}
