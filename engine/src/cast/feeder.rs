//! Reads, packs and compresses what has been gathered, just ahead of its being cast.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_transport::Rate;
use longhaul_transport::multicast::Hearing;
use prost::Message;
use tokio::task::JoinSet;

use super::broadcast::Broadcast;
use super::gathering::{Item, Load};
use super::parcel::{MAX_CONTENT_BYTES, Parcel};
use crate::class::Class;
use crate::compression::Outlook;
use crate::link::Link;
use crate::subscription::Part;
use crate::wire;

const MAX_LOADING: usize = 2;
/// A relay that takes longer to get a parcel's content leaves its members to find other sources.
const LOAD_PATIENCE: Duration = Duration::from_secs(30);
const LOOK_AGAIN: Duration = Duration::from_millis(5);
/// A parcel holds about a second of the cast, and at least this much.
const MIN_CONTENT_BYTES: u64 = 256 << 10;

impl Broadcast {
    /// It never returns.
    pub(super) async fn feed(self: &Arc<Self>) {
        let mut loading = JoinSet::new();
        loop {
            while let Some((load, link, outlook)) = self.next_load() {
                loading.spawn(self.clone().cast(load, link, outlook));
            }
            tokio::select! {
                Some(_) = loading.join_next() => {}
                () = tokio::time::sleep(LOOK_AGAIN) => {}
            }
        }
    }

    /// With the link of one of its wishers.
    fn next_load(&self) -> Option<(Load, Link, Outlook)> {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        if !state.gathering.has_crowds() || state.loading >= MAX_LOADING || !self.sender.make_room() {
            return None;
        }
        let hearers = state.seating.members().filter(|seat| seat.hearing == Hearing::Hears).count();
        let limits = state.seating.members().map(|seat| seat.link.limits().up()).chain([self.outlet.limit()]);
        let rate = limits
            .filter_map(|limit| limit.rate())
            .chain(state.brake)
            .min()
            .unwrap_or(Rate::MIN)
            .bytes_per_second();
        let (bytes, all_hear) = (
            (rate as u64).clamp(MIN_CONTENT_BYTES, MAX_CONTENT_BYTES),
            hearers == state.seating.members().count(),
        );
        let load = (hearers >= 2).then(|| state.gathering.take(now, bytes, all_hear))??;
        let link = state.seating.members().find(|seat| load.wishes.contains_key(&seat.member))?.link.clone();
        let outlook = Outlook::of_cast(rate, state.loading == 0 && !self.sender.is_busy());
        state.loading += 1;
        self.review_seats(state, now);
        Some((load, link, outlook))
    }

    async fn cast(self: Arc<Self>, Load { class, items, wishes }: Load, link: Link, outlook: Outlook) {
        let follows = |a: &Item, b: &Item| a.content == b.content && a.offset + a.length == b.offset;
        let runs = Vec::from_iter(items.chunk_by(follows));
        let part = |run: &&[Item]| {
            let (first, last) = (run[0], run[run.len() - 1]);
            Part::new(first.content, first.offset..last.offset + last.length, Bytes::new())
        };
        let bundle = self.server.bundle(&self.share, &link, runs.iter().map(part).collect(), class, outlook);
        let bundle = tokio::time::timeout(LOAD_PATIENCE, bundle)
            .await
            .inspect_err(|_| self.state.lock().gathering.give_up());
        let parcel = bundle.ok().and_then(Result::ok).filter(|bundle| bundle.missing.len() < runs.len()).map(
            |bundle| {
                let present =
                    (0..).zip(&runs).filter(|(number, _)| bundle.missing.binary_search(number).is_err());
                let lengths = present.flat_map(|(_, run)| *run).map(|item| item.length as u32).collect();
                Parcel { lengths, zstd: bundle.zstd, body: bundle.body }.encode_to_vec()
            },
        );
        let state = &mut *self.state.lock();
        state.loading -= 1;
        // What cannot be read here is asked for by unicast, which finds another source or says why not.
        let Some(parcel) = parcel else {
            return wishes.into_iter().for_each(|(member, ids)| state.gathering.settle(member, ids));
        };
        // A cast serves many, and so goes ahead of other background work.
        self.outlet.gate.set_urgency(wire::priority(if class == Class::Low {
            Class::Normal
        } else {
            Class::High
        }));
        let is_last = state.loading == 0 && !state.gathering.has_crowds();
        let (id, mut wishes) =
            (self.sender.push(parcel, &Vec::from_iter(wishes.keys().copied()), is_last), wishes);
        for seat in state.seating.seats.values_mut() {
            seat.parcels.extend(wishes.remove(&seat.member).map(|ids| (id, ids)));
        }
    }
}
