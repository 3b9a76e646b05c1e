//! Puts parcels together from packets, in bounded memory. A pure state machine.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::codec::{GROUP_SHARDS, Layout, restore};
use super::messages::{Invitation, Report, Shortfall};
use super::packet::{FORMAT, Label, Opener, Seal};
use super::{MAX_PARCEL_BYTES, PACKET_BYTES};

/// For parcels that are unfinished, and those that are being stored. It is more than a sender's window.
pub(super) const MAX_BYTES: usize = 64 << 20;
const MAX_PARCELS: usize = 4096;
/// With less, a parcel would have more groups than a packet can name.
const MIN_SHARD_BYTES: usize = 256;
/// The least delay is that of the last two such spans, so that clocks may drift and routes change.
const DELAY_MEMORY: Duration = Duration::from_secs(30);

/// A parcel of which enough has come.
pub struct Arrival {
    pub parcel: u32,
    layout: Layout,
    bytes: Vec<u8>,
    groups: Vec<Group>,
}

#[derive(Clone, Default)]
struct Group {
    /// A bit for each data shard.
    held: u128,
    parities: Vec<(usize, Vec<u8>)>,
}

impl Arrival {
    /// It takes about a millisecond for each megabyte and each percent of loss.
    pub fn decode(mut self) -> Vec<u8> {
        for (number, group) in self.groups.iter().enumerate() {
            let (shards, missing) = (self.layout.shards_of(number), Vec::from_iter(self.missing(number)));
            restore(
                &mut self.bytes[self.layout.bytes_of(shards)],
                self.layout.shard_bytes,
                &missing,
                &group.parities,
            );
        }
        self.bytes.truncate(self.layout.length);
        self.bytes
    }

    fn missing(&self, group: usize) -> impl Iterator<Item = usize> {
        (0..self.layout.shards_of(group).len()).filter(move |index| self.groups[group].held >> index & 1 == 0)
    }

    fn deficit(&self, group: usize) -> usize {
        let Group { held, parities } = &self.groups[group];
        self.layout.shards_of(group).len() - held.count_ones() as usize - parities.len()
    }

    fn add(&mut self, group: usize, index: usize, shard: &[u8]) {
        if group >= self.groups.len() || shard.len() != self.layout.shard_bytes || self.deficit(group) == 0 {
            return;
        }
        let own = &mut self.groups[group];
        if let Some(row) = index.checked_sub(GROUP_SHARDS) {
            if own.parities.iter().all(|(other, _)| *other != row) {
                own.parities.push((row, shard.to_vec()));
            }
        } else if let Some(number) = self.layout.shards_of(group).nth(index) {
            own.held |= 1 << index;
            self.bytes[self.layout.bytes_of(number..number + 1)].copy_from_slice(shard);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.bytes.len()
            + self.groups.iter().map(|it| it.parities.len()).sum::<usize>() * self.layout.shard_bytes
    }
}

enum Parcel {
    Open(Arrival),
    /// It is being stored, and takes so many bytes until then.
    Taken(usize),
    Closed,
}

impl Parcel {
    fn memory_bytes(&self) -> usize {
        match self {
            Self::Open(arrival) => arrival.memory_bytes(),
            Self::Taken(bytes) => *bytes,
            Self::Closed => 0,
        }
    }
}

/// One-way delays, by two clocks that differ by some constant.
struct Delays {
    born: Instant,
    first: Option<u32>,
    least: [i32; 2],
    turned: Instant,
    recent: Option<i32>,
    /// When the last packet left, and came.
    last: [u32; 2],
}

impl Delays {
    fn on_packet(&mut self, now: Instant, sent: u32) {
        self.last = [sent, (now - self.born).as_micros() as u32];
        let delay = self.last[1].wrapping_sub(sent);
        let delay = delay.wrapping_sub(*self.first.get_or_insert(delay)) as i32;
        if now - self.turned > DELAY_MEMORY {
            (self.least, self.turned) = ([i32::MAX, self.least[0]], now);
        }
        self.least[0] = self.least[0].min(delay);
        self.recent = Some(self.recent.map_or(delay, |recent| recent.min(delay)));
    }

    fn take_queue(&mut self) -> u32 {
        self.recent.take().map_or(0, |recent| recent.abs_diff(self.least[0].min(self.least[1])))
    }
}

pub(super) struct Assembler {
    opener: Opener,
    max_shard_bytes: usize,
    parcels: BTreeMap<u32, Parcel>,
    /// No parcel below it is begun.
    floor: u32,
    pub(super) memory_bytes: usize,
    first: Option<u64>,
    received: u64,
    /// Of the datagrams that belong to the cast, and how many those are.
    pub(super) heard: (u64, u64),
    delays: Delays,
}

impl Assembler {
    pub(super) fn new(invitation: &Invitation, now: Instant) -> Result<Self, &'static str> {
        if invitation.format != u32::from(FORMAT) {
            return Err("the cast has a format that this version does not know; upgrade longhaul here");
        }
        let max_shard_bytes = invitation.max_shard_bytes as usize;
        let is_sane = (MIN_SHARD_BYTES..usize::from(*PACKET_BYTES.end())).contains(&max_shard_bytes);
        let key =
            invitation.key[..].try_into().ok().filter(|_| is_sane).ok_or("the invitation is malformed")?;
        Ok(Self {
            opener: Opener::new(Seal::new(invitation.cast, key)),
            max_shard_bytes,
            parcels: BTreeMap::new(),
            floor: 0,
            memory_bytes: 0,
            first: None,
            received: 0,
            heard: (0, 0),
            delays: Delays {
                born: now,
                first: None,
                least: [i32::MAX; 2],
                turned: now,
                recent: None,
                last: [0; 2],
            },
        })
    }

    /// Call [`close`](Self::close) for each arrival, once it is stored.
    pub(super) fn on_packet(&mut self, now: Instant, packet: &mut [u8]) -> Option<Arrival> {
        let bytes = packet.len() as u64;
        let (label, shard) = self.opener.open(packet)?;
        self.first.get_or_insert(self.opener.highest);
        self.heard = (self.heard.0 + bytes, self.heard.1 + 1);
        self.delays.on_packet(now, label.microseconds);
        // What there is no room for counts as lost, so that a slow disk is treated like a slow link.
        self.received += u64::from(self.make_room(label));
        self.add(label.parcel, |arrival| {
            if arrival.layout.length == label.length {
                arrival.add(label.group.into(), label.index.into(), shard);
            }
        })
    }

    /// Returns `false` if the packet's parcel should be begun, and cannot be.
    fn make_room(&mut self, Label { parcel, length, .. }: Label) -> bool {
        let is_new = parcel >= self.floor && !self.parcels.contains_key(&parcel);
        let layout = (is_new && (1..=MAX_PARCEL_BYTES).contains(&length))
            .then(|| Layout::new(length, self.max_shard_bytes));
        while self.memory_bytes + layout.map_or(0, |it| it.padded_bytes()) > MAX_BYTES {
            match self.parcels.iter().find(|(_, it)| matches!(it, Parcel::Open(_))) {
                Some((&oldest, _)) => self.close(oldest),
                None => return false,
            }
        }
        let Some(layout) = layout else { return true };
        if self.parcels.len() >= MAX_PARCELS {
            let idle = self.parcels.iter().find(|(_, it)| !matches!(it, Parcel::Taken(_)));
            let Some((&oldest, _)) = idle.filter(|(oldest, _)| **oldest < parcel) else { return false };
            self.set_floor(oldest + 1);
        }
        let (bytes, groups) = (vec![0; layout.padded_bytes()], vec![Group::default(); layout.groups]);
        self.memory_bytes += bytes.len();
        self.parcels.insert(parcel, Parcel::Open(Arrival { parcel, layout, bytes, groups }));
        true
    }

    fn add(&mut self, parcel: u32, add: impl FnOnce(&mut Arrival)) -> Option<Arrival> {
        let entry = self.parcels.get_mut(&parcel)?;
        let Parcel::Open(arrival) = entry else { return None };
        let before = arrival.memory_bytes();
        add(arrival);
        let after = arrival.memory_bytes();
        self.memory_bytes += after - before;
        if (0..arrival.groups.len()).any(|group| arrival.deficit(group) > 0) {
            return None;
        }
        let Parcel::Open(arrival) = std::mem::replace(entry, Parcel::Taken(after)) else { return None };
        Some(arrival)
    }

    /// The data shards that would make a parcel whole. `None` unless it is partly here.
    pub(super) fn missing(&self, parcel: u32) -> Option<Vec<u32>> {
        let Parcel::Open(arrival) = self.parcels.get(&parcel)? else { return None };
        let of_group = |group| {
            let first = arrival.layout.shards_of(group).start;
            arrival.missing(group).take(arrival.deficit(group)).map(move |index| (first + index) as u32)
        };
        Some((0..arrival.groups.len()).flat_map(of_group).collect())
    }

    pub(super) fn mend(&mut self, parcel: u32, numbers: &[u32], shards: &[u8]) -> Option<Arrival> {
        self.add(parcel, |arrival| {
            let layout = arrival.layout;
            for (&number, shard) in numbers.iter().zip(shards.chunks_exact(layout.shard_bytes)) {
                let number = number as usize;
                if let Some(group) = (0..layout.groups).find(|&it| layout.shards_of(it).contains(&number)) {
                    arrival.add(group, number - layout.shards_of(group).start, shard);
                }
            }
        })
    }

    pub(super) fn is_taken(&self, parcel: u32) -> bool {
        matches!(self.parcels.get(&parcel), Some(Parcel::Taken(_)))
    }

    pub(super) fn close(&mut self, parcel: u32) {
        let before = if parcel < self.floor {
            self.parcels.remove(&parcel)
        } else if self.parcels.len() < MAX_PARCELS || self.parcels.contains_key(&parcel) {
            self.parcels.insert(parcel, Parcel::Closed)
        } else {
            None
        };
        self.memory_bytes -= before.map_or(0, |it| it.memory_bytes());
    }

    pub(super) fn set_floor(&mut self, floor: u32) {
        self.floor = self.floor.max(floor);
        let dropped = self.parcels.extract_if(..self.floor, |_, it| !matches!(it, Parcel::Taken(_)));
        self.memory_bytes -= dropped.map(|(_, it)| it.memory_bytes()).sum::<usize>();
    }

    pub(super) fn report(&mut self) -> Report {
        let heard = self.opener.highest;
        let mut report = Report {
            heard,
            expected: self.first.map_or(0, |first| heard + 1 - first),
            received: self.received,
            queue_microseconds: self.delays.take_queue(),
            left: self.delays.last[0],
            came: self.delays.last[1],
            ..Report::default()
        };
        for (&parcel, state) in &self.parcels {
            match state {
                Parcel::Open(arrival) => {
                    let deficits =
                        (0..arrival.groups.len()).map(|group| arrival.deficit(group) as u8).collect();
                    report.open.push(Shortfall { parcel, deficits });
                }
                Parcel::Taken(_) => report.open.push(Shortfall { parcel, deficits: Vec::new() }),
                Parcel::Closed => report.closed.push(parcel),
            }
        }
        report
    }
}
