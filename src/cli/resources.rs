//! The process's share of the machine: its processors, and its turn to be killed for memory.

use crate::config::Config;
use crate::config::process::OomAdjustment;
use crate::net::ConfigHook;
use crate::sys::{affinity, process};

/// Applies the settings, and returns what follows their changes. As in Redis, the server
/// runs even if the system refuses.
pub fn claim(config: &Config) -> ConfigHook {
    let (own, background) = (
        &config.service.server_cpus.numbers,
        &config.service.background_cpus.numbers,
    );
    if !(own.is_empty() && background.is_empty())
        && let Err(error) = affinity::pin(own, background)
    {
        tracing::warn!("Cannot follow server-cpulist or bio-cpulist: {error}");
    }
    let inherited = process::oom_score().unwrap_or(0);
    let mut current = inherited;
    let mut adjust = move |config: &Config| {
        let value = config.service.oom_scores[usize::from(config.replicaof.is_some())];
        let wanted = match config.service.oom_adjustment {
            OomAdjustment::No => inherited,
            OomAdjustment::Relative => inherited + value,
            OomAdjustment::Absolute => value,
        };
        if std::mem::replace(&mut current, wanted) != wanted
            && let Err(error) = process::set_oom_score(wanted)
        {
            tracing::warn!("Cannot follow oom-score-adj: {error}");
        }
    };
    adjust(config);
    Box::new(adjust)
}
