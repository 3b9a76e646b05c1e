//! Records what a power cut would leave on some disks, at each step that some agents take.

use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::disk::{Disk, Image, Unsynced};
use super::stepper::Stepper;
use crate::harness::{eventually, seed};

const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// What becomes of unsynced changes in the agents' homes, and in the mirror or published folder.
#[derive(Clone, Copy, Debug)]
pub(super) struct Luck {
    homes: Unsynced,
    folder: Unsynced,
}

impl Luck {
    const ALL: [Self; 4] = [
        Self { homes: Unsynced::Lost, folder: Unsynced::Lost },
        Self { homes: Unsynced::NamesKept, folder: Unsynced::NamesKept },
        // The records are as far ahead of the files as they can be, and then as far behind.
        Self { homes: Unsynced::Kept, folder: Unsynced::Lost },
        Self { homes: Unsynced::Lost, folder: Unsynced::Kept },
    ];

    /// Together, since restarted agents mostly wait.
    pub(super) fn try_each(test: fn(Self)) {
        thread::scope(|scope| {
            for luck in Self::ALL {
                thread::Builder::new()
                    .name(format!("{luck:?}"))
                    .spawn_scoped(scope, move || test(luck))
                    .unwrap();
            }
        });
    }

    /// Whether a write alone changes what a cut leaves.
    pub(super) fn keeps_writes(self) -> bool {
        [self.homes, self.folder].contains(&Unsynced::Kept)
    }
}

pub(super) struct Disks {
    pub(super) homes: Vec<Disk>,
    pub(super) folder: Disk,
}

pub(super) struct Cut {
    /// How many of the test's actions had been acknowledged.
    pub(super) acknowledged: usize,
    luck: Luck,
    after: String,
    images: Vec<Image>,
}

#[derive(Default)]
struct Tape {
    cuts: Vec<Cut>,
    steps: usize,
    acknowledged: usize,
    /// By each disk, at the last cut.
    written: Vec<u64>,
}

pub(super) struct Recorder<'a> {
    disks: &'a Disks,
    luck: Luck,
    tape: Mutex<Tape>,
}

impl Disks {
    fn all(&self) -> impl Iterator<Item = &Disk> {
        self.homes.iter().chain([&self.folder])
    }

    /// What is on the disks beforehand is durable. Afterwards the agents are fit only to be killed.
    pub(super) fn record(
        &self,
        luck: Luck,
        steppers: Vec<Stepper>,
        work: impl FnOnce(&Recorder<'_>) + Send,
    ) -> Vec<Cut> {
        self.all().for_each(|disk| disk.write_out(Unsynced::Kept));
        let recorder = Recorder { disks: self, luck, tape: Mutex::default() };
        thread::scope(|scope| {
            let working = scope.spawn(|| work(&recorder));
            while !working.is_finished() {
                match steppers.iter().find(|stepper| stepper.is_stopped()) {
                    Some(stepper) => {
                        if let Some(call) = stepper.step() {
                            recorder.note(call, |tape| tape.steps += 1);
                        }
                        stepper.resume();
                    }
                    None => thread::sleep(POLL_INTERVAL),
                }
            }
        });
        let Tape { cuts, steps, .. } = recorder.tape.into_inner().unwrap();
        println!("{luck:?}: {steps} steps leave {} different cuts", cuts.len());
        cuts
    }

    /// Calls `check` with each chosen cut mounted. Nothing may be running on the disks.
    pub(super) fn replay(&mut self, cuts: &[Cut], usual_count: usize, mut check: impl FnMut(&Cut)) {
        let count = match std::env::var("LONGHAUL_POWER_CUTS").as_deref() {
            Ok("all") => cuts.len(),
            Ok(count) => count.parse().expect("a number, or `all`"),
            Err(_) => usual_count,
        };
        let mut dice = StdRng::seed_from_u64(seed(cuts.len() as u64));
        let mut chosen = rand::seq::index::sample(&mut dice, cuts.len(), count.min(cuts.len())).into_vec();
        chosen.sort_unstable();
        for number in chosen {
            let cut = &cuts[number];
            println!(
                "{:?}: cut {number}, with {} acknowledged, after {}",
                cut.luck, cut.acknowledged, cut.after
            );
            let disks = self.homes.iter_mut().chain([&mut self.folder]);
            disks.zip(&cut.images).for_each(|(disk, image)| disk.restore(image));
            check(cut);
        }
    }
}

impl Recorder<'_> {
    /// Call it as soon as an action has been acknowledged.
    pub(super) fn acknowledge(&self) {
        self.note("an acknowledgement".into(), |tape| tape.acknowledged += 1);
    }

    fn note(&self, after: String, count: impl FnOnce(&mut Tape)) {
        let (mut tape, disks) = (self.tape.lock().unwrap(), self.disks);
        count(&mut tape);
        disks.homes.iter().for_each(|home| home.write_out(self.luck.homes));
        disks.folder.write_out(self.luck.folder);
        // Another agent may be running, and the images have to be of one moment.
        let written = || disks.all().map(Disk::written).collect::<Option<Vec<_>>>().ok_or("one is at work");
        let (written, images) = eventually("the disks are at rest", || {
            let (before, blank) = (written()?, Image::default());
            let earlier = |number: usize| tape.cuts.last().map_or(&blank, |cut| &cut.images[number]);
            let images = (before != tape.written)
                .then(|| Vec::from_iter(disks.all().enumerate().map(|(n, disk)| disk.image(earlier(n)))));
            if written()? == before { Ok((before, images)) } else { Err("one was written to") }
        });
        let acknowledged = tape.acknowledged;
        match images {
            Some(images) => tape.cuts.push(Cut { acknowledged, luck: self.luck, after, images }),
            // More is now promised of the same images.
            None => tape.cuts.last_mut().unwrap().acknowledged = acknowledged,
        }
        tape.written = written;
    }
}
