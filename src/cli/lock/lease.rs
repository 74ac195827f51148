//! When to renew a lease, and when to end the command. Moments are readings of `sys::uptime`.

use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Lease {
    /// When the last good request was *sent*. The server's lease cannot have begun earlier.
    pub start: Duration,
    pub ttl: Duration,
}

impl Lease {
    pub fn renew_at(self) -> Duration {
        self.start + self.ttl / 4
    }

    /// Short enough that a connection which has gone silent is replaced before `terminate_at`.
    pub fn time_for_a_renewal(self) -> Duration {
        (self.ttl / 5).min(Duration::from_secs(5))
    }

    pub fn terminate_at(self) -> Duration {
        self.kill_at() - self.grace()
    }

    /// The time between SIGTERM and SIGKILL.
    pub fn grace(self) -> Duration {
        (self.ttl / 5).min(Duration::from_secs(10))
    }

    /// The last tenth is left for a slow kill, and for a server whose clock runs fast.
    pub fn kill_at(self) -> Duration {
        self.end() - self.ttl / 10
    }

    pub fn end(self) -> Duration {
        self.start + self.ttl
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_renewals_can_be_tried_before_the_command_is_ended_within_the_lease() {
        for ttl in [1, 30, 3600, 365 * 24 * 3600].map(Duration::from_secs) {
            let start = Duration::from_secs(7);
            let lease = Lease { start, ttl };
            let moments = [
                lease.renew_at() + 2 * lease.time_for_a_renewal(),
                lease.terminate_at(),
                lease.kill_at(),
                start + ttl,
            ];
            assert!(moments.is_sorted_by(|a, b| a < b), "{moments:?}");
        }
    }
}
