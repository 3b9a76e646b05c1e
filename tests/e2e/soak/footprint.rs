//! The memory and descriptors of an agent over a run.

use std::fs;

use crate::harness::{KIB, MIB, SHARE};

/// The run is cut into this many parts. The first is left to warming up.
const PARTS: usize = 4;
const MAX_MEMORY_GROWTH_BYTES: u64 = 24 * MIB;
const MAX_DESCRIPTOR_GROWTH: u64 = 12;
const MAX_MEMORY_BYTES: u64 = 256 * MIB;
const MAX_DESCRIPTORS: u64 = 128;

pub(super) struct Footprint {
    site: &'static str,
    pid: u32,
    resident_bytes: Vec<u64>,
    descriptors: Vec<u64>,
}

fn resident_bytes(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).expect("the agent is running");
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * KIB
}

fn descriptors(pid: u32) -> u64 {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64
}

fn has_index_open(pid: u32) -> bool {
    let targets = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().map(|it| it.path().read_link());
    targets.flatten().any(|target| target.ends_with(format!("state/{SHARE}.db")))
}

/// Of each part.
fn medians(samples: &[u64]) -> Vec<u64> {
    let median = |part: &[u64]| *part.to_vec().select_nth_unstable(part.len() / 2).1;
    samples.rchunks_exact(samples.len() / PARTS).take(PARTS).map(median).rev().collect()
}

impl Footprint {
    pub(super) fn new(site: &'static str, pid: u32) -> Self {
        Self { site, pid, resident_bytes: Vec::new(), descriptors: Vec::new() }
    }

    /// A share that a full disk has closed holds less, and its recovery would look like growth.
    pub(super) fn sample(&mut self) {
        if has_index_open(self.pid) {
            self.resident_bytes.push(resident_bytes(self.pid));
            self.descriptors.push(descriptors(self.pid));
        }
    }

    pub(super) fn assert_flat(&self) {
        let (site, memory, descriptors) =
            (self.site, medians(&self.resident_bytes), medians(&self.descriptors));
        let mebibytes = Vec::from_iter(memory.iter().map(|bytes| bytes / MIB));
        println!(
            "{site}, which was never killed, by quarters: {mebibytes:?} MiB, {descriptors:?} descriptors"
        );
        assert!(memory[PARTS - 1] <= memory[1] + MAX_MEMORY_GROWTH_BYTES, "its memory grows");
        assert!(descriptors[PARTS - 1] <= descriptors[1] + MAX_DESCRIPTOR_GROWTH, "its descriptors grow");
    }
}

/// For an agent of any age.
pub(super) fn assert_modest(site: &str, pid: u32) {
    let (bytes, descriptors) = (resident_bytes(pid), descriptors(pid));
    println!("{site} ends with {} MiB and {descriptors} descriptors", bytes / MIB);
    assert!(bytes <= MAX_MEMORY_BYTES && descriptors <= MAX_DESCRIPTORS);
}
