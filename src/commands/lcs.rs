//! The longest common subsequence of two strings.

use super::{Error, Family, Handler, Outcome, Parse, ReplyError, row};
use crate::resp::{Args, Reply};
use crate::store::{Db, Str, View};

pub static FAMILY: Family<Handler> = Family {
    group: "string",
    category: "@string",
    rows: &[row("lcs", -3, "readonly", lcs)
        .keys(1, 1, 1, "RO access")
        .doc(
            "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
            "Finds the longest subsequence that two strings share.",
        )],
};

#[derive(Debug, thiserror::Error)]
enum LcsError {
    #[error("ERR The specified keys must contain string values")]
    NotStrings,
    #[error("ERR If you want both the length and indexes, please just use IDX.")]
    LenWithIdx,
    #[error("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")]
    TooLarge,
}

impl ReplyError for LcsError {}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    in_a: usize,
    in_b: usize,
    len: usize,
}

/// `LCS key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]`
fn lcs(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let keys = [args.bytes()?, args.bytes()?];
    keys.iter().for_each(|key| _ = db.read(key));
    let string = |key| {
        db.peek(key)
            .map_or(Ok(Str::default()), View::string)
            .map_err(|_| LcsError::NotStrings)
    };
    let (a, b) = (string(keys[0])?, string(keys[1])?);

    let (mut wants_len, mut wants_runs, mut with_len, mut min_len) = (false, false, false, 0);
    while let Some(option) = args.keyword() {
        match &*option {
            b"LEN" => wants_len = true,
            b"IDX" => wants_runs = true,
            b"WITHMATCHLEN" => with_len = true,
            b"MINMATCHLEN" => min_len = args.integer()?.max(0) as usize,
            _ => return Err(Error::Syntax.into()),
        }
    }
    if wants_len && wants_runs {
        return Err(LcsError::LenWithIdx.into());
    }
    if (a.len() + 1).saturating_mul(b.len() + 1) > db.max_string_len() / size_of::<u32>() {
        return Err(LcsError::TooLarge.into());
    }

    let mut runs = common_runs(&a, &b);
    let total = runs.iter().map(|run| run.len).sum();
    if wants_runs {
        runs.retain(|run| run.len >= min_len);
        reply.map(2);
        reply.field("matches").array(runs.len());
        runs.iter().for_each(|run| reply_run(reply, run, with_len));
        reply.field("len").count(total);
    } else if wants_len {
        reply.count(total);
    } else {
        reply.bulk(
            runs.iter()
                .rev()
                .flat_map(|run| &a[run.in_a..][..run.len])
                .copied()
                .collect::<Vec<_>>(),
        );
    }
    Ok(())
}

fn reply_run(reply: &mut Reply, run: &Run, with_len: bool) {
    reply.array(2 + usize::from(with_len));
    for start in [run.in_a, run.in_b] {
        reply.array(2);
        reply.count(start);
        reply.count(start + run.len - 1);
    }
    if with_len {
        reply.count(run.len);
    }
}

/// For each `i` up to the length of `a`, a row of `width` words. Its bit `j` is clear if `b[j]`
/// lengthens the longest subsequence of `a[..i]` and `b[..j]`. One addition makes 64 bits of a row
/// from the row before, by the method of Crochemore and others.
fn steps(a: &[u8], b: &[u8], width: usize) -> Vec<u64> {
    // For each byte that `a` has, a row of where `b` has it. Other bytes share the first row.
    let (mut starts, mut size) = ([0; 256], width);
    for &byte in a {
        if starts[usize::from(byte)] == 0 {
            (starts[usize::from(byte)], size) = (size, size + width);
        }
    }
    let mut places = vec![0_u64; size];
    for (j, &byte) in b.iter().enumerate() {
        places[starts[usize::from(byte)] + j / 64] |= 1 << (j % 64);
    }
    let mut rows = vec![u64::MAX; (a.len() + 1) * width];
    for (i, &byte) in a.iter().enumerate() {
        let ((above, row), mut carry) = (rows[i * width..].split_at_mut(width), false);
        let matches = &places[starts[usize::from(byte)]..];
        for ((word, &above), &matches) in row.iter_mut().zip(&*above).zip(matches) {
            (*word, carry) = above.carrying_add(above & matches, carry);
            *word |= above & !matches;
        }
    }
    rows
}

/// The runs of one longest subsequence, from the last to the first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let width = b.len().div_ceil(64);
    let steps = steps(a, b, width);
    let (mut i, mut j, mut runs) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        let len = a[..i]
            .iter()
            .rev()
            .zip(b[..j].iter().rev())
            .take_while(|(x, y)| x == y)
            .count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run {
                in_a: i,
                in_b: j,
                len,
            });
        } else if steps[i * width + (j - 1) / 64] >> ((j - 1) % 64) & 1 == 0 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bits_are_the_steps_of_the_table_of_lengths() {
        let mut rng = fastrand::Rng::with_seed(1);
        for letters in (1..40).chain([255]) {
            let [a, b]: [Vec<_>; 2] =
                [(); 2].map(|()| (0..rng.usize(..200)).map(|_| rng.u8(..letters)).collect());
            let (width, mut lengths) = (b.len().div_ceil(64), vec![0; b.len() + 1]);
            let steps = steps(&a, &b, width);
            for (byte, i) in a.iter().zip(1..) {
                let above = lengths.clone();
                for (j, other) in b.iter().enumerate() {
                    let diagonal = above[j] + u64::from(byte == other);
                    lengths[j + 1] = diagonal.max(above[j + 1]).max(lengths[j]);
                    let step = !steps[i * width + j / 64] >> (j % 64) & 1;
                    assert_eq!(step, lengths[j + 1] - lengths[j]);
                }
            }
        }
    }
}
