//! Sends a journal's changes to the origin, one batch at a time, and tells those who wait for that.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use longhaul_lar::{Content, Demand, Flush, Hash, Journal, Parcel, Plan, Sealed, printable};
use longhaul_transport::Backoff;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{Notify, SetOnce, watch};
use tokio::time::{sleep, timeout};

use super::letters::{Ask, Commit, Told};
use super::rules::Rules;
use super::shipping::{self, Lanes};
use super::{Scribe, off_network};
use crate::class::Class;
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::status::WritingMode;
use crate::wire;

/// How often a journal is looked through for what has become due.
const TICK: Duration = Duration::from_millis(250);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// Smaller files travel together, up to this much.
const GROUP_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Sending {
    waiters: Mutex<Vec<Weak<Waiter>>>,
    /// Somebody waits, or a parcel has arrived.
    hurry: Notify,
    /// The class of each parcel that is on its way, by number.
    classes: Mutex<HashMap<u64, Arc<watch::Sender<Class>>>>,
    pub(super) lanes: Lanes,
}

struct Waiter {
    flush: Flush,
    class: Class,
    outcome: SetOnce<Result<()>>,
}

/// What one look through the journal has come to.
enum Round {
    SentBatch,
    /// There are changes, but no batch is ready.
    Waiting,
    /// Nothing is going to be sent until there is an edit.
    Idle,
}

/// What decides how much may be sent now.
struct Conditions {
    rules: Arc<Rules>,
    /// Of the catalog. `None` without one, or while there is no way to the origin.
    generation: Option<u64>,
    is_weak: bool,
    is_paused: bool,
}

impl Scribe {
    /// Waits until the origin has what has been changed of an object so far, or of all, or has refused that. It goes
    /// on waiting while there is no way there.
    pub(crate) async fn flush(
        self: &Arc<Self>,
        object: Option<u64>,
        max_bytes: u64,
        class: Class,
    ) -> Result<()> {
        let own = self.clone();
        let begin = move |journal: &mut Journal| {
            let waiter =
                Arc::new(Waiter { flush: journal.flush(object, max_bytes), class, outcome: SetOnce::new() });
            own.sending.waiters.lock().push(Arc::downgrade(&waiter));
            own.tell_waiters(journal);
            Ok(waiter)
        };
        let waiter = self.with_journal(begin).await?;
        self.edited.notify_one();
        self.sending.hurry.notify_one();
        self.stopping.run_until_cancelled(waiter.outcome.wait()).await.cloned().unwrap_or(Err(Error::Stopped))
    }

    /// Makes room in the journal by sending all of it, for as long as the site is connected.
    pub(crate) async fn drain(self: &Arc<Self>) {
        self.while_connected(self.flush(None, u64::MAX, Class::High)).await;
    }

    pub(super) async fn is_sent(self: &Arc<Self>, object: u64) -> bool {
        let rules = self.rules();
        let look = move |journal: &mut Journal| {
            let flush = journal.flush(Some(object), u64::MAX);
            Ok(journal.outcome(&flush, &|path, is_folder| rules.is_local(path, is_folder)).is_some())
        };
        self.with_journal(look).await.unwrap_or(true)
    }

    fn tell_waiters(&self, journal: &Journal) {
        let rules = self.rules();
        self.sending.waiters.lock().retain(|waiter| {
            let Some(waiter) = waiter.upgrade() else { return false };
            let outcome = journal.outcome(&waiter.flush, &|path, is_folder| rules.is_local(path, is_folder));
            outcome.map(|outcome| waiter.outcome.set(outcome.map_err(Error::Refused))).is_none()
        });
    }

    /// What to tell the user while a pause holds back the changes that nobody waits for.
    pub(crate) fn pause(&self) -> Option<String> {
        let is_paused = self.share.herald()?.limits().up() == longhaul_transport::Limit::Paused;
        is_paused.then(|| {
            "sending is paused, here or at the other end; `longhaul schedule` says until when".into()
        })
    }

    /// It never returns.
    pub(super) async fn keep_sending(self: &Arc<Self>) {
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let rest = match self.send_some().await {
                Ok(Round::SentBatch) => {
                    backoff.reset();
                    continue;
                }
                Ok(Round::Waiting) => TICK,
                Ok(Round::Idle) => {
                    self.edited.notified().await;
                    TICK
                }
                Err(error) => {
                    self.on_failure(&error).await;
                    let delay = backoff.next_delay();
                    sleep(FIRST_RETRY).await;
                    delay
                }
            };
            let _ = timeout(rest, self.sending.hurry.notified()).await;
        }
    }

    async fn on_failure(self: &Arc<Self>, error: &Error) {
        if error.is_interruption() {
            return;
        }
        let (own, why) = (self.clone(), error.to_string());
        self.set_problem(Some(why.clone()));
        let note = move |journal: &mut Journal| {
            journal.on_refusal(&why);
            own.tell_waiters(journal);
        };
        let _ = self.note(note).await;
    }

    async fn send_some(self: &Arc<Self>) -> Result<Round> {
        if self.fault.lock().is_some() {
            return Ok(Round::Idle);
        }
        let generation = self.share.share().view.borrow().summary.cursor.map(|cursor| cursor.generation);
        let conditions = Conditions {
            rules: self.rules(),
            generation: generation.filter(|_| self.is_in_touch()),
            is_weak: self.mode() == WritingMode::Weak,
            is_paused: self.pause().is_some(),
        };
        let own = self.clone();
        let planned = self.with_journal(move |journal| own.plan(journal, conditions)).await?;
        let Some((Plan { parcels, pressing, sealed }, urgency)) = planned else {
            self.set_problem(None);
            return Ok(Round::Idle);
        };
        self.dispatch(parcels, |number| if pressing.contains(&number) { urgency } else { Class::Low });
        let classes = self.sending.classes.lock().clone();
        for class in pressing.iter().filter_map(|number| classes.get(number)) {
            class.send_if_modified(|class| std::mem::replace(class, urgency.min(*class)) > urgency);
        }
        match sealed {
            Some(sealed) => self.commit(sealed).await.map(|()| Round::SentBatch),
            None => Ok(Round::Waiting),
        }
    }

    /// What to send, and the class of what somebody waits for. `None` if the journal is empty.
    fn plan(&self, journal: &mut Journal, conditions: Conditions) -> Result<Option<(Plan, Class)>> {
        let Conditions { rules, generation, is_weak, is_paused } = conditions;
        self.tell_waiters(journal);
        if self.is_reintegrating.load(Relaxed)
            && journal.is_drained(&|path, is_folder| rules.is_local(path, is_folder))
        {
            self.is_reintegrating.store(false, Relaxed);
        }
        if journal.is_empty() {
            return Ok(None);
        }
        let Some(generation) = generation else { return Ok(Some((Plan::default(), Class::Low))) };
        let mut waiters = Vec::from_iter(self.sending.waiters.lock().iter().filter_map(Weak::upgrade));
        waiters.retain(|waiter| !is_paused || waiter.class == Class::Interactive);
        // Nothing can be edited while the journal is of another generation, so all of it goes at once.
        let is_outdated = journal.is_outdated(generation);
        let plan = journal.plan(&Demand {
            flushes: &Vec::from_iter(waiters.iter().map(|waiter| waiter.flush)),
            is_open: is_outdated || !(is_weak || is_paused),
            is_local: &|path, is_folder| !is_outdated && rules.is_local(path, is_folder),
            now: Instant::now(),
        })?;
        let classes =
            waiters.iter().map(|waiter| waiter.class).chain(is_outdated.then_some(Class::Interactive));
        Ok(Some((plan, classes.min().unwrap_or(Class::Low))))
    }

    /// Ships parcels in the background, the small ones of a class in groups.
    fn dispatch(self: &Arc<Self>, parcels: Vec<Parcel>, urgency: impl Fn(u64) -> Class) {
        let (rules, mut groups) = (self.rules(), Vec::<(Class, u64, Vec<Parcel>)>::new());
        for parcel in parcels {
            let class = rules.classifier.class(&parcel.path).min(urgency(parcel.number));
            let bytes = parcel.draft.size();
            match groups
                .iter_mut()
                .rfind(|group| group.0 == class)
                .filter(|group| group.1 + bytes <= GROUP_BYTES)
            {
                Some(group) => {
                    group.1 += bytes;
                    group.2.push(parcel);
                }
                None => groups.push((class, bytes, vec![parcel])),
            }
        }
        for (class, _, parcels) in groups {
            let (own, class) = (self.clone(), Arc::new(watch::Sender::new(class)));
            self.sending.classes.lock().extend(parcels.iter().map(|parcel| (parcel.number, class.clone())));
            self.spawn(async move {
                let shipped = own.ship(&parcels, &class).await;
                if let Err(error) = &shipped {
                    own.on_shipping_failure(&parcels, error).await;
                }
                own.sending.classes.lock().retain(|_, other| !Arc::ptr_eq(other, &class));
                let mut contents = shipped.unwrap_or_default().into_iter();
                let note = move |journal: &mut Journal| {
                    parcels.iter().for_each(|parcel| journal.on_shipped(parcel, contents.next()));
                };
                let _ = own.note(note).await;
                own.sending.hurry.notify_one();
            });
        }
    }

    async fn on_shipping_failure(self: &Arc<Self>, parcels: &[Parcel], error: &Error) {
        if !error.is_interruption() {
            let why = error.to_string();
            let numbers = Vec::from_iter(parcels.iter().map(|parcel| parcel.number));
            self.set_problem(Some(why.clone()));
            let _ = self.note(move |journal| journal.on_refusal_of(&numbers, &why)).await;
        }
        sleep(FIRST_RETRY).await;
    }

    async fn commit(self: &Arc<Self>, Sealed { batch, mut inline, .. }: Sealed) -> Result<()> {
        let (own, session) = (self.clone(), self.share.session().await.ok().flatten());
        let pack = move || {
            if let Some(session) = session {
                for (content, bytes) in &inline {
                    session.keep_written(*content, Vec::new(), |_| Ok(bytes.clone()))?;
                }
            }
            let bytes = batch.encode_to_vec();
            let content = Content { hash: Hash::of(&bytes), size: bytes.len() as u64 };
            inline.push((content, bytes));
            let pieces = shipping::pieces_of(&inline).into_iter().map(|piece| own.compress(piece, true));
            Ok((content, Vec::from_iter(pieces)))
        };
        let (content, mut pieces) = off_network(pack).await?;
        let piece = pieces.pop().unwrap_or_default();
        for piece in pieces {
            self.ask(Ask::Piece(piece), None).await?;
        }
        let Told::Settlement(settlement) =
            self.ask(Ask::Commit(Commit { batch: content.into(), piece }), None).await?
        else {
            return Err(wire::unexpected());
        };
        self.set_problem(None);
        self.reach(settlement.cursor).await;
        for path in settlement.conflicts.iter().filter(|_| matches!(self.share, Running::Subscription(_))) {
            let (share, path) = (&self.share.share().name, printable(path));
            tracing::warn!(
                "share {share}: a change made here met another; the version that lost the name is {path:.4096}"
            );
        }
        self.conflicts.fetch_add(settlement.conflicts.len() as u64, Relaxed);
        let is_void = settlement.is_void();
        self.with_journal(move |journal| Ok(journal.settle(&settlement)?)).await?;
        // It is sent again, but not in a tight loop.
        if is_void { Err(Error::Stopped) } else { Ok(()) }
    }
}
