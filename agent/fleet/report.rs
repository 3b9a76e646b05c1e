//! What a site says of itself, as JSON. Any field may be missing, since a site and its manager are upgraded apart.

use std::collections::BTreeMap;
use std::time::Instant;

use longhaul_engine::{BandwidthStatus, CacheStatus, PeerStatus, ShareState, ShareStatus};
use longhaul_lar::printable;
use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Fleet, PolicyState};
use crate::config::policy::{Outline, Stretch};
use crate::conflicts::Conflict;
use crate::control::AgentStatus;
use crate::jobs::JobStatus;

const MAX_PATHS: usize = 10;
const MAX_JOBS: usize = 50;
const MAX_CONFLICTS: usize = 50;
const MAX_TEXT_CHARS: usize = 8 << 10;
/// Below this, what moves is taken for housekeeping.
const BUSY_BITS_PER_SECOND: u64 = 100_000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Report {
    pub(super) name: String,
    pub(super) config_error: Option<String>,
    /// Warnings about changes that no subscription is left to send.
    pub(super) stranded: Vec<String>,
    /// The agents that the report passes, the manager last.
    pub(super) way: Vec<PeerId>,
    pub(super) links: Vec<LinkReport>,
    pub(super) outline: Outline,
    pub(super) meter: Meter,
    #[serde(flatten)]
    pub(super) facts: Facts,
}

/// The part of a report that is shown as it is.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Facts {
    pub(crate) version: Option<String>,
    uptime_seconds: Option<u64>,
    timezone: Option<String>,
    pub(crate) warnings: Vec<String>,
    pub(crate) policy: Option<PolicyState>,
    pub(crate) send_bits_per_second: Option<u64>,
    pub(crate) receive_bits_per_second: Option<u64>,
    pub(super) bandwidth: Option<BandwidthStatus>,
    cache: Option<CacheStatus>,
    proxy: Value,
    week: Vec<Stretch>,
    pub(crate) usage: Option<Usage>,
    pub(crate) shares: Vec<Share>,
    jobs: Vec<Value>,
    conflicts: Vec<Value>,
    pub(crate) conflict_count: Option<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Share {
    pub(super) origin: Option<PeerId>,
    /// These three are the manager's to fill in.
    pub(super) origin_version: Option<u64>,
    pub(crate) is_current: bool,
    pub(super) why_not: Option<String>,
    #[serde(flatten)]
    pub(crate) status: ShareStatus,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Usage {
    pub(crate) sent_bytes: u64,
    pub(crate) received_bytes: u64,
    read_bytes: u64,
    hit_bytes: u64,
    reused_bytes: u64,
    compressed_away_bytes: u64,
    pub(crate) saved_bytes: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LinkReport {
    pub(super) name: String,
    pub(super) id: Option<PeerId>,
    pub(super) connected: bool,
    pub(super) error: Option<String>,
    pub(super) transport: Option<String>,
    pub(super) rtt_ms: Option<f64>,
    pub(super) loss: Option<f64>,
    pub(super) send_bits_per_second: u64,
    pub(super) receive_bits_per_second: u64,
}

/// The traffic that the site's limits apply to, by the site's own clock, so that no delay on the way distorts a rate.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Meter {
    pub(super) run: u32,
    pub(super) milliseconds: u64,
    /// Sent, and received.
    pub(super) bytes: [u64; 2],
}

/// Keeps totals that do not fall when a peer is removed.
pub(super) struct Observer {
    began: Instant,
    seen: BTreeMap<String, [u64; 2]>,
    all_bytes: [u64; 2],
    meter: Meter,
    pub(super) conflicts: Vec<Conflict>,
}

impl Default for Observer {
    fn default() -> Self {
        let (seen, all_bytes, conflicts) = Default::default();
        Self {
            began: Instant::now(),
            seen,
            all_bytes,
            meter: Meter { run: rand::random(), ..Meter::default() },
            conflicts,
        }
    }
}

impl Observer {
    fn count(&mut self, status: &AgentStatus) {
        let peers =
            status.engine.peers.iter().map(|it| (&it.id, [it.sent_bytes, it.received_bytes], it.exempt));
        let casts = status.engine.shares.iter().map(|it| (&it.name, [it.counters.multicast_bytes, 0], false));
        let before = std::mem::take(&mut self.seen);
        for (key, bytes, is_exempt) in peers.chain(casts) {
            for way in 0..2 {
                let more = bytes[way].saturating_sub(before.get(key).map_or(0, |it| it[way]));
                self.all_bytes[way] += more;
                self.meter.bytes[way] += if is_exempt { 0 } else { more };
            }
            self.seen.insert(key.clone(), bytes);
        }
        self.meter.milliseconds = self.began.elapsed().as_millis() as u64;
    }

    fn usage(&self, shares: &[ShareStatus]) -> Usage {
        let [sent_bytes, received_bytes] = self.all_bytes;
        let mut usage = Usage { sent_bytes, received_bytes, ..Usage::default() };
        for counters in shares.iter().map(|share| share.counters) {
            usage.read_bytes += counters.read_bytes;
            usage.hit_bytes += counters.read_bytes.saturating_sub(counters.demanded_bytes);
            usage.reused_bytes += counters.reused_bytes;
            usage.compressed_away_bytes += counters.fetched_bytes.saturating_sub(counters.wire_bytes);
        }
        Usage { saved_bytes: usage.hit_bytes + usage.reused_bytes + usage.compressed_away_bytes, ..usage }
    }
}

impl Fleet {
    pub(super) fn observe(&self) -> Report {
        let in_force = self.in_force();
        let mut observer = self.observer.lock();
        let (status, config) = (self.view.status(), &in_force.config);
        observer.count(&status);
        let (usage, peers) = (observer.usage(&status.engine.shares), &status.engine.peers);
        // A peer that is listed only for its key is no link.
        let is_link = |peer: &&PeerStatus| {
            let is_dialled = config.peers.get(&peer.name).is_some_and(|it| !it.addresses.is_empty());
            !peer.is_revoked && (peer.connected || peer.received_bytes > 0 || is_dialled)
        };
        let share = |mut status: ShareStatus| {
            shorten(&mut status, MAX_PATHS);
            let origin = config.subscribe.get(&status.name).map_or(self.id, |share| share.settings.from);
            Share { origin: Some(origin), status, ..Share::default() }
        };
        let job = |mut job: JobStatus| {
            job.last.iter_mut().for_each(|last| last.outstanding.truncate(MAX_PATHS));
            job.progress.iter_mut().for_each(|progress| progress.outstanding.truncate(MAX_PATHS));
            json!(job)
        };
        Report {
            name: status.name,
            config_error: status.config_error,
            stranded: status.engine.stranded,
            way: config.manager.as_ref().and_then(|manager| self.courier.way(manager.id)).unwrap_or_default(),
            links: peers.iter().filter(is_link).map(link).collect(),
            outline: in_force.outline.clone(),
            meter: observer.meter,
            facts: Facts {
                version: Some(status.version),
                uptime_seconds: Some(status.uptime_seconds),
                timezone: status.timezone,
                warnings: status.engine.warnings,
                policy: Some(status.policy),
                send_bits_per_second: Some(peers.iter().map(|peer| peer.send_bits_per_second).sum()),
                receive_bits_per_second: Some(peers.iter().map(|peer| peer.receive_bits_per_second).sum()),
                bandwidth: Some(status.engine.bandwidth),
                cache: Some(status.engine.cache),
                proxy: json!(status.proxy),
                week: in_force.week.stretches.clone(),
                usage: Some(usage),
                shares: status.engine.shares.into_iter().map(share).collect(),
                jobs: self.view.jobs.list().into_iter().take(MAX_JOBS).map(job).collect(),
                conflicts: observer
                    .conflicts
                    .iter()
                    .take(MAX_CONFLICTS)
                    .map(|conflict| json!(conflict))
                    .collect(),
                conflict_count: Some(observer.conflicts.len() as u64),
            },
        }
    }
}

fn link(peer: &PeerStatus) -> LinkReport {
    LinkReport {
        name: peer.name.clone(),
        id: peer.id.parse().ok(),
        connected: peer.connected,
        error: peer.error.clone(),
        transport: peer.transport.clone(),
        rtt_ms: peer.rtt_ms,
        loss: peer.loss,
        send_bits_per_second: peer.send_bits_per_second,
        receive_bits_per_second: peer.receive_bits_per_second,
    }
}

fn shorten(share: &mut ShareStatus, paths: usize) {
    share.transfers.truncate(paths);
    share.outstanding.truncate(paths);
    share.notices.truncate(paths);
    share.writing.iter_mut().for_each(|writing| writing.unsent_paths.truncate(paths));
}

impl Report {
    /// Makes every text in it short and safe to print.
    pub(super) fn read(bytes: &[u8]) -> serde_json::Result<Self> {
        fn clean(value: Value) -> Value {
            let text = |text: String| String::from_iter(printable(&text).chars().take(MAX_TEXT_CHARS));
            match value {
                Value::String(own) => text(own).into(),
                Value::Array(items) => items.into_iter().map(clean).collect(),
                Value::Object(fields) => {
                    fields.into_iter().map(|(key, value)| (text(key), clean(value))).collect()
                }
                other => other,
            }
        }
        serde_json::from_value(clean(serde_json::from_slice(bytes)?))
    }

    /// Shrinks a report that is too large to send.
    pub(super) fn drop_paths(&mut self) {
        self.facts.shares.iter_mut().for_each(|share| shorten(&mut share.status, 0));
        (self.facts.jobs, self.facts.conflicts) = Default::default();
    }

    pub(super) fn is_busy(&self) -> bool {
        let works = |share: &Share| share.status.state == ShareState::Fetching;
        let rates = [self.facts.send_bits_per_second, self.facts.receive_bits_per_second];
        self.facts.shares.iter().any(works)
            || rates.into_iter().flatten().any(|rate| rate > BUSY_BITS_PER_SECOND)
    }

    /// All that is worth a report of its own when it changes.
    pub(super) fn gist(&self) -> Value {
        let Facts { warnings, policy, bandwidth, week, shares, jobs, conflicts, .. } = &self.facts;
        let share = |Share { status: it, .. }: &Share| {
            let writing = it.writing.as_ref().map(|it| (it.mode, it.unsent_changes > 0, &it.problem));
            json!([
                it.name,
                it.state,
                it.generation,
                it.version,
                it.outstanding_count,
                it.stale_seconds.is_some(),
                writing
            ])
        };
        json!([
            [
                json!(self.name),
                json!(self.config_error),
                json!(self.way),
                json!(self.outline),
                json!(self.is_busy())
            ],
            (warnings, policy, bandwidth, week, conflicts),
            Vec::from_iter(self.links.iter().map(|link| (link.id, link.connected, &link.transport))),
            Vec::from_iter(shares.iter().map(share)),
            Vec::from_iter(jobs.iter().map(|job| [&job["id"], &job["state"], &job["runs"]])),
        ])
    }
}
