//! Listens to what the peers say of one share, and tells the router and the scheduler.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant, SystemTime};

use longhaul_transport::{Backoff, Limit, PeerId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::DropGuard;

use super::command::Command;
use super::records::Record;
use crate::error::Result;
use crate::fetcher::Fetcher;
use crate::link::Link;
use crate::peer::Peer;
use crate::routing::{Bearings, Router, Sighting, Situation, Word};
use crate::scheduler::{ShareId, Trouble};
use crate::settings::SourcePolicy;
use crate::share::{Share, View};
use crate::status::ShareState;
use crate::wire::{self, Answer, Question, TableNews, TableWanted};

const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
/// After a crash, the catalog may seem this much staler than it is.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(600);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(900);

pub(super) struct Neighbourhood {
    pub(super) id: ShareId,
    share: Arc<Share>,
    pub(super) origin: Arc<Peer>,
    fetcher: Arc<Fetcher>,
    commands: Sender<Command>,
    state: Mutex<State>,
    pub(super) bearings: watch::Sender<Bearings>,
}

struct State {
    router: Router,
    neighbours: HashMap<PeerId, Neighbour>,
    is_partial: bool,
    /// When the catalog was last known to be current, and the last such time that was stored.
    confirmed: Option<SystemTime>,
    stored: Option<SystemTime>,
}

struct Neighbour {
    peer: Arc<Peer>,
    /// `None` without a connection.
    word: Option<Word>,
    /// While it is out of touch: when its catalog was last known to be current.
    confirmed: Option<SystemTime>,
    _listening: DropGuard,
}

impl Neighbourhood {
    pub(super) fn start(
        share: &Arc<Share>,
        own: PeerId,
        origin: &Arc<Peer>,
        fetcher: &Arc<Fetcher>,
        commands: Sender<Command>,
    ) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut router = Router::new(own, origin.id);
        let bearings = router.decide(Instant::now(), &Situation::default());
        let state =
            State { router, neighbours: HashMap::new(), is_partial: false, confirmed: None, stored: None };
        let id = ShareId(NEXT_ID.fetch_add(1, Relaxed));
        fetcher.guide(id, Some(bearings.guidance.clone()));
        let neighbourhood = Arc::new(Self {
            id,
            share: share.clone(),
            origin: origin.clone(),
            fetcher: fetcher.clone(),
            commands,
            state: Mutex::new(state),
            bearings: watch::Sender::new(bearings),
        });
        tokio::spawn(neighbourhood.clone().keep_reviewing());
        neighbourhood
    }

    pub(super) fn meet(self: &Arc<Self>, peers: &[Arc<Peer>], is_partial: bool) {
        self.review(|state| {
            state.is_partial = is_partial;
            let mut before = std::mem::take(&mut state.neighbours);
            for peer in peers {
                let neighbour = before.remove(&peer.id).unwrap_or_else(|| {
                    let stop = self.share.stopping.child_token();
                    tokio::spawn(
                        stop.clone().run_until_cancelled_owned(self.clone().keep_listening(peer.clone())),
                    );
                    let word = peer.link().map(|_| Word::Awaited(Instant::now()));
                    Neighbour { peer: peer.clone(), word, confirmed: None, _listening: stop.drop_guard() }
                });
                state.neighbours.insert(peer.id, neighbour);
            }
            before.into_keys().for_each(|id| self.fetcher.on_table(self.id, id, None));
        });
    }

    /// The peer that the bearings name.
    pub(super) fn peer(&self, id: PeerId) -> Arc<Peer> {
        self.state.lock().neighbours.get(&id).map_or(&self.origin, |neighbour| &neighbour.peer).clone()
    }

    /// Does `work` with the peer that has some role, and gives it up once another has that role.
    pub(super) async fn with<F: Future>(
        &self,
        role: fn(&Bearings) -> PeerId,
        work: impl FnOnce(Arc<Peer>) -> F,
    ) -> Option<F::Output> {
        let mut bearings = self.bearings.subscribe();
        let id = role(&bearings.borrow());
        tokio::select! {
            result = work(self.peer(id)) => Some(result),
            () = async { drop(bearings.wait_for(|it| role(it) != id).await) } => None,
        }
    }

    pub(super) fn upstream(&self) -> Option<Arc<Peer>> {
        let upstream = self.bearings.borrow().guidance.upstream;
        upstream.map(|id| self.peer(id))
    }

    /// The connected peers other than the origin, by name, and what each has said.
    pub(super) fn words(&self) -> Vec<(String, SourcePolicy, Word)> {
        let state = self.state.lock();
        let others = state.neighbours.values().filter(|it| it.peer.id != self.origin.id);
        let mut words: Vec<_> = others
            .filter_map(|it| Some((it.peer.name(), it.peer.preference().1, it.word.clone()?)))
            .collect();
        words.sort_by(|a, b| a.0.cmp(&b.0));
        words
    }

    /// The peers other than the origin that are dialled in vain, by name, and why.
    pub(super) fn absences(&self) -> Vec<(String, String)> {
        let peers = Vec::from_iter(self.state.lock().neighbours.values().map(|it| it.peer.clone()));
        let dialled = peers.iter().filter(|peer| peer.id != self.origin.id && peer.is_dialled());
        let mut absences = Vec::from_iter(dialled.filter_map(|peer| Some((peer.name(), peer.absence()?))));
        absences.sort();
        absences
    }

    pub(super) fn has_others(&self) -> bool {
        self.state.lock().neighbours.len() > 1
    }

    pub(super) fn pass_over(&self, id: PeerId) {
        self.review(|state| state.router.pass_over(id, Instant::now()));
    }

    pub(super) fn confirmed(&self) -> Option<SystemTime> {
        let stored = self.share.view.borrow().summary.confirmed;
        self.state.lock().confirmed.max(stored)
    }

    pub(super) fn stale_seconds(&self) -> Option<u64> {
        let in_touch = self.bearings.borrow().in_touch;
        self.confirmed().filter(|_| !in_touch).map(|time| time.elapsed().unwrap_or_default().as_secs())
    }

    async fn keep_reviewing(self: Arc<Self>) {
        let mut view = self.share.view.subscribe();
        let gist = |view: &View| (view.summary.cursor, view.activity == Some(ShareState::Fetching));
        while !self.share.stopping.is_cancelled() {
            let before = gist(&view.borrow());
            self.review(|_| {});
            let _ = tokio::time::timeout(REVIEW_INTERVAL, view.wait_for(|view| gist(view) != before)).await;
        }
        let _no_review = self.state.lock();
        self.fetcher.guide(self.id, None);
    }

    /// Changes the state, and takes new bearings.
    fn review(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if self.share.stopping.is_cancelled() {
            return;
        }
        let (stamp, settled, fetching) = {
            let View { summary, activity, .. } = &*self.share.view.borrow();
            (summary.cursor.map(|it| it.moment()), summary.settled, *activity == Some(ShareState::Fetching))
        };
        let sighting = |neighbour: &Neighbour| {
            let (word, id) = (neighbour.word.clone()?, neighbour.peer.id);
            let (link, (cost, policy)) = (neighbour.peer.answering_link()?, neighbour.peer.preference());
            let is_troubled = self.fetcher.report(id).trouble.is_some_and(Trouble::is_grave);
            let is_paused = link.limits().down() == Limit::Paused;
            Some(Sighting { id, cost, policy, rtt: link.stats().min_rtt, is_troubled, is_paused, word })
        };
        let situation = Situation {
            sightings: state.neighbours.values().filter_map(sighting).collect(),
            dialled: state.neighbours.values().filter(|it| it.peer.is_dialled()).count() as u32,
            stamp,
            is_partial: state.is_partial,
            fetching,
            is_backlogged: self.fetcher.is_backlogged(self.id),
        };
        let bearings = state.router.decide(Instant::now(), &situation);
        if settled {
            self.confirm(&mut state, &bearings);
        }
        let before = self.bearings.borrow().clone();
        if bearings.guidance != before.guidance {
            self.fetcher.guide(self.id, Some(bearings.guidance.clone()));
        }
        let relay = |bearings: &Bearings| bearings.guidance.upstream.filter(|&id| id != self.origin.id);
        if relay(&bearings) != relay(&before)
            && let Some(upstream) = bearings.guidance.upstream.and_then(|id| state.neighbours.get(&id))
        {
            tracing::info!("share {} now comes from {}", self.share.name, upstream.peer.name());
        }
        if bearings != before {
            self.bearings.send_replace(bearings);
        }
    }

    /// The catalog is as current as that of the peer that it is level with.
    fn confirm(&self, state: &mut State, bearings: &Bearings) {
        let level = state.neighbours.values().filter(|neighbour| {
            matches!(&neighbour.word, Some(Word::Offered(theirs)) if theirs.stamp <= bearings.headline.stamp)
        });
        let time = |it: &Neighbour| match bearings.in_touch && it.peer.id == bearings.followed {
            true => Some(SystemTime::now()),
            false => it.confirmed,
        };
        state.confirmed = state.confirmed.max(level.filter_map(time).max());
        let interval = if bearings.in_touch { CONFIRM_INTERVAL } else { Duration::from_secs(2) };
        if let Some(time) =
            state.confirmed.filter(|&time| state.stored.is_none_or(|stored| time > stored + interval))
        {
            state.stored = Some(time);
            let _ = self.commands.send(Command::Record(Record::Confirm(time)));
        }
    }

    async fn keep_listening(self: Arc<Self>, peer: Arc<Peer>) {
        let update = |change: &dyn Fn(&mut Neighbour)| {
            self.review(|state| state.neighbours.get_mut(&peer.id).into_iter().for_each(change));
        };
        loop {
            let link = peer.connection().await;
            update(&|it| it.word = it.word.take().or(Some(Word::Awaited(Instant::now()))));
            let listening = async {
                let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
                loop {
                    if self.listen(&link).await.is_err_and(|error| !error.is_passing()) {
                        update(&|it| it.word = Some(Word::Declined));
                    }
                    tokio::time::sleep(backoff.next_delay()).await;
                }
            };
            tokio::select! {
                biased;
                _ = link.closed() => {}
                () = peer.superseded(&link) => {}
                () = listening => {}
            }
            if peer.link().is_none() {
                update(&|it| it.word = None);
            }
        }
    }

    async fn listen(&self, link: &Link) -> Result<()> {
        let (id, origin) = (link.peer(), self.origin.id.as_bytes().to_vec());
        let wanted = TableWanted { known: self.fetcher.mark(self.id, id), origin };
        let mut stream = wire::ask(link, &self.share.name, Question::Table(wanted)).await?;
        let mut last = None;
        loop {
            let Answer::Table(TableNews { headline, delta, stale_seconds, has_failed }) =
                wire::next_answer(&mut stream).await?
            else {
                return Err(wire::unexpected());
            };
            if delta.is_some() || headline.is_none() {
                self.fetcher.on_table(self.id, id, delta.as_ref().filter(|_| headline.is_some()));
            }
            let word =
                Some(headline.map_or(if has_failed { Word::Failed } else { Word::Declined }, Word::Offered));
            if std::mem::replace(&mut last, word.clone()) != word {
                let confirmed =
                    stale_seconds.and_then(|it| SystemTime::now().checked_sub(Duration::from_secs(it)));
                self.review(|state| {
                    state.neighbours.entry(id).and_modify(|it| (it.word, it.confirmed) = (word, confirmed));
                });
            }
        }
    }
}
