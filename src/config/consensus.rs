//! The settings of a consensus group.

use std::fmt;
use std::path::PathBuf;

use super::kind::{Invalid, Kind, single};

pub const MAX_MEMBERS: usize = 9;

/// A member's client port. Its text is safe in `INFO`, a log line and a metric's label.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "consensus", derive(serde::Serialize, serde::Deserialize))]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// `host:port`, with an IPv6 address in brackets.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (host, port) = str::from_utf8(text).ok()?.rsplit_once(':')?;
        let (host, marks) = match host.strip_prefix('[') {
            Some(rest) => (rest.strip_suffix(']')?, ".:%"),
            None => (host, ".-_"),
        };
        let is_valid = (1..256).contains(&host.len())
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || marks.contains(c));
        Some(Self {
            host: is_valid.then(|| host.to_ascii_lowercase())?,
            port: port.parse().ok().filter(|&port| port > 0)?,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains([':', '%']) {
            true => write!(out, "[{}]:{}", self.host, self.port),
            false => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

#[derive(Clone, Default)]
pub struct ConsensusSettings {
    pub members: Vec<Address>,
    pub own: Option<Address>,
    pub name: Vec<u8>,
    pub timeout: u64,
    pub log_size: usize,
    pub recover: Option<u64>,
    /// Which member this node is, and where its Raft log is. They are set when the server starts.
    pub found_self: Address,
    pub folder: PathBuf,
}

impl ConsensusSettings {
    pub fn is_on(&self) -> bool {
        !self.members.is_empty()
    }
}

fn address(word: &[u8]) -> Result<Address, Invalid> {
    Address::parse(word).ok_or_else(|| {
        Invalid::Because("an address must be host:port, and several are parted by spaces".into())
    })
}

/// Addresses, or `""` for none.
pub(super) struct Members;

impl Kind<Vec<Address>> for Members {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<Vec<Address>, Invalid> {
        let words = words.iter().filter(|word| !word.is_empty());
        let mut members = words
            .map(|word| address(word))
            .collect::<Result<Vec<_>, _>>()?;
        members.sort();
        if members.len() > MAX_MEMBERS {
            return Err(Invalid::Because(format!(
                "a group has at most {MAX_MEMBERS} members"
            )));
        } else if members.windows(2).any(|pair| pair[0] == pair[1]) {
            return Err(Invalid::Because("an address is there twice".into()));
        }
        Ok(members)
    }

    fn show(&self, members: &Vec<Address>) -> Vec<u8> {
        let words: Vec<_> = members.iter().map(Address::to_string).collect();
        words.join(" ").into()
    }
}

/// An address, or `""`.
pub(super) struct Own;

impl Kind<Option<Address>> for Own {
    fn parse(&self, words: &[&[u8]]) -> Result<Option<Address>, Invalid> {
        Some(single(words)?)
            .filter(|word| !word.is_empty())
            .map(address)
            .transpose()
    }

    fn show(&self, own: &Option<Address>) -> Vec<u8> {
        own.as_ref()
            .map(Address::to_string)
            .unwrap_or_default()
            .into()
    }
}

/// A member's id as `INFO` shows it, or `""`.
pub(super) struct Id;

impl Kind<Option<u64>> for Id {
    fn parse(&self, words: &[&[u8]]) -> Result<Option<u64>, Invalid> {
        let parse = |word| {
            let id = str::from_utf8(word)
                .ok()
                .and_then(|it| u64::from_str_radix(it, 16).ok());
            id.ok_or_else(|| Invalid::Because("argument must be the consensus_id of INFO".into()))
        };
        Some(single(words)?)
            .filter(|word| !word.is_empty())
            .map(parse)
            .transpose()
    }

    fn show(&self, id: &Option<u64>) -> Vec<u8> {
        id.map(|id| format!("{id:016x}")).unwrap_or_default().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_back_as_it_is_shown() {
        for text in ["a.example:1", "127.0.0.1:7001", "[::1]:65535"] {
            assert_eq!(Address::parse(text.as_bytes()).unwrap().to_string(), text);
        }
        for text in [
            "", "a", ":1", "a:0", "a:65536", "::1:1", "a,b:1", "a\n:1", "[a:1", "a:1,b:2",
        ] {
            assert_eq!(Address::parse(text.as_bytes()), None, "{text}");
        }
    }
}
