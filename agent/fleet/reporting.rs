//! When a site reports, and how its manager takes that in.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jiff::Timestamp;
use longhaul_engine::{Role, ShareStatus};
use longhaul_transport::PeerId;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use super::Fleet;
use super::report::Report;
use crate::{conflicts, saved};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// Between two reports: after a change, while content moves, and otherwise.
const CHANGE_INTERVAL: Duration = Duration::from_secs(2);
const BUSY_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_INTERVAL: Duration = Duration::from_secs(60);
/// A larger one goes without its lists of paths.
const MAX_FULL_REPORT_BYTES: usize = 256 << 10;
const SAVE_INTERVAL: Duration = Duration::from_secs(600);
const NEWCOMER_SAVE_DELAY: Duration = Duration::from_secs(10);
const CONFLICT_INTERVAL: Duration = Duration::from_secs(2);
/// A search for conflicts is followed by a rest of this many times its length.
const CONFLICT_REST_FACTOR: u32 = 50;

impl Fleet {
    pub(super) async fn keep_reporting(self: Arc<Self>) {
        tokio::join!(self.keep_manager_informed(), self.keep_own_history());
    }

    /// Reports are not queued: after an outage, the manager hears how things are then.
    async fn keep_manager_informed(&self) {
        let mut last: Option<(Instant, PeerId, Value)> = None;
        loop {
            sleep(LOOK_INTERVAL).await;
            let Some(manager) = self.in_force().config.manager.as_ref().map(|it| it.id) else { continue };
            let (mut report, began) = (self.observe(), Instant::now());
            let gist = report.gist();
            let is_due = last.as_ref().is_none_or(|(then, told, old)| {
                let usual = if report.is_busy() { BUSY_INTERVAL } else { IDLE_INTERVAL };
                then.elapsed() >= if *told == manager && *old == gist { usual } else { CHANGE_INTERVAL }
            });
            if !is_due {
                continue;
            }
            let mut text = serde_json::to_vec(&report).unwrap_or_default();
            if text.len() > MAX_FULL_REPORT_BYTES {
                report.drop_paths();
                text = serde_json::to_vec(&report).unwrap_or_default();
            }
            let result = self.courier.report(manager, &text).await;
            last = Some((began, manager, if result.is_ok() { gist } else { Value::Null }));
            self.view.amend_notes(|notes| notes.report_error = result.err().map(|error| error.to_string()));
        }
    }

    async fn keep_own_history(&self) {
        loop {
            if self.in_force().config.admin.is_some() {
                let report = self.observe();
                self.roster.lock().enter_own(&report, Timestamp::now());
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    pub(super) async fn take_reports(self: Arc<Self>, mut reports: mpsc::Receiver<(PeerId, Bytes)>) {
        let mut save_at = Instant::now() + SAVE_INTERVAL;
        let mut misunderstood = BTreeSet::new();
        loop {
            if Instant::now() >= save_at {
                self.save_roster().await;
                save_at = Instant::now() + SAVE_INTERVAL;
            }
            let Ok(next) = timeout_at(save_at, reports.recv()).await else { continue };
            let (Some((site, text)), in_force) = (next, self.in_force()) else { return };
            if site == self.id || in_force.is_revoked(site) {
                continue;
            }
            let is_peer = in_force.is_peer(site);
            match Report::read(&text) {
                Ok(report) => {
                    if self.roster.lock().enter(site, is_peer, report, text.len(), Timestamp::now()) {
                        save_at = save_at.min(Instant::now() + NEWCOMER_SAVE_DELAY);
                    }
                }
                Err(error) if is_peer && misunderstood.insert(site) => {
                    let error = longhaul_lar::printable(&error.to_string());
                    tracing::warn!(
                        "a report from {site} cannot be read, so the site may seem offline: {error}"
                    );
                }
                Err(error) => tracing::debug!("a report from {site} cannot be read: {error}"),
            }
        }
    }

    pub(super) async fn save_roster(&self) {
        let peers = Vec::from_iter(self.in_force().config.peers.values().map(|peer| peer.id));
        let Some(roster) = self.roster.lock().tidy(&peers, Timestamp::now()).cloned() else { return };
        if let Err(error) = saved::save(super::roster::file(&self.home), &roster).await {
            tracing::warn!("what the sites have reported will not outlast a restart: {error:#}");
        }
    }

    /// Keeps the conflict copies of the published shares listed, for reports. Only an origin reports them.
    pub(super) async fn watch_conflicts(self: Arc<Self>) {
        let mut searched = Vec::new();
        loop {
            let (began, config) = (Instant::now(), &self.in_force().config);
            if !config.publish.is_empty() {
                let has_writers = |share: &ShareStatus| share.role == Role::Origin && share.writing.is_some();
                let shares = self.view.engine.status().shares.into_iter().filter(has_writers);
                let versions =
                    Vec::from_iter(shares.map(|share| (share.name, share.generation, share.version)));
                let volumes = versions.iter().filter_map(|(name, ..)| self.view.engine.volume(name).ok());
                if versions != searched
                    && let Ok(conflicts) = conflicts::list(volumes.collect()).await
                {
                    (self.observer.lock().conflicts, searched) = (conflicts, versions);
                }
            }
            sleep(CONFLICT_INTERVAL.max(began.elapsed().min(IDLE_INTERVAL / 10) * CONFLICT_REST_FACTOR))
                .await;
        }
    }
}
