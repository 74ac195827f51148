//! All of a server's data as text, which is the same for the same data in any server.

use std::collections::BTreeMap;

use super::wire::Frame;

pub type Contents = BTreeMap<String, String>;

pub fn items(frame: Frame) -> Vec<Frame> {
    match frame {
        Frame::Aggregate(_, items) => items,
        other => panic!("{other} is not an array"),
    }
}

pub fn bytes(frame: &Frame) -> &[u8] {
    let Frame::Scalar(_, bytes) = frame else {
        panic!("{frame} is not a scalar")
    };
    bytes
}

/// `call` runs a command in RESP2. It is left in database 0.
pub fn contents(mut call: impl FnMut(&[&[u8]]) -> Frame) -> Contents {
    let mut contents = Contents::new();
    for db in ["3", "2", "1", "0"] {
        call(&[b"SELECT", db.as_bytes()]);
        for key in items(call(&[b"KEYS", b"*"])) {
            let description = describe(bytes(&key), &mut call);
            contents.insert(
                format!("{db} {key}"),
                format!(
                    "{description} until {}",
                    call(&[b"PEXPIRETIME", bytes(&key)])
                ),
            );
        }
    }
    for library in items(call(&[b"FUNCTION", b"LIST", b"WITHCODE"]))
        .into_iter()
        .map(items)
    {
        contents.insert(format!("library {}", library[1]), library[7].to_string());
    }
    contents
}

fn describe(key: &[u8], call: &mut impl FnMut(&[&[u8]]) -> Frame) -> String {
    let sorted = |mut frame: Frame, group| {
        frame.sort(group);
        frame
    };
    match call(&[b"TYPE", key]).text().as_str() {
        "array" => format!(
            "array {} next {}",
            call(&[b"ARSCAN", key, b"0", b"18446744073709551614"]),
            call(&[b"ARNEXT", key])
        ),
        "list" => format!("list {}", call(&[b"LRANGE", key, b"0", b"-1"])),
        "set" => format!("set {}", sorted(call(&[b"SMEMBERS", key]), 1)),
        // Versions of Redis spell a score differently, and differ on the sign of 0.
        "zset" => {
            let members = items(call(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]));
            members
                .chunks(2)
                .map(|pair| {
                    format!(
                        "{} at {}, ",
                        pair[0],
                        pair[1].text().parse::<f64>().unwrap() + 0.0
                    )
                })
                .collect()
        }
        "hash" => {
            let fields = items(sorted(call(&[b"HGETALL", key]), 2));
            let count = (fields.len() / 2).to_string();
            let mut request = vec![b"HPEXPIRETIME", key, b"FIELDS", count.as_bytes()];
            request.extend(fields.iter().step_by(2).map(bytes));
            // Redis before 7.4 has no such command, and no deadlines on fields.
            let deadlines = match call(&request) {
                Frame::Aggregate(_, deadlines) => deadlines,
                _ => Vec::new(),
            };
            let describe_field = |(index, pair): (usize, &[Frame])| {
                let deadline = deadlines.get(index).map_or("-1".into(), Frame::text);
                format!("{}: {} until {deadline}, ", pair[0], pair[1])
            };
            fields.chunks(2).enumerate().map(describe_field).collect()
        }
        "stream" => describe_stream(key, call),
        _ => call(&[b"GET", key]).to_string(),
    }
}

/// Leaves out what depends on the time, and on how entries are stored.
fn describe_stream(key: &[u8], call: &mut impl FnMut(&[&[u8]]) -> Frame) -> String {
    let pick = |fields: &[Frame], names: &str| -> String {
        fields
            .chunks(2)
            .filter(|pair| names.split(' ').any(|name| name == pair[0].text()))
            .map(|pair| format!(" {}", pair[1]))
            .collect()
    };
    let mut text = call(&[b"XRANGE", key, b"-", b"+"]).to_string();
    let info = items(call(&[b"XINFO", b"STREAM", key]));
    text += &pick(
        &info,
        "last-generated-id max-deleted-entry-id entries-added",
    );
    // Redis before 8.6 has none of these, which is as good as their defaults.
    let ledger = pick(&info, "idmp-duration idmp-maxsize iids-tracked iids-added");
    text += ledger.trim_start_matches(" :100 :100 :0 :0");
    for group in items(call(&[b"XINFO", b"GROUPS", key]))
        .into_iter()
        .map(items)
    {
        text += &pick(&group, "name consumers last-delivered-id entries-read");
        for pending in items(call(&[
            b"XPENDING",
            key,
            bytes(&group[1]),
            b"-",
            b"+",
            b"100000",
        ]))
        .into_iter()
        .map(items)
        {
            text += &format!(" ({} {} {})", pending[0], pending[1], pending[3]);
        }
    }
    text
}

/// Panics with the first difference.
pub fn assert_same(expected: &Contents, actual: &Contents, context: &str) {
    for key in expected.keys().chain(actual.keys()) {
        let [expected, actual] =
            [expected, actual].map(|contents| contents.get(key).map_or("(missing)", |text| text));
        let same = expected
            .bytes()
            .zip(actual.bytes())
            .take_while(|(a, b)| a == b)
            .count();
        let from = same.saturating_sub(200);
        assert!(
            expected == actual,
            "{context}: {key}\nexpected: {:.400}\n  actual: {:.400}",
            &expected[from..],
            &actual[from..]
        );
    }
}
