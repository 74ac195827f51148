//! Seeded simulations. A failure prints its seed, and `SEED=n` runs only that one.

mod cable;
mod extensions;
mod fleet;
mod group;
mod locks;
pub mod pair;
mod quorum;
mod whole;

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `count` seeds, or as many as `SEEDS` says.
fn for_each_seed(count: u64, mut run: impl FnMut(u64)) {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let seeds = setting("SEED").map_or(0..setting("SEEDS").unwrap_or(count), |seed| seed..seed + 1);
    for seed in seeds {
        fastrand::seed(seed);
        let result = catch_unwind(AssertUnwindSafe(|| run(seed)));
        assert!(result.is_ok(), "it failed with SEED={seed}");
    }
}
