//! What `pause`, `resume` and `limit` have put in place of the schedules. It reads no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use longhaul_engine::Settings;
use longhaul_transport::{Allowance, Limit, Override, Schedule};
use serde::{Deserialize, Serialize};

/// The key of the override for all peers together, which no peer's name can be.
const ALL_PEERS: &str = "*";
/// A pause that outlasts this many seconds of its schedule never ends: every window has come by then.
const ENDLESS_SECONDS: i64 = 15 * 24 * 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Limit { rate: Bits, up: bool, down: bool, lasting: Option<Duration> },
    Resume,
}

/// A limit as numbers give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bits {
    bits_per_second: Option<u64>,
}

impl From<Limit> for Bits {
    fn from(limit: Limit) -> Self {
        Self { bits_per_second: limit.bits_per_second() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    up: Option<Bits>,
    down: Option<Bits>,
    until: Option<Timestamp>,
    /// Made by `resume`, so a second `resume` must not bring the pause back.
    lifts_pause: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Overrides {
    overrides: BTreeMap<String, Entry>,
}

impl Overrides {
    pub(crate) fn apply(&self, settings: &mut Settings) {
        let limit = |bits: Bits| Limit::from_bits_per_second(bits.bits_per_second);
        let find = |key: &str| {
            let entry = self.overrides.get(key)?;
            Some(Override { up: entry.up.map(limit), down: entry.down.map(limit), until: entry.until })
        };
        settings.bandwidth.overridden = find(ALL_PEERS);
        for (name, peer) in &mut settings.peers {
            peer.bandwidth.overridden = find(name);
        }
    }

    pub(crate) fn forget_ended(&mut self, now: Timestamp) {
        self.overrides.retain(|_, entry| entry.until.is_none_or(|until| now < until));
    }

    /// `configured` is the schedule that is being overridden.
    pub(crate) fn change(
        &mut self,
        peer: Option<&str>,
        change: Change,
        configured: &Schedule,
        now: Timestamp,
    ) {
        self.forget_ended(now);
        let key = peer.unwrap_or(ALL_PEERS);
        let new = match (change, self.overrides.remove(key)) {
            (Change::Resume, Some(old)) if !old.lifts_pause => None,
            (Change::Resume, _) => lift(configured, now),
            (Change::Limit { rate, up, down, lasting }, old) => {
                let until = lasting.map(|lasting| now.checked_add(lasting).unwrap_or(Timestamp::MAX));
                // An override has one end, so the other direction's limit stays only if it shares that.
                let kept = old.filter(|old| old.until == until);
                let up = if up { Some(rate) } else { kept.and_then(|old| old.up) };
                let down = if down { Some(rate) } else { kept.and_then(|old| old.down) };
                Some(Entry { up, down, until, lifts_pause: false })
            }
        };
        self.overrides.extend(new.map(|entry| (key.to_owned(), entry)));
    }
}

/// Gives each paused direction the rate that follows its pause, until the first of those pauses ends.
fn lift(schedule: &Schedule, now: Timestamp) -> Option<Entry> {
    let sequel = |direction: fn(Allowance) -> Limit| {
        (direction(schedule.at(now)) == Limit::Paused).then(|| {
            schedule
                .changes(now)
                .take_while(|(time, _)| time.as_second() - now.as_second() < ENDLESS_SECONDS)
                .map(|(time, allowance)| (Some(time), direction(allowance)))
                .find(|&(_, limit)| limit != Limit::Paused)
                .unwrap_or((None, Limit::Unlimited))
        })
    };
    let sequels = [sequel(|it| it.up), sequel(|it| it.down)];
    let until = sequels.iter().flatten().filter_map(|&(end, _)| end).min();
    let [up, down] = sequels.map(|sequel| sequel.map(|(_, limit)| limit.into()));
    up.or(down).map(|_| Entry { up, down, until, lifts_pause: true })
}

#[cfg(test)]
mod tests {
    use longhaul_transport::Window;

    use super::*;

    fn after(changes: &[Change], bandwidth: Schedule) -> Option<Override> {
        let mut overrides = Overrides::default();
        changes.iter().for_each(|&change| overrides.change(None, change, &bandwidth, Timestamp::UNIX_EPOCH));
        let mut settings = Settings { bandwidth, ..Settings::default() };
        overrides.apply(&mut settings);
        settings.bandwidth.overridden
    }

    #[test]
    fn the_other_direction_stays_only_if_it_ends_at_the_same_time() {
        let pause = |up: bool, lasting| Change::Limit { rate: Limit::Paused.into(), up, down: !up, lasting };
        let up_after =
            |lasting| after(&[pause(true, None), pause(false, lasting)], Schedule::default()).unwrap().up;
        assert_eq!([None, Some(Duration::from_secs(60))].map(up_after), [Some(Limit::Paused), None]);
    }

    #[test]
    fn a_pause_that_never_ends_is_lifted_for_good_whatever_the_other_direction_does() {
        let otherwise = Allowance { up: Limit::Paused, ..Allowance::default() };
        let window =
            Window { start: 0, minutes: 60, allowance: Allowance { down: Limit::Paused, ..otherwise } };
        let schedule = Schedule { otherwise, windows: vec![window], ..Schedule::default() };
        let lifted = Override { up: Some(Limit::Unlimited), down: None, until: None };
        assert_eq!(after(&[Change::Resume, Change::Resume], schedule), Some(lifted));
        assert_eq!(after(&[Change::Resume], Schedule::default()), None);
    }
}
