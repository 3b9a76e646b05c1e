//! The controller under real quinn endpoints on simulated links.
//!
//! `SEEDS=20 cargo test -p longhaul-transport congestion -- --nocapture` tries more seeds and prints
//! every figure.

mod bulk;
mod changes;
mod links;
mod sharing;

use std::ops::RangeBounds;

/// The share of what is sent that a full queue or a policer may drop.
const MAX_OVERFLOW: f64 = 0.08;

/// Collects figures that are out of range, so that one run shows them all.
struct Checks {
    seed: u64,
    failures: Vec<String>,
}

impl Checks {
    fn within(
        &mut self,
        what: impl std::fmt::Display,
        figure: f64,
        range: impl RangeBounds<f64> + std::fmt::Debug,
    ) {
        let line = format!("{what}: {figure:.3}, wanted {range:?}, seed {}", self.seed);
        println!("{line}");
        if !range.contains(&figure) {
            self.failures.push(line);
        }
    }
}

/// Runs `scenario` with the seeds `FIRST_SEED..` (default 0), `SEEDS` of them (default 1).
fn for_each_seed(scenario: impl Fn(u64, &mut Checks)) {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let (first, count): (u64, u64) = (number("FIRST_SEED", 0), number("SEEDS", 1));
    let mut checks = Checks { seed: first, failures: Vec::new() };
    for seed in first..first + count {
        checks.seed = seed;
        scenario(seed, &mut checks);
    }
    assert!(checks.failures.is_empty(), "out of range:\n{}", checks.failures.join("\n"));
}
