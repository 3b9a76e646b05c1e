//! Learns which files readers open often, and which together. A pure state machine, in bounded memory.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use longhaul_lar::Content;

const MAX_FILES: usize = 4096;
const MAX_READERS: usize = 1024;
/// A file goes with the last few that its reader has opened within this time.
const TOGETHER_TIME: Duration = Duration::from_secs(30);
const TOGETHER_FILES: usize = 8;
const MAX_COMPANIONS: usize = 16;
/// It must have followed the other this often, and at least every other time.
const MIN_MEETINGS: u32 = 2;
/// A file is a favourite with this many opens, and as many for each change. Both counts halve in that time.
const MIN_OPENS: f64 = 2.9;
const HALF_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);

struct Record {
    content: Content,
    opens: f64,
    changes: f64,
    opened: Instant,
    /// How often it has been opened, and after how many of those each other file was.
    visits: u32,
    companions: Vec<(u64, u32)>,
    /// Whether it has been opened or has changed since it was last fetched as a favourite.
    is_due: bool,
}

/// A file that a reader has opened, and the files that have been counted as following it this time.
struct Visit {
    file: u64,
    time: Instant,
    followers: Vec<u64>,
}

/// Files are named by their ids.
#[derive(Default)]
pub(super) struct Habits {
    files: HashMap<u64, Record>,
    readers: HashMap<u64, VecDeque<Visit>>,
}

impl Habits {
    /// Returns the files that are likely to be opened next.
    pub(super) fn on_open(&mut self, now: Instant, reader: u64, file: u64, content: Content) -> Vec<u64> {
        self.make_room(now);
        self.on_version(file, content);
        let fresh = Record {
            content,
            opens: 0.0,
            changes: 0.0,
            opened: now,
            visits: 0,
            companions: Vec::new(),
            is_due: true,
        };
        let own = self.files.entry(file).or_insert(fresh);
        let kept = fading(now - own.opened);
        (own.opens, own.changes, own.opened) = (kept * own.opens + 1.0, kept * own.changes, now);
        let usual = own
            .companions
            .iter()
            .filter(|(_, meetings)| *meetings >= MIN_MEETINGS && 2 * meetings >= own.visits);
        let expected = usual.map(|(other, _)| *other).collect();
        (own.visits, own.is_due) = (own.visits + 1, true);
        let visits = self.readers.entry(reader).or_default();
        visits.retain(|visit| visit.file != file && now - visit.time < TOGETHER_TIME);
        for visit in visits.iter_mut().filter(|visit| !visit.followers.contains(&file)) {
            visit.followers.push(file);
            self.files.entry(visit.file).and_modify(|earlier| earlier.meet(file));
        }
        visits.truncate(TOGETHER_FILES - 1);
        visits.push_front(Visit { file, time: now, followers: Vec::new() });
        expected
    }

    pub(super) fn on_version(&mut self, file: u64, content: Content) {
        if let Some(own) = self.files.get_mut(&file).filter(|own| own.content != content) {
            (own.content, own.changes, own.is_due) = (content, own.changes + 1.0, true);
        }
    }

    /// The most opened first.
    pub(super) fn favourites(&self, now: Instant) -> Vec<u64> {
        let opens = |own: &Record| own.opens * fading(now - own.opened);
        let mut favourites = Vec::from_iter(
            self.files
                .iter()
                .filter(|(_, own)| opens(own) >= MIN_OPENS && own.opens >= MIN_OPENS * own.changes),
        );
        favourites.sort_by(|a, b| opens(b.1).total_cmp(&opens(a.1)));
        favourites.into_iter().map(|(file, _)| *file).collect()
    }

    /// So that a favourite which is evicted unread is not fetched over and over.
    pub(super) fn take_due(&mut self, file: u64) -> bool {
        self.files
            .get_mut(&file)
            .is_some_and(|own| own.opens >= MIN_OPENS * own.changes && std::mem::take(&mut own.is_due))
    }

    fn make_room(&mut self, now: Instant) {
        if self.files.len() >= MAX_FILES {
            let mut worths = Vec::from_iter(
                self.files.iter().map(|(file, own)| (own.opens * fading(now - own.opened), *file)),
            );
            worths.sort_by(|a, b| a.0.total_cmp(&b.0));
            worths[..MAX_FILES / 4].iter().for_each(|(_, file)| drop(self.files.remove(file)));
        }
        if self.readers.len() >= MAX_READERS {
            self.readers.clear();
        }
    }
}

impl Record {
    /// With no place left, all lose a count, so that the steady ones stay and a new habit still gets in.
    fn meet(&mut self, other: u64) {
        if let Some((_, meetings)) = self.companions.iter_mut().find(|it| it.0 == other) {
            *meetings += 1;
        } else if self.companions.len() < MAX_COMPANIONS {
            self.companions.push((other, 1));
        } else {
            self.companions.retain_mut(|(_, meetings)| {
                *meetings -= 1;
                *meetings > 0
            });
        }
    }
}

fn fading(time: Duration) -> f64 {
    0.5_f64.powf(time.div_duration_f64(HALF_LIFE))
}

#[cfg(test)]
mod tests {
    use longhaul_lar::Hash;

    use super::*;

    fn version(number: u8) -> Content {
        Content { hash: Hash([number; 32]), size: 1 }
    }

    #[test]
    fn a_favourite_is_often_read_and_seldom_changed_and_fades() {
        let (now, mut habits) = (Instant::now(), Habits::default());
        for round in 0..4 {
            habits.on_open(now, 0, 1, version(0));
            habits.on_open(now, 0, 2, version(round));
        }
        habits.on_open(now, 0, 3, version(0));
        assert_eq!((habits.favourites(now), habits.favourites(now + HALF_LIFE)), (vec![1], vec![]));
        assert_eq!([habits.take_due(1), habits.take_due(1)], [true, false]);
        habits.on_version(1, version(9));
        assert!(habits.take_due(1));
    }

    #[test]
    fn only_what_one_reader_usually_opens_soon_after_is_expected() {
        let (mut now, mut habits) = (Instant::now(), Habits::default());
        for round in 0..3 {
            for (reader, file) in [(0, 1), (1, 50), (0, 2), (0, 10 + round)] {
                habits.on_open(now, reader, file, version(0));
            }
            now += TOGETHER_TIME;
            habits.on_open(now, 0, 60, version(0));
        }
        assert_eq!(habits.on_open(now, 7, 1, version(0)), [2]);
    }

    #[test]
    fn a_scan_of_many_files_does_not_push_favourites_out() {
        let (now, mut habits) = (Instant::now(), Habits::default());
        for file in [0, 0, 0].into_iter().chain(1..20_000) {
            habits.on_open(now, file, file, version(0));
        }
        assert!(habits.files.len() <= MAX_FILES && habits.readers.len() <= MAX_READERS);
        assert_eq!(habits.favourites(now), [0]);
    }
}
