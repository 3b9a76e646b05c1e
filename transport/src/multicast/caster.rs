//! Decides which packet of a cast goes next. A pure state machine.
//!
//! Several groups are sent by turns, so that a burst of loss takes little from each. A group is followed by parity
//! for the loss that members report. If that falls short for some, they get rows that have not been sent yet, as
//! many as the worst off still needs after what is on its way: each such packet mends any one loss of each member.
//! If the rows run out while most members still wait, as after an outage or an overload, the group starts over once.
//! A member that lags gets no parity of its own, but is released, and may have the missing shards by unicast.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::audience::{Audience, Hearing, MAX_COVERED_LOSS, Member, Standing};
use super::brake::Brake;
use super::codec::{GROUP_SHARDS, Layout, parity};
use super::messages::{Invitation, Report};
use super::packet::{FORMAT, Label, OVERHEAD_BYTES, Seal};
use super::{Channel, MAX_PARCEL_BYTES, PACKET_BYTES};
use crate::socket::udp_header_bytes;

const INTERLEAVED_GROUPS: usize = 8;
/// What is kept for repair.
const WINDOW_BYTES: usize = 48 << 20;
const WINDOW_PARCELS: u32 = 1024;
/// More parcels are taken while fewer than this many have not been begun.
const QUEUED_PARCELS: usize = 2;
/// Parity covers the mean loss and this many standard deviations; where no more follows, and a repair would
/// cost everybody a round trip, that many.
const MARGIN: f64 = 0.8;
const LAST_MARGIN: f64 = 4.0;
/// A repeated packet mends only those who missed it, so fewer members than this are served better by unicast.
const MIN_MEMBERS_TO_REPEAT: usize = 3;
/// Heartbeats show members that they hear, and that the last packets are not merely late. Unless the cast is
/// idle they are of full size, so that a member behind too small an MTU is found to be deaf.
const HEARTBEAT: Duration = Duration::from_millis(25);
const IDLE_HEARTBEAT: Duration = Duration::from_millis(200);
/// After this long with nothing to cast, what was learnt of congestion is forgotten.
const BRAKE_MEMORY: Duration = Duration::from_secs(1);

/// The answer to a member's report.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub hearing: Hearing,
    /// Parcels for it that it has finished with,
    pub closed: Vec<u32>,
    /// and those of which no more is going to be cast for it.
    pub released: Vec<u32>,
    /// It need keep nothing of the parcels below this.
    pub floor: u32,
}

struct Parcel {
    layout: Layout,
    bytes: Vec<u8>,
    groups: Vec<Group>,
    is_last: bool,
    waiting: BTreeSet<Member>,
    released: BTreeSet<Member>,
}

#[derive(Clone, Default)]
struct Group {
    /// The numbers of its packets so far.
    sent: Vec<u64>,
    /// How many it was to have when it was begun, and is to have now. Both are 0 before.
    first_pass: usize,
    planned: usize,
}

impl Group {
    fn first_pass_is_within(&self, number: u64) -> bool {
        self.first_pass > 0 && self.sent.get(self.first_pass - 1).is_some_and(|&last| last <= number)
    }
}

/// A parcel, and a group in it.
type Place = (u32, usize);

pub(super) struct Caster {
    pub(super) invitation: Invitation,
    seal: Seal,
    born: Instant,
    header_bytes: u64,
    audience: Audience,
    brake: Brake,
    parcels: BTreeMap<u32, Parcel>,
    next_parcel: u32,
    queue: VecDeque<Place>,
    /// The groups that are taking turns. Repairs go first.
    lanes: VecDeque<Place>,
    repairs: VecDeque<Place>,
    /// Parcels that left the window while a member was still waiting, and that it has not been told of.
    abandoned: BTreeMap<Member, Vec<u32>>,
    /// The last packet's number, when that was sent, and when the last shard was.
    sent: u64,
    sent_at: Instant,
    busy_at: Instant,
    /// As a link sees them.
    pub(super) sent_bytes: u64,
}

impl Caster {
    pub(super) fn new(channel: Channel, cast: u32, key: [u8; 32], now: Instant) -> Self {
        let header_bytes = udp_header_bytes(channel.group.ip());
        let packet_bytes = channel.packet_bytes.clamp(*PACKET_BYTES.start(), *PACKET_BYTES.end());
        Self {
            invitation: Invitation {
                format: FORMAT.into(),
                cast,
                key: key.to_vec(),
                group: channel.group.to_string(),
                max_shard_bytes: u32::from(packet_bytes) - header_bytes as u32 - OVERHEAD_BYTES as u32,
            },
            seal: Seal::new(cast, &key),
            born: now,
            header_bytes,
            audience: Audience::default(),
            brake: Brake::default(),
            parcels: BTreeMap::new(),
            next_parcel: 0,
            queue: VecDeque::new(),
            lanes: VecDeque::new(),
            repairs: VecDeque::new(),
            abandoned: BTreeMap::new(),
            sent: 0,
            sent_at: now,
            busy_at: now,
            sent_bytes: 0,
        }
    }

    pub(super) fn join(&mut self, now: Instant, member: Member, rtt: Duration, loss: f64) {
        self.audience.join(now, self.sent, member, rtt, loss);
    }

    pub(super) fn leave(&mut self, member: Member) {
        self.audience.leave(member);
        self.abandoned.remove(&member);
        for parcel in self.parcels.values_mut() {
            parcel.waiting.remove(&member);
            parcel.released.remove(&member);
        }
        self.retire();
    }

    pub(super) fn excuse(&mut self, member: Member, parcel: u32) {
        self.parcels.get_mut(&parcel).map(|parcel| parcel.waiting.remove(&member));
        self.retire();
    }

    fn retire(&mut self) {
        self.parcels.retain(|_, parcel| !parcel.waiting.is_empty() || !parcel.released.is_empty());
    }

    pub(super) fn is_busy(&self) -> bool {
        self.parcels.values().any(|parcel| !parcel.waiting.is_empty())
    }

    /// Whether to [push](Self::push) another parcel. A full window does not wait for a minority.
    pub(super) fn make_room(&mut self) -> bool {
        if self.parcels.values().filter(|parcel| parcel.groups[0].planned == 0).count() >= QUEUED_PARCELS {
            return false;
        }
        let mut bytes: usize = self.parcels.values().map(|parcel| parcel.bytes.len()).sum();
        while let Some(oldest) = self.parcels.first_entry()
            && (bytes + MAX_PARCEL_BYTES > WINDOW_BYTES || self.next_parcel - oldest.key() >= WINDOW_PARCELS)
        {
            if 2 * oldest.get().waiting.len() > self.audience.hearers() {
                return false;
            }
            let (id, parcel) = oldest.remove_entry();
            bytes -= parcel.bytes.len();
            parcel.waiting.into_iter().for_each(|member| self.abandoned.entry(member).or_default().push(id));
        }
        true
    }

    pub(super) fn push(&mut self, mut bytes: Vec<u8>, targets: &[Member], is_last: bool) -> u32 {
        assert!((1..=MAX_PARCEL_BYTES).contains(&bytes.len()), "a parcel of {} bytes", bytes.len());
        let (id, layout) =
            (self.next_parcel, Layout::new(bytes.len(), self.invitation.max_shard_bytes as usize));
        bytes.resize(layout.padded_bytes(), 0);
        let waiting = BTreeSet::from_iter(targets.iter().copied().filter(|&it| self.audience.contains(it)));
        let (groups, released) = (vec![Group::default(); layout.groups], BTreeSet::new());
        self.parcels.insert(id, Parcel { layout, bytes, groups, is_last, waiting, released });
        self.queue.extend((0..layout.groups).map(|group| (id, group)));
        self.next_parcel += 1;
        self.retire();
        id
    }

    /// When [`poll`](Self::poll) has a packet at the latest.
    pub(super) fn next_due(&self) -> Instant {
        match self.repairs.is_empty() && self.lanes.is_empty() && self.queue.is_empty() {
            false => self.sent_at,
            true if self.is_attentive() => self.sent_at + HEARTBEAT,
            true => self.sent_at + IDLE_HEARTBEAT,
        }
    }

    fn is_attentive(&self) -> bool {
        self.is_busy() || self.audience.has_newcomers()
    }

    pub(super) fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (place, number, due) = (self.next_place(), self.sent + 1, self.next_due());
        let label = Label { microseconds: (now - self.born).as_micros() as u32, ..Label::default() };
        let packet = match place.and_then(|(id, group)| Some((id, group, self.parcels.get_mut(&id)?))) {
            Some((id, group, Parcel { layout, bytes, groups, .. })) => {
                let shards = layout.shards_of(group);
                let turn = groups[group].sent.len() % (shards.len() + GROUP_SHARDS);
                let label = Label { parcel: id, length: layout.length, group: group as u8, ..label };
                groups[group].sent.push(number);
                self.busy_at = now;
                let data = &bytes[layout.bytes_of(shards.clone())];
                match turn.checked_sub(shards.len()) {
                    None => self.seal.close(
                        number,
                        Label { index: turn as u8, ..label },
                        &data[layout.bytes_of(turn..turn + 1)],
                    ),
                    Some(row) => {
                        let label = Label { index: (GROUP_SHARDS + row) as u8, ..label };
                        self.seal.close(number, label, &parity(data, layout.shard_bytes, row))
                    }
                }
            }
            None if now >= due => {
                let padding = if self.is_attentive() { self.invitation.max_shard_bytes } else { 0 };
                self.seal.close(number, label, &vec![0; padding as usize])
            }
            None => return None,
        };
        (self.sent, self.sent_at) = (number, now);
        self.sent_bytes += self.header_bytes + packet.len() as u64;
        Some(packet)
    }

    /// The group whose turn it is. It goes to the back of its line unless this is its last packet.
    fn next_place(&mut self) -> Option<Place> {
        loop {
            while self.lanes.len() < INTERLEAVED_GROUPS
                && let Some(place) = self.queue.pop_front()
            {
                self.begin(place);
            }
            let line = if self.repairs.is_empty() { &mut self.lanes } else { &mut self.repairs };
            let place = line.pop_front()?;
            if let Some(parcel) = self.parcels.get(&place.0) {
                let group = &parcel.groups[place.1];
                line.extend((group.sent.len() + 1 < group.planned).then_some(place));
                return Some(place);
            }
        }
    }

    fn begin(&mut self, (id, group): Place) {
        let Some(parcel) = self.parcels.get_mut(&id) else { return };
        let (shards, loss) =
            (parcel.layout.shards_of(group).len(), self.audience.loss_of(parcel.waiting.iter().copied()));
        let planned = shards + spare(shards, loss, if parcel.is_last { LAST_MARGIN } else { MARGIN });
        (parcel.groups[group].first_pass, parcel.groups[group].planned) = (planned, planned);
        self.lanes.push_back((id, group));
    }

    pub(super) fn on_report(&mut self, now: Instant, member: Member, report: &Report) -> Verdict {
        let (hearing, sample) = self.audience.on_report(now, self.sent, member, report);
        self.brake.on_sample(member, sample);
        let hearing = if self.brake.is_hopeless() { Hearing::Deaf } else { hearing };
        let released = self.abandoned.remove(&member).unwrap_or_default();
        let mut verdict = Verdict { hearing, closed: Vec::new(), released, floor: self.next_parcel };
        let (standing, loss) = (self.audience.standing(member), self.audience.loss_of([member]));
        let (is_idle, joined) = (self.queue.is_empty(), report.heard.saturating_sub(report.expected));
        for (&id, parcel) in &mut self.parcels {
            if report.closed.binary_search(&id).is_ok() {
                verdict.closed.extend(parcel.waiting.remove(&member).then_some(id));
                parcel.released.remove(&member);
                continue;
            }
            let is_sent = parcel.groups.iter().all(|group| group.first_pass_is_within(report.heard));
            if parcel.waiting.contains(&member) || parcel.released.contains(&member) || !is_sent {
                verdict.floor = verdict.floor.min(id);
            }
            let open =
                report.open.binary_search_by_key(&id, |it| it.parcel).map(|at| &report.open[at].deficits);
            let is_too_soon = report.heard == 0 || standing == Standing::Doubtful;
            if !parcel.waiting.contains(&member) || is_too_soon || open.is_ok_and(Vec::is_empty) {
                continue;
            }
            let came_late = parcel.groups[0].sent.first().is_some_and(|&first| first <= joined);
            let mut is_beyond_help = standing == Standing::Lags || came_late;
            let enough = MIN_MEMBERS_TO_REPEAT.max(self.audience.hearers() / 2 + 1);
            let passes = if parcel.waiting.len() >= enough { 2 } else { 1 };
            for (number, group) in parcel.groups.iter_mut().enumerate().filter(|(_, it)| it.planned > 0) {
                let shards = parcel.layout.shards_of(number).len();
                let deficit =
                    open.ok().and_then(|it| it.get(number)).map_or(shards, |&it| shards.min(it.into()));
                let on_its_way = group.planned - group.sent.partition_point(|&it| it <= report.heard);
                let need = deficit.saturating_sub(on_its_way);
                let most = passes * (shards + GROUP_SHARDS);
                is_beyond_help |= need > 0 && group.planned + need > most;
                if need > 0 && !is_beyond_help {
                    self.repairs.extend((group.sent.len() == group.planned).then_some((id, number)));
                    let more = need + spare(need, loss, if is_idle { LAST_MARGIN } else { 0.0 });
                    group.planned = (group.planned + more).min(most);
                }
            }
            if is_beyond_help && is_sent {
                parcel.waiting.remove(&member);
                parcel.released.insert(member);
                verdict.released.push(id);
            }
        }
        self.retire();
        verdict
    }

    /// Some data shards of a parcel, joined. `None` if it has left the window.
    pub(super) fn shards(&self, parcel: u32, numbers: &[u32]) -> Option<Vec<u8>> {
        let Parcel { layout, bytes, .. } =
            self.parcels.get(&parcel).filter(|it| numbers.len() <= it.layout.shards)?;
        let shard = |&number: &u32| bytes.chunks_exact(layout.shard_bytes).nth(number as usize);
        Some(numbers.iter().map(shard).collect::<Option<Vec<_>>>()?.concat())
    }

    /// The limit for the cast and for `other_bytes` together, in bytes a second.
    pub(super) fn review(&mut self, now: Instant, other_bytes: u64) -> Option<f64> {
        if now - self.busy_at > BRAKE_MEMORY && self.lanes.is_empty() {
            self.brake = Brake::default();
            return None;
        }
        self.brake.review(now, self.sent, self.sent_bytes + other_bytes, &self.audience)
    }
}

/// The parity to send with so many shards.
fn spare(shards: usize, loss: f64, margin: f64) -> usize {
    let loss = loss.min(MAX_COVERED_LOSS);
    let mean = shards as f64 * loss;
    (((mean + margin * mean.sqrt()) / (1.0 - loss)).round() as usize).min(GROUP_SHARDS)
}
