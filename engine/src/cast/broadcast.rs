//! One share's cast, from its first poll until nobody listens: answers polls, and keeps it within its limits.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use longhaul_transport::multicast::{Hearing, Member, Sender};
use longhaul_transport::{Limit, PeerId, Rate};
use parking_lot::Mutex;

use super::gathering::Gathering;
use super::seating::Seating;
use super::{Dismissal, MendWanted, Notice, Poll, Release, Wish, readers};
use crate::class::Class;
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::governor::{Outlet, Reach};
use crate::link::Link;
use crate::serve::Server;
use crate::settings::MulticastSettings;
use crate::wire::broken;

const TICK: Duration = Duration::from_millis(50);
/// Each member polls this often, or less often if they would together pass 250 polls a second.
const MIN_POLL_MILLISECONDS: u32 = 100;
const POLL_MILLISECONDS_EACH: u32 = 4;

pub(super) struct Broadcast {
    pub(super) server: Arc<Server>,
    pub(super) share: Running,
    settings: MulticastSettings,
    pub(super) sender: Sender,
    pub(super) outlet: Outlet,
    pub(super) state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) gathering: Gathering,
    pub(super) seating: Seating,
    /// The parcels that are being read.
    pub(super) loading: usize,
    pub(super) brake: Option<Rate>,
    /// Those who have been given the key.
    invited: HashSet<PeerId>,
    counted_bytes: u64,
    has_ended: bool,
}

impl Broadcast {
    pub(super) fn start(
        server: &Arc<Server>,
        share: &Running,
        settings: MulticastSettings,
    ) -> Result<Arc<Self>> {
        let (outlet, channel) =
            (Outlet::open(&server.governor), settings.send.ok_or(Error::Stopped)?.channel);
        let sender = Sender::start(channel, settings.interface.as_deref(), outlet.gate.clone())
            .map_err(|error| complain(share, format!("cannot cast to {}: {error}", channel.group)))?;
        share.share().multicast.lock().sending_problem = None;
        let mut state = State::default();
        state.gathering.readers = readers(server, share).len();
        let (server, share, state) = (server.clone(), share.clone(), Mutex::new(state));
        let broadcast = Arc::new(Self { server, share, settings, sender, outlet, state });
        tokio::spawn(broadcast.clone().run());
        Ok(broadcast)
    }

    async fn run(self: Arc<Self>) {
        let (share, reviewing) = (self.share.share(), async {
            tokio::time::sleep(TICK).await;
            while self.review() {
                tokio::time::sleep(TICK).await;
            }
        });
        tokio::select! {
            () = share.stopping.cancelled() => {}
            () = reviewing => {}
            () = self.feed() => {}
        }
        self.state.lock().has_ended = true;
        {
            let status = &mut *share.multicast.lock();
            (status.receivers, status.slowed_to_bits_per_second) = (Vec::new(), None);
        }
        self.server.casts.0.lock().remove(&share.id);
    }

    /// Returns whether the cast goes on.
    fn review(&self) -> bool {
        let (now, readers, settings) =
            (Instant::now(), readers(&self.server, &self.share), self.server.governor.multicast());
        let state = &mut *self.state.lock();
        state.gathering.readers = readers.len();
        self.review_seats(state, now);
        let is_busy = self.is_casting(state);
        state.gathering.expire(now, is_busy);
        state.brake = self.sender.review(state.seating.count_unicast_bytes());
        self.outlet.set_brake(state.brake);
        self.count(state);
        let hearers = state.seating.members().filter(|seat| seat.hearing == Hearing::Hears);
        let hearers = HashSet::<PeerId>::from_iter(hearers.map(|seat| seat.link.peer()));
        {
            let status = &mut *self.share.share().multicast.lock();
            status.receivers =
                readers.iter().filter(|peer| hearers.contains(&peer.id)).map(|peer| peer.name()).collect();
            status.receivers.sort_unstable();
            status.slowed_to_bits_per_second = state.brake.map(Rate::bits_per_second);
        }
        let wiring = |it: &MulticastSettings| (it.send.map(|send| send.channel), it.interface.clone());
        // The next cast has another key.
        let may_read = |&peer: &PeerId| self.server.peers.contains_key(&peer) && self.share.may_read(peer);
        !state.seating.seats.is_empty()
            && wiring(&settings) == wiring(&self.settings)
            && state.invited.iter().all(may_read)
    }

    fn count(&self, state: &mut State) {
        let sent = self.sender.sent_bytes();
        let new = sent - std::mem::replace(&mut state.counted_bytes, sent);
        self.share.share().tally.multicast_bytes.fetch_add(new, Relaxed);
    }

    fn is_casting(&self, state: &State) -> bool {
        state.loading > 0 || self.sender.is_busy()
    }

    pub(super) fn review_seats(&self, state: &mut State, now: Instant) {
        let own = self.outlet.limit();
        let least = if self.is_casting(state) { state.seating.least_limit(own) } else { None };
        let gone = state.seating.review(now, own == Limit::Paused, least.max(self.outlet.least_of_others()));
        gone.into_iter().for_each(|member| self.remove(state, member));
        self.outlet.set_reach(Reach { least, ..state.seating.reach() });
    }

    fn remove(&self, state: &mut State, member: Member) {
        state.gathering.leave(member);
        self.sender.leave(member);
    }

    fn unseat(&self, state: &mut State, link: &Link) {
        if let Some(seat) = state.seating.seats.remove(&link.id()) {
            self.remove(state, seat.member);
        }
    }

    pub(super) fn poll(&self, link: &Link, poll: Poll) -> Result<Notice> {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        self.count(state);
        let answer = self.answer(state, now, link, poll);
        if !answer.as_ref().is_ok_and(|notice| notice.dismissal.is_none()) {
            self.unseat(state, link);
        }
        answer
    }

    fn answer(&self, state: &mut State, now: Instant, link: &Link, poll: Poll) -> Result<Notice> {
        if let Some(error) = self.sender.failure() {
            return Err(complain(&self.share, format!("cannot go on casting: {error}")));
        }
        if poll.report.is_none() && !state.has_ended {
            self.unseat(state, link);
            let (member, path) = (state.seating.add(link, poll.seat, now), link.stats());
            self.sender.join(member, path.rtt, path.loss);
            self.review_seats(state, now);
        }
        let (State { gathering, seating, invited, has_ended, .. }, mut notice) = (state, Notice::default());
        notice.interval_milliseconds =
            MIN_POLL_MILLISECONDS.max(POLL_MILLISECONDS_EACH * seating.seats.len() as u32);
        let Some(seat) =
            seating.seats.get_mut(&link.id()).filter(|seat| seat.number == poll.seat && !*has_ended)
        else {
            return Ok(Notice::dismissing(Dismissal::Ended));
        };
        if let Some(dismissal) = seat.dismissal {
            return Ok(Notice::dismissing(dismissal));
        }
        let member = seat.member;
        for id in poll.withdrawn {
            gathering.withdraw(member, id);
        }
        for (parcel, _) in seat.parcels.extract_if(|_, ids| !gathering.is_any_open(member, ids)) {
            self.sender.excuse(member, parcel);
        }
        for (wish, item) in poll.wishes.iter().zip(Wish::items(&poll.wishes)?) {
            if !gathering.wish(
                now,
                member,
                wish.id,
                item,
                Class::from_number(wish.class).max(Class::High),
                wish.crowd,
            ) {
                return Err(broken("too many wishes"));
            }
        }
        if poll.report.is_none() {
            invited.insert(link.peer());
            notice.invitation = Some(self.sender.invitation());
        }
        let verdict = self.sender.on_report(member, &poll.report.unwrap_or_default());
        (seat.polled, seat.hearing, notice.floor) = (now, verdict.hearing, verdict.floor);
        if verdict.hearing == Hearing::Deaf {
            return Ok(Notice::dismissing(Dismissal::Deaf));
        }
        for parcel in verdict.closed {
            gathering.settle(member, seat.parcels.remove(&parcel).unwrap_or_default());
        }
        for parcel in verdict.released {
            notice
                .releases
                .push(Release { parcel, wishes: seat.parcels.remove(&parcel).unwrap_or_default() });
        }
        (notice.settled, notice.room) = (gathering.take_settled(member), gathering.room() as u32);
        Ok(notice)
    }

    /// Only for a member, whose parcels are those of this cast.
    pub(super) fn shards(&self, link: &Link, wanted: &MendWanted) -> Option<Vec<u8>> {
        self.state.lock().seating.seats.get(&link.id())?;
        self.sender.shards(wanted.parcel, &wanted.shards)
    }
}

/// Logs a problem once, however often it recurs.
fn complain(share: &Running, problem: String) -> Error {
    let share = share.share();
    if share.multicast.lock().sending_problem.replace(problem.clone()).as_ref() != Some(&problem) {
        tracing::warn!("share {} goes by unicast: {problem}", share.name);
    }
    Error::Refused(problem)
}
