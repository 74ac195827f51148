//! `keylatch locks`: the held locks, as a table or as JSON.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::time::Duration;

use super::client::{Client, Error, Json, Printable, Value};
use super::failure::{Failure, say};

/// Each field of `LOCK.LIST`, and its heading.
const COLUMNS: [(&str, &str); 6] = [
    ("key", "KEY"),
    ("owner", "OWNER"),
    ("token", "TOKEN"),
    ("held-ms", "HELD"),
    ("ttl-ms", "TTL"),
    ("waiters", "WAITERS"),
];
/// A longer cell is printed whole, but does not widen the other rows.
const MAX_WIDTH: usize = 60;

pub struct Query<'a> {
    pub pattern: &'a [u8],
    pub count: u32,
    pub as_json: bool,
    pub timeout: Duration,
}

pub fn run(mut client: Client, query: &Query) -> Result<(), Failure> {
    let locks =
        list(&mut client, query).map_err(|error| Failure::Unavailable(client.explain(&error)))?;
    let (shown, cut) = locks.split_at(locks.len().min(query.count as usize));
    let mut out = BufWriter::new(io::stdout().lock());
    let write = if query.as_json { json } else { table };
    match write(&mut out, shown).and_then(|()| out.flush()) {
        // The reader, such as `head`, has seen enough.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
        result => result.map_err(|error| Failure::System("cannot write the list", error))?,
    }
    if !cut.is_empty() {
        say(format_args!(
            "the list is cut at the {} held longest; give a pattern, or a higher --count",
            shown.len()
        ));
    }
    Ok(())
}

/// The server's locks; or in a cluster, those of every primary.
fn list(client: &mut Client, query: &Query) -> Result<Vec<Value>, Error> {
    // One more than is shown tells whether the list is cut.
    let count = (u64::from(query.count) + 1).to_string();
    let request = [b"LOCK.LIST", query.pattern, b"COUNT", count.as_bytes()];
    let ask = |client: &mut Client| match client.call(&request, query.timeout)? {
        Value::List(locks) => Ok(locks),
        _ => Err(Error::Unexpected),
    };
    let (primaries, mut locks) = (client.explore(query.timeout)?, Vec::new());
    if primaries.is_empty() {
        return ask(client);
    }
    for address in primaries {
        client.switch_to(address);
        locks.append(&mut ask(client)?);
    }
    locks.sort_by_key(|lock| match lock.field("held-ms") {
        Value::Integer(millis) => millis.saturating_neg(),
        _ => 0,
    });
    Ok(locks)
}

fn json(out: &mut dyn Write, locks: &[Value]) -> io::Result<()> {
    write!(out, "[")?;
    for (index, lock) in locks.iter().enumerate() {
        let fields = COLUMNS.map(|(name, _)| match lock.field(name) {
            Value::Text(text) => format!("\"{name}\": {}", Json(text)),
            Value::Integer(number) => format!("\"{name}\": {number}"),
            _ => format!("\"{name}\": null"),
        });
        let comma = if index + 1 < locks.len() { "," } else { "\n" };
        write!(out, "\n  {{{}}}{comma}", fields.join(", "))?;
    }
    writeln!(out, "]")
}

fn table(out: &mut dyn Write, locks: &[Value]) -> io::Result<()> {
    let cells = |lock: &Value| {
        COLUMNS.map(|(name, _)| match lock.field(name) {
            Value::Text(text) => Printable(text).to_string(),
            Value::Integer(millis @ 0..) if name.ends_with("-ms") => span(*millis),
            Value::Integer(number @ 0..) => number.to_string(),
            _ => "-".into(),
        })
    };
    let mut rows = vec![COLUMNS.map(|(_, heading)| heading.to_owned())];
    rows.extend(locks.iter().map(cells));
    let widths: [usize; COLUMNS.len()] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|&it| it <= MAX_WIDTH).max().unwrap_or(0)
    });
    for [cells @ .., last] in &rows {
        for (cell, width) in cells.iter().zip(widths) {
            write!(out, "{cell:width$}  ")?;
        }
        writeln!(out, "{last}")?;
    }
    Ok(())
}

fn span(millis: i64) -> String {
    match millis / 1000 {
        seconds @ ..60 => format!("{seconds}.{}s", millis % 1000 / 100),
        seconds @ ..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{:02}m", seconds / 3600, seconds % 3600 / 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_is_given_in_its_two_largest_units() {
        assert_eq!(
            [0, 59_999, 61_000, 90_060_000].map(span),
            ["0.0s", "59.9s", "1m01s", "25h01m"]
        );
    }
}
