//! The settings for the process: its supervisor, its signals, and its share of the machine.

use std::collections::BTreeSet;

use super::kind::{Integer, Invalid, Kind, List, single};

/// The size of the system's set of processors.
const MAX_CPUS: usize = 1024;

/// Whom to report to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Supervision {
    #[default]
    No,
    /// If it listens.
    Auto,
    Systemd,
    Upstart,
}

#[derive(Clone, Default, PartialEq)]
pub struct ServiceSettings {
    pub supervised: Supervision,
    /// Whether systemd is told of the server's state. It is settled at the start.
    pub is_supervised: bool,
    pub on_sigint: StopOptions,
    pub on_sigterm: StopOptions,
    pub oom_adjustment: OomAdjustment,
    /// For a primary, a replica, and the child processes that keylatch never has.
    pub oom_scores: [i32; 3],
    pub server_cpus: Cpus,
    pub background_cpus: Cpus,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OomAdjustment {
    #[default]
    No,
    /// To the score that the process started with.
    Relative,
    Absolute,
}

pub struct OomScores;

impl Kind<[i32; 3]> for OomScores {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<[i32; 3], Invalid> {
        let score = |word| {
            Integer(-2000, 2000)
                .parse(&[word])
                .map_err(|_| Invalid::OomScore)
        };
        match *words {
            [primary, replica, child] => Ok([score(primary)?, score(replica)?, score(child)?]),
            _ => Err(Invalid::Count),
        }
    }

    fn show(&self, [primary, replica, child]: &[i32; 3]) -> Vec<u8> {
        format!("{primary} {replica} {child}").into()
    }
}

bitflags::bitflags! {
    /// The options of `SHUTDOWN` that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct StopOptions: u8 {
        const SAVE = 1 << 0;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
        /// As in Valkey, these two do nothing outside cluster mode.
        const SAFE = 1 << 4;
        const FAILOVER = 1 << 5;
    }
}

pub struct StopWords;

impl Kind<StopOptions> for StopWords {
    const IS_LIST: bool = true;

    fn parse(&self, words: &[&[u8]]) -> Result<StopOptions, Invalid> {
        let option = |word: &Vec<u8>| match &*String::from_utf8_lossy(word).to_ascii_uppercase() {
            "DEFAULT" => Ok(StopOptions::empty()),
            name => StopOptions::from_name(name).ok_or_else(|| {
                Invalid::NotOneOf(vec!["default", "save", "nosave", "now", "force"])
            }),
        };
        let options: StopOptions = List
            .parse(words)?
            .iter()
            .map(option)
            .collect::<Result<_, _>>()?;
        if options.contains(StopOptions::SAVE | StopOptions::NOSAVE) {
            return Err(Invalid::SaveAndNoSave);
        }
        Ok(options)
    }

    fn show(&self, options: &StopOptions) -> Vec<u8> {
        let names: Vec<_> = options.iter_names().map(|(name, _)| name).collect();
        match names[..] {
            [] => "default".into(),
            _ => names.join(" ").to_ascii_lowercase().into(),
        }
    }
}

/// Processors, as they were written and by number.
#[derive(Clone, Default, PartialEq)]
pub struct Cpus {
    text: Vec<u8>,
    pub numbers: BTreeSet<usize>,
}

/// Numbers and ranges, which may have a step: `1,4-7,8-15:2`.
pub struct CpuList;

impl Kind<Cpus> for CpuList {
    fn parse(&self, words: &[&[u8]]) -> Result<Cpus, Invalid> {
        let text = single(words)?;
        let number = |text: &str| text.trim().parse().ok().filter(|&it: &usize| it < MAX_CPUS);
        let range = |item: &str| {
            let (range, step) = item.split_once(':').unwrap_or((item, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last, step) = (number(first)?, number(last)?, number(step)?);
            (first <= last && step > 0).then(|| (first..=last).step_by(step))
        };
        let mut numbers = BTreeSet::new();
        for item in String::from_utf8_lossy(text).split_terminator(',') {
            numbers.extend(range(item).ok_or(Invalid::NotCpus)?);
        }
        Ok(Cpus {
            text: text.into(),
            numbers,
        })
    }

    fn show(&self, cpus: &Cpus) -> Vec<u8> {
        cpus.text.clone()
    }
}
