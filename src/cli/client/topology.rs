//! What a node of a cluster says of where the others are.

use super::replies::{Error, Value};
use super::url::Address;

pub struct Redirection {
    pub address: Address,
    /// It holds for the next request only, which must follow `ASKING`.
    pub is_ask: bool,
    /// Any node of the same cluster can tell the way again.
    pub is_in_cluster: bool,
}

/// A node that names no host is at the same one as the node that was asked.
fn address(host: &str, port: u16, asked: &Address) -> Option<Address> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".:-_%".contains(c);
    match (host, asked) {
        ("", Address::Tcp(host, _)) => Some(Address::Tcp(host.clone(), port)),
        ("", Address::Unix(_)) => None,
        _ => host
            .chars()
            .all(is_plain)
            .then(|| Address::Tcp(host.into(), port)),
    }
}

pub fn redirection(error: &Error, asked: &Address) -> Option<Redirection> {
    let Error::Refused(text) = error else {
        return None;
    };
    let (code, place) = match str::from_utf8(text).ok()?.split(' ').collect::<Vec<_>>()[..] {
        [code @ ("MOVED" | "ASK"), _, place] | [code @ "REDIRECT", place] => (code, place),
        _ => return None,
    };
    let (host, port) = place.rsplit_once(':')?;
    Some(Redirection {
        address: address(host, port.parse().ok()?, asked)?,
        is_ask: code == "ASK",
        is_in_cluster: code != "REDIRECT",
    })
}

/// The primaries and the replicas in a reply to `CLUSTER SLOTS`, each once.
pub fn nodes(slots: &Value, asked: &Address) -> Option<[Vec<Address>; 2]> {
    let mut found = [Vec::new(), Vec::new()];
    for range in slots.items()? {
        for (place, node) in range.items()?.get(2..)?.iter().enumerate() {
            let (host, port) = match node.items()? {
                [Value::Text(host), Value::Integer(port), ..] => (str::from_utf8(host).ok()?, port),
                [Value::Null, Value::Integer(port), ..] => ("", port),
                _ => return None,
            };
            let address = match (host, asked) {
                ("", Address::Unix(_)) => asked.clone(),
                _ => address(host, u16::try_from(*port).ok()?, asked)?,
            };
            let list = &mut found[place.min(1)];
            if !list.contains(&address) {
                list.push(address);
            }
        }
    }
    Some(found)
}
