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

/// The runs of one longest subsequence, from the last to the first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    // `best[i * width + j]` is the length of the longest subsequence of `a[..i]` and `b[..j]`.
    let width = b.len() + 1;
    let mut best = vec![0u32; (a.len() + 1) * width];
    for (i, byte) in a.iter().enumerate() {
        let (above, row) = best[i * width..].split_at_mut(width);
        for (j, other) in b.iter().enumerate() {
            row[j + 1] = if byte == other {
                above[j] + 1
            } else {
                above[j + 1].max(row[j])
            };
        }
    }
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
        } else if best[(i - 1) * width + j] > best[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
