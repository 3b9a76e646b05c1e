//! Feeds parsers with mutations of valid samples. Each test with `fuzz` in its path does so.
//!
//! One seed decides every input. `LONGHAUL_TEST_SEED=N` gives another, and `LONGHAUL_FUZZ_SECONDS=N` has each test go on
//! for that long instead of for its usual rounds.

mod binary;
pub mod golden;
mod panics;
mod protobuf;
mod text;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

pub use panics::assert_no_background_panic;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const MAX_MUTATIONS: u32 = 4;
/// With fewer, the samples or the mutations no longer reach the code that they are meant for.
const MIN_ACCEPTED_PERCENT: u64 = 5;
const MAX_SHOWN_BYTES: usize = 4096;

/// What the samples are made of, so that most mutations keep their outer form.
#[derive(Clone, Copy)]
pub enum Shape {
    Binary,
    Protobuf,
    /// Big-endian words of four bytes.
    Xdr,
    /// The mutations are UTF-8 too.
    Text,
}

pub struct Fuzzer {
    shape: Shape,
    samples: Vec<Vec<u8>>,
    seed: u64,
    dice: StdRng,
}

impl Fuzzer {
    pub fn new(shape: Shape, samples: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        panics::watch();
        let seed = setting("LONGHAUL_TEST_SEED").unwrap_or(0);
        let samples = samples.into_iter().map(|sample| sample.as_ref().to_vec()).collect();
        Self { shape, samples, seed, dice: StdRng::seed_from_u64(seed) }
    }

    /// `check` panics if something is wrong, and returns whether the input got past the outer layer. The first inputs are
    /// the samples themselves, which must.
    pub fn run(mut self, rounds: u64, mut check: impl FnMut(&[u8]) -> bool) {
        let seed = self.seed;
        let mut attempt = |input: &[u8]| {
            let watched = || (check(input), assert_no_background_panic()).0;
            catch_unwind(AssertUnwindSafe(watched))
                .unwrap_or_else(|_| panic!("with LONGHAUL_TEST_SEED={seed}, that came of {}", shown(input)))
        };
        for sample in &self.samples {
            assert!(attempt(sample), "a sample is refused: {}", shown(sample));
        }
        let end = setting("LONGHAUL_FUZZ_SECONDS").map(|it| Instant::now() + Duration::from_secs(it));
        let (mut inputs, mut accepted) = (0, 0);
        while inputs < rounds || end.is_some_and(|end| Instant::now() < end) {
            accepted += u64::from(attempt(&self.mutation()));
            inputs += 1;
        }
        println!("fuzzed: {inputs} inputs, {accepted} accepted");
        assert!(accepted * 100 >= inputs * MIN_ACCEPTED_PERCENT, "{accepted} of {inputs} are accepted");
    }

    pub fn run_on_text(self, rounds: u64, mut check: impl FnMut(&str) -> bool) {
        self.run(rounds, |input| check(&String::from_utf8_lossy(input)));
    }

    fn mutation(&mut self) -> Vec<u8> {
        let (dice, samples) = (&mut self.dice, &self.samples);
        let mut bytes = pick(dice, samples).clone();
        let count = if dice.random() { 1 } else { dice.random_range(1..=MAX_MUTATIONS) };
        for _ in 0..count {
            let other = pick(dice, samples);
            match self.shape {
                Shape::Text => bytes = text::mutate(dice, &bytes, other),
                Shape::Protobuf if dice.random_ratio(7, 8) => protobuf::mutate(dice, &mut bytes, other, 0),
                Shape::Xdr if dice.random_ratio(2, 3) => binary::mutate_word(dice, &mut bytes),
                _ => binary::mutate(dice, &mut bytes, other),
            }
        }
        bytes
    }
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

fn shown(input: &[u8]) -> String {
    format!("{} bytes, b\"{}\"", input.len(), input[..input.len().min(MAX_SHOWN_BYTES)].escape_ascii())
}

fn pick<'a, T>(dice: &mut StdRng, items: &'a [T]) -> &'a T {
    items.choose(dice).expect("there is something to choose from")
}

/// At or beside a power of two, where bounds and overflows lie.
fn extreme(dice: &mut StdRng) -> u64 {
    let power = match dice.random() {
        true => *pick(dice, &[0, 31, 32, 48, 61, 62, 63, 64, 64]),
        false => dice.random_range(0..=64),
    };
    1u64.checked_shl(power).unwrap_or(0).wrapping_add_signed(dice.random_range(-2..=1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_decides_the_inputs_and_a_nested_number_reaches_its_limit() {
        let inputs = || {
            let mut fuzzer = Fuzzer::new(Shape::Protobuf, [b"\x0a\x02\x08\x01"]);
            Vec::from_iter((0..2000).map(|_| fuzzer.mutation()))
        };
        let largest = [&b"\x0a\x0b\x08"[..], &[0xff; 9], &[1]].concat();
        assert!(inputs() == inputs() && inputs().contains(&largest));
    }

    #[test]
    fn a_panic_or_a_parser_that_takes_nothing_but_its_sample_fails_the_run() {
        let fails = |check: fn(&[u8]) -> bool| {
            catch_unwind(|| Fuzzer::new(Shape::Binary, [b"sample"]).run(500, check)).is_err()
        };
        assert!(!fails(|_| true) && fails(|input| input[5] > 0) && fails(|input| input.len() > 500));
    }
}
