//! How far a subscription and its jobs are, and what they wait for.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use longhaul_transport::{Limit, Rate};

use super::Subscription;
use super::download::Meter;
use crate::class::Class;
use crate::error::Error;
use crate::governor::Forecast;
use crate::job::{JobProgress, Order, Steering};
use crate::routing::Word;
use crate::settings::SourcePolicy;
use crate::status::{Role, ShareState, ShareStatus, Transfer};

const MAX_LISTED_TRANSFERS: usize = 20;
const MAX_NAMED_NEIGHBOURS: usize = 4;

impl Subscription {
    pub(crate) fn status(&self) -> ShareStatus {
        let mirror = self.settings.read().mirror.clone();
        let role = if mirror.is_some() { Role::Mirror } else { Role::Cache };
        let mut status = self.share.status(role, &mirror.unwrap_or_default());
        (status.upstream, status.stale_seconds) =
            (self.neighbourhood.upstream().map(|it| it.name()), self.stale_seconds());
        let mut moving = Vec::new();
        for meter in self.downloads.iter() {
            let (bytes, done_bytes) = (meter.need.content.size, meter.done_bytes.load(Relaxed));
            status.pending_bytes = status.pending_bytes.saturating_sub(done_bytes);
            if meter.need.content.has_manifest() && done_bytes < bytes {
                moving.push((done_bytes > 0, bytes, done_bytes, meter.value().clone()));
            }
        }
        moving.sort_unstable_by_key(|&(begun, bytes, ..)| std::cmp::Reverse((begun, bytes)));
        let transfer = |(_, bytes, done_bytes, meter): (bool, u64, u64, Arc<Meter>)| Transfer {
            path: meter.need.path.clone(),
            bytes,
            done_bytes,
        };
        status.transfers = moving.into_iter().take(MAX_LISTED_TRANSFERS).map(transfer).collect();
        if status.reason.is_none() {
            let frozen = self.share.view.borrow().summary.notes.frozen.clone();
            let is_stopped = || self.downloads.iter().all(|meter| meter.urgency().class > Class::Interactive);
            let pause = self.pause().filter(|_| !self.downloads.is_empty() && is_stopped());
            (status.state, status.reason) = match (self.obstacle(), pause) {
                (Some(obstacle), _) => (ShareState::Waiting, Some(obstacle)),
                (None, Some(pause)) => (ShareState::Paused, Some(pause)),
                _ => (
                    status.state,
                    frozen.map(|why| format!("at the origin: {why}")).or_else(|| self.pins.problem()),
                ),
            };
        }
        match status.state {
            ShareState::Current if status.pending_files > 0 => status.state = ShareState::Deferred,
            ShareState::Fetching | ShareState::Paused if status.pending_bytes > 0 => {
                // What no job asks for may not be coming at all, and a job may have a limit of its own.
                let automatic = self.settings.read().automatic;
                let all = automatic.then(|| self.seconds_for(status.pending_bytes, None, None)).flatten();
                let jobs = self.orders.iter().filter_map(|order| self.job_progress(&order).seconds_left);
                status.seconds_left = jobs.chain(all).max();
            }
            _ => {}
        }
        status
    }

    pub(crate) fn job_progress(&self, order: &Order) -> JobProgress {
        let mut progress = order.progress.lock().clone();
        let Steering { class, rate } = *order.steering.borrow();
        for meter in self.downloads.iter().filter(|meter| meter.standing().claim == Some(order.id)) {
            progress.pending_bytes = progress.pending_bytes.saturating_sub(meter.done_bytes.load(Relaxed));
        }
        let pause =
            || self.pause().filter(|_| progress.pending_files > 0 && class != Some(Class::Interactive));
        let fault = self.share.view.borrow().fault.clone();
        progress.reason = fault.or_else(|| self.obstacle()).or_else(pause);
        if progress.pending_bytes > 0 {
            progress.seconds_left = self.seconds_for(progress.pending_bytes, class, rate);
        }
        progress
    }

    fn seconds_for(&self, bytes: u64, class: Option<Class>, rate: Option<Rate>) -> Option<u64> {
        // How long a pause beyond the upstream lasts is not known here.
        let upstream = self
            .neighbourhood
            .upstream()
            .filter(|_| !self.is_paused_beyond() || class == Some(Class::Interactive))?;
        let forecast = self.fetcher.governor.forecast(&upstream.link()?);
        let forecast = if class == Some(Class::Interactive) { forecast.unpaused() } else { forecast };
        let own = Forecast::constant(rate.map_or(Limit::Unlimited, Limit::At));
        forecast.and(&own).seconds_for(bytes, self.fetcher.speed(self.neighbourhood.id, upstream.id))
    }

    /// Why the origin cannot be followed, or its content not be had.
    pub(super) fn obstacle(&self) -> Option<String> {
        let (bearings, origin) = (self.bearings().borrow().clone(), self.origin.name());
        if bearings.guidance.upstream.is_some_and(|upstream| upstream != self.origin.id) {
            let objection = self.following.relay_objection.lock().clone();
            return objection
                .filter(|(relay, _)| *relay == bearings.followed)
                .map(|(_, error)| error.to_string());
        }
        let absence = self.origin.absence().map(|why| format!("no connection to {origin}: {why}"));
        let direct = absence.or_else(|| self.following.objection.borrow().as_ref().map(Error::to_string));
        let direct = direct.or_else(|| match self.origin.preference().1 {
            _ if self.origin.link()?.is_silent() => Some(format!("{origin} has stopped answering")),
            SourcePolicy::Never => {
                Some(format!("{origin} has `source = \"never\"`, and no relay leads to it"))
            }
            _ => None,
        });
        let words = self.neighbourhood.words();
        let others = words.iter().take(MAX_NAMED_NEIGHBOURS).filter_map(|(name, policy, word)| match word {
            Word::Offered(_) if *policy == SourcePolicy::Never => {
                Some(format!("{name} has it, but has `source = \"never\"` here"))
            }
            Word::Failed => Some(format!("the share has failed at {name}, whose status says why")),
            Word::Offered(headline) if headline.route.is_none() => {
                Some(format!("{name} has no way to it either"))
            }
            Word::Declined => Some(format!(
                "{name} does not relay it to this agent (check its subscription, and the origin's `to` list)"
            )),
            _ => None,
        });
        let direct = direct?;
        let absences = self.neighbourhood.absences().into_iter().take(MAX_NAMED_NEIGHBOURS);
        let others = others.chain(absences.map(|(name, why)| format!("no connection to {name}: {why}")));
        Some([direct].into_iter().chain(others).collect::<Vec<_>>().join("; "))
    }

    fn is_paused_beyond(&self) -> bool {
        self.bearings().borrow().guidance.is_paused_beyond
    }

    /// Who has paused transfers from the upstream.
    pub(crate) fn pause(&self) -> Option<String> {
        let upstream = self.neighbourhood.upstream()?;
        let limits = upstream.link()?.limits().clone();
        match (limits.ours.terms.down_bits_per_second, limits.theirs.up_bits_per_second) {
            (Some(0), _) => Some("transfers are paused here; `longhaul schedule` says until when".into()),
            (_, Some(0)) => Some(format!("transfers are paused at {}", upstream.name())),
            _ if self.is_paused_beyond() => {
                Some(format!("transfers are paused between {} and the origin", upstream.name()))
            }
            _ => None,
        }
    }
}
