//! The thread of a subscription that has a mirror: the one place where that and its index change.

mod claims;
mod downloads;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use claims::Claim;
use longhaul_lar::{
    ClaimId, Content, Cursor, Error as LarError, Mirror, MirrorSettings, Rank, Reports, Summary,
};

use super::command::{Command, Finish};
use super::lineage::Lineage;
use super::ranks::{self, Underway};
use super::records::Record;
use super::retry::Retry;
use super::session::Opening;
use super::{Session, Subscription};
use crate::charter::Charter;
use crate::settings::SubscribeSettings;
use crate::share;
use crate::status::ShareState;

/// Staged files gather for this long, so that one sync serves them all.
const PLACE_INTERVAL: Duration = Duration::from_millis(500);
/// How often deletions are carried out while files are still coming.
const TIDY_INTERVAL: Duration = Duration::from_secs(2);
/// How often spares are looked at while nothing else happens.
const SPARES_INTERVAL: Duration = Duration::from_secs(10);
const MAX_COMMANDS_AT_ONCE: usize = 32 << 10;

pub(super) struct Worker<'a> {
    subscription: &'a Subscription,
    session: Arc<Session>,
    mirror: Mirror,
    /// Complete in staging, and since when the first has been.
    staged: Vec<(Rank, Content)>,
    staged_since: Instant,
    underway: Underway,
    claims: HashMap<ClaimId, Claim>,
    /// Each with the catalog version that it waits for.
    finishing: Vec<(u64, Finish)>,
    untidy: bool,
    tidied: Instant,
    audited: Instant,
    retry: Retry,
    lineage: Lineage,
    /// Since the last [`Finish`], a download has failed in a way that a newer catalog may mend.
    source_changed: bool,
    /// The version of the catalog for which the mirror is next going to be complete.
    goal: Option<Cursor>,
}

type Outcome<T = ()> = Result<T, LarError>;

impl<'a> Worker<'a> {
    /// Works until something fails. Commands that are awaited and unfinished stay in `carried`.
    pub(super) fn run(
        subscription: &'a Subscription,
        path: PathBuf,
        commands: &Receiver<Command>,
        carried: &mut Vec<Command>,
    ) -> Outcome {
        let SubscribeSettings { from, filter, setuid, confirm_command, .. } =
            subscription.settings.read().clone();
        let settings = MirrorSettings { path, origin: from.to_string(), filter, setuid, confirm_command };
        let (mirror, store) =
            Mirror::open(&subscription.share.index, settings, subscription.share.progress.clone())?;
        let opening = Opening::new(subscription, store, Some(mirror.staging()));
        let now = Instant::now();
        let mut worker = Self {
            subscription,
            session: opening.session.clone(),
            mirror,
            staged: Vec::new(),
            staged_since: now,
            underway: Underway::default(),
            claims: HashMap::new(),
            finishing: Vec::new(),
            untidy: true,
            tidied: now,
            audited: now,
            retry: Retry::new(),
            lineage: Lineage::default(),
            source_changed: false,
            goal: None,
        };
        let result = worker.serve(&opening, commands, carried);
        if matches!(result, Err(LarError::Stopped)) {
            opening.close(&worker.mirror);
        }
        subscription.downloads.clear();
        carried.extend(worker.finishing.into_iter().map(|(_, finish)| Command::Finish(finish)));
        carried.extend(worker.claims.into_values().filter_map(Claim::unfinished).map(Command::Claim));
        result
    }

    fn serve(
        &mut self,
        opening: &Opening<'_>,
        commands: &Receiver<Command>,
        carried: &mut Vec<Command>,
    ) -> Outcome {
        self.begin(opening)?;
        loop {
            self.session.share.progress.check()?;
            self.session.called.store(u8::MAX, Relaxed);
            for _ in 0..MAX_COMMANDS_AT_ONCE {
                let Some(command) = carried.pop().or_else(|| commands.try_recv().ok()) else { break };
                self.obey(command, carried)?;
            }
            if let Some(wait) = self.work()? {
                carried.extend(commands.recv_timeout(wait));
            }
        }
    }

    /// Finds out what is on the disk, takes up what a crash has cut short, and opens the share to others.
    fn begin(&mut self, opening: &Opening<'_>) -> Outcome {
        // Readers and peers do not wait for a look at every file, unless that may be what failed last time.
        let is_early = self.session.share.view.borrow().fault.is_none();
        if is_early {
            opening.announce(share::View { activity: Some(ShareState::Scanning), ..self.view()? })?;
        }
        self.mirror.first_audit()?;
        self.reconfigure()?;
        let view = self.view()?;
        if !self.tell_completeness(&view.summary)? {
            self.session.list_held()?;
        }
        // Downloads go by the catalog's version. Nobody is woken, who would take the last fault for a new one.
        self.session.share.view.send_if_modified(|own| {
            own.summary = view.summary;
            false
        });
        while self.mirror.is_recovering()? {
            self.step()?;
        }
        if is_early { self.publish() } else { opening.announce(self.view()?) }
    }

    fn obey(&mut self, command: Command, carried: &mut Vec<Command>) -> Outcome {
        match command {
            Command::Record(record) => self.keep(record)?,
            Command::Doubt(suspect) => {
                self.mirror.doubt(suspect)?;
                self.untidy = true;
            }
            Command::Hasten(contents, class) => {
                self.mirror.hasten(&contents, ranks::of_job(class, u64::MAX))?
            }
            Command::Downloaded { session, .. } if session != self.session.number => {}
            Command::Downloaded { content, failure: None, .. } => self.on_staged(content),
            Command::Downloaded { content, failure: Some(failure), .. } => {
                self.on_failure(content, &failure)?
            }
            Command::Audit { rehash, reply } => match self.audit(rehash) {
                Ok(mismatched) => drop(reply.send(Ok(mismatched))),
                Err(error) => {
                    carried.push(Command::Audit { rehash, reply });
                    return Err(error);
                }
            },
            Command::Finish(finish) => {
                self.finishing.push((self.mirror.cursor().map_or(0, |cursor| cursor.version), finish));
                self.source_changed = false;
                self.retry_now()?;
            }
            Command::Claim(claiming) => self.claim(claiming)?,
            Command::Steer(claim) => self.steer(claim)?,
            Command::EndClaim(claim) => self.end_claim(claim)?,
            Command::Reconfigure => self.reconfigure()?,
            // The stop may have come since the last check, and nothing else would end the next wait.
            Command::Wake => self.session.share.progress.check()?,
        }
        Ok(())
    }

    fn keep(&mut self, record: Record) -> Outcome {
        let Some(applied) = record.keep(&mut self.mirror, &self.session)? else { return Ok(()) };
        self.untidy = true;
        if applied.starts_over {
            self.claims.values_mut().for_each(Claim::forget);
            self.goal = None;
        }
        self.cancel_superseded()?;
        let charter = self.session.share.view.borrow().summary.charter.clone();
        self.publish()?;
        if self.session.share.view.borrow().summary.charter != charter {
            self.reconfigure()?;
        }
        applied.conclude(&self.session);
        Ok(())
    }

    /// Does the most pressing thing. Returns how long to wait, if there is nothing to do now.
    fn work(&mut self) -> Outcome<Option<Duration>> {
        self.rerank()?;
        self.review_claims()?;
        let now = Instant::now();
        let (on_their_way, may_step) = (self.subscription.downloads.len(), self.may_step()?);
        let place_at = (!self.staged.is_empty()).then(|| self.staged_since + PLACE_INTERVAL);
        self.mirror.set_borrowers(self.session.fetcher.lenders.borrowers(&self.session));
        let interval =
            self.untidy.then_some(TIDY_INTERVAL).or(self.mirror.has_spares().then_some(SPARES_INTERVAL));
        let tidy_at = interval.map(|interval| self.tidied + interval);
        let audit_at = self.audited + self.subscription.settings.read().rescan;
        let is_due = |time: Option<Instant>| time.is_some_and(|time| time <= now);
        if let Some(rank) = self.ready_to_place()?.or(is_due(place_at).then_some(Rank(u8::MAX))) {
            self.place(rank)?;
        } else if may_step {
            self.step()?;
        } else if on_their_way == 0 && self.retry.space_may_be_free() {
            self.tidy(false)?;
            self.retry_now()?;
        } else if let Some(finished) = self.finished()? {
            return self.finish(finished).map(|()| None);
        } else if is_due(tidy_at) || (self.untidy && on_their_way == 0) {
            self.tidy(false)?;
        } else if is_due(Some(audit_at)) {
            self.audit(false)?;
        } else {
            // While the origin's folder is away, nothing that failed there can succeed.
            let frozen = self.session.share.view.borrow().summary.notes.frozen.is_some();
            let retry_at = self.retry.plan(now, !frozen && self.mirror.has_failures()?);
            if is_due(retry_at) {
                return self.retry_now().map(|()| None);
            }
            let next = [place_at, tidy_at, retry_at].into_iter().flatten().fold(audit_at, Instant::min);
            return Ok(Some(next.saturating_duration_since(now)));
        }
        self.publish().map(|()| None)
    }

    fn reconfigure(&mut self) -> Outcome {
        let settings = self.subscription.settings.read().clone();
        let advised = Charter::read(&self.mirror.summary()?.charter).priorities();
        self.mirror.set_ranking(ranks::ranking(&settings.priorities, &advised, settings.automatic))
    }

    fn audit(&mut self, rehash: bool) -> Outcome<Reports> {
        self.session.share.view.send_modify(|view| view.activity = Some(ShareState::Scanning));
        let mismatched = self.mirror.audit(rehash)?;
        (self.untidy, self.audited) = (true, Instant::now());
        self.publish().map(|()| mismatched)
    }

    fn tidy(&mut self, confirm_deletions: bool) -> Outcome {
        let downloads = self.subscription.downloads.iter().map(|meter| meter.need.content.hash);
        let in_use: HashSet<_> = downloads.chain(self.lineage.bequeathed()).collect();
        self.mirror.tidy(&in_use, confirm_deletions)?;
        if in_use.is_empty() && !self.mirror.has_failures()? && !self.mirror.has_unchecked()? {
            self.lineage.clear();
        }
        (self.untidy, self.tidied) = (false, Instant::now());
        Ok(())
    }

    /// The place in `finishing` of one that has nothing left to wait for.
    fn finished(&mut self) -> Outcome<Option<usize>> {
        self.finishing.retain(|(_, finish)| !finish.reply.is_closed());
        for (at, (version, _)) in self.finishing.iter().enumerate() {
            if self.mirror.is_settled() && !self.mirror.is_working_on(*version)? {
                return Ok(Some(at));
            }
        }
        Ok(None)
    }

    fn finish(&mut self, at: usize) -> Outcome {
        let (version, confirm_deletions) = (self.finishing[at].0, self.finishing[at].1.confirm_deletions);
        self.tidy(confirm_deletions)?;
        self.publish()?;
        // Tidying may have come upon more to do.
        if !self.mirror.is_working_on(version)? {
            let (_, finish) = self.finishing.remove(at);
            let _ = finish.reply.send(Ok(self.source_changed && self.mirror.has_failures()?));
        }
        Ok(())
    }

    fn retry_now(&mut self) -> Outcome {
        self.retry.on_retry(Instant::now());
        self.untidy = true;
        self.mirror.retry()
    }

    fn view(&self) -> Outcome<share::View> {
        let summary = self.mirror.summary()?;
        let busy = !summary.settled
            || self.untidy
            || !self.subscription.downloads.is_empty()
            || self.mirror.has_unchecked()?;
        let (store, activity) = (Some(self.session.store.clone()), busy.then_some(ShareState::Fetching));
        if let Some(held) = &summary.held
            && self.session.share.view.borrow().summary.held.as_ref() != Some(held)
        {
            tracing::error!("{held}");
        }
        Ok(share::View { summary, store, fault: None, activity })
    }

    fn publish(&mut self) -> Outcome {
        let view = self.view()?;
        self.tell_completeness(&view.summary)?;
        self.session.share.view.send_replace(view);
        Ok(())
    }

    /// Tells neighbours of a version whose content is all here, if there is a new one. A share that never
    /// rests still gets there, since the goal stays put until it is reached.
    fn tell_completeness(&mut self, summary: &Summary) -> Outcome<bool> {
        let is_whole = {
            let settings = self.subscription.settings.read();
            settings.relay
                && settings.filter.wants_everything()
                && (settings.automatic || summary.pending_files == 0)
        };
        let (latest, mut has_told) = (summary.cursor.filter(|_| summary.settled), false);
        for goal in [self.goal.take(), latest].into_iter().flatten().filter(|_| is_whole) {
            if self.mirror.is_working_on(goal.version)? {
                self.goal = Some(goal);
                break;
            }
            self.session.set_complete(Some(goal));
            has_told = true;
        }
        Ok(has_told)
    }
}
