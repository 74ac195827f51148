//! RESP requests: what is parsed does not depend on how the input is split, and can be sent again.
//!
//! The first byte chooses the limits, the next four are the sizes of the pieces in turn, and the
//! rest is the client's input.

use super::{Words, seeds};
use crate::resp::{Batch, Limits, Parser, ProtocolError, parse_ahead};
use crate::testing::wire;

const LIMITS: Limits = Limits {
    max_bulk_len: 512 << 20,
    authenticated: true,
};

pub fn run(input: &[u8]) {
    let Some((&[mode, ref sizes @ ..], input)) = input.split_first_chunk::<5>() else {
        return;
    };
    let limits = Limits {
        max_bulk_len: if mode & 1 == 0 { 512 << 20 } else { 20 },
        authenticated: mode & 2 == 0,
    };
    let batch_len = 1 + usize::from(mode >> 3);
    let whole = parse(input, [input.len()], limits, 32);
    let sizes = sizes.iter().map(|&size| 1 + usize::from(size)).cycle();
    assert_eq!(parse(input, sizes, limits, batch_len), whole);
    assert_eq!(parse(input, std::iter::repeat(1), limits, 1), whole);

    check_parse_ahead(input);

    let encoded: Vec<u8> = whole.0.iter().flat_map(|args| wire::encode(args)).collect();
    let again = parse(&encoded, [encoded.len()], LIMITS, batch_len);
    assert_eq!(again, (whole.0, None));
}

/// An I/O thread finds the requests that the loop would have.
fn check_parse_ahead(input: &[u8]) {
    let mut batch = Batch::default();
    let is_rest_sound = parse_ahead(input, &mut batch).is_some();
    let words = |index| batch.args(index, input).map(<[u8]>::to_vec).collect();
    let ahead: Vec<Words> = (0..batch.len()).map(words).collect();
    let (requests, error) = parse(input, [input.len()], LIMITS, 32);
    assert_eq!(ahead, requests);
    assert!(!is_rest_sound || error.is_none(), "{error:?}");
}

fn parse(
    mut input: &[u8],
    sizes: impl IntoIterator<Item = usize>,
    limits: Limits,
    batch_len: usize,
) -> (Vec<Words>, Option<ProtocolError>) {
    let (mut parser, mut batch) = (Parser::default(), Batch::default());
    let (mut pending, mut requests) = (Vec::new(), Vec::new());
    for size in sizes {
        if input.is_empty() {
            break;
        }
        pending.extend(input.split_off(..size.min(input.len())).unwrap());
        loop {
            if let Err(error) = parser.parse(&pending, limits, batch_len, &mut batch) {
                return (requests, Some(error));
            }
            let Some(last) = batch.len().checked_sub(1) else {
                break;
            };
            let words = |index| batch.args(index, &pending).map(<[u8]>::to_vec).collect();
            requests.extend((0..=last).map(words));
            pending.drain(..batch.end(last));
        }
    }
    (requests, None)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let inline = |words: &Words| {
        let quoted = |word: &Vec<u8>| format!("\"{}\" ", word.escape_ascii());
        (words.iter().map(quoted).collect::<String>() + "\r\n").into_bytes()
    };
    let cases = seeds::transcripts();
    let pairs = cases.iter().filter_map(|case| case.first_chunk());
    pairs
        .map(|[first, second]| {
            [vec![16, 0, 2, 6, 30], wire::encode(first), inline(second)].concat()
        })
        .collect()
}
