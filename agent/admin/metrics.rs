//! The metrics of `docs/monitoring.md`. Each scrape records them afresh, so that a peer or a share that has been removed
//! leaves no series behind.

use longhaul_engine::{PeerStatus, ShareStatus};
use metrics::{Label, counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::control::AgentStatus;
use crate::fleet::{Overview, Presence, Site, SiteState};
use crate::jobs::{JobState, JobStatus};
use crate::logging;
use crate::report::units;

pub(super) fn render(status: &AgentStatus, jobs: &[JobStatus], overview: &Overview) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || {
        agent(status);
        status.engine.peers.iter().filter(|peer| !peer.is_revoked).for_each(peer);
        status.engine.shares.iter().for_each(share);
        jobs.iter().filter(|job| job.schedule.is_some()).for_each(job);
        let is_managed = |site: &&Site| matches!(site.presence, Presence::Online | Presence::Offline);
        overview.sites.iter().filter(is_managed).for_each(site);
    });
    recorder.handle().render()
}

/// The labels that some series have in common.
#[derive(Clone, Default)]
struct Series(Vec<Label>);

impl Series {
    /// The exporter takes a backslash for the start of an escape, and no name that we know has one.
    fn with(&self, key: &'static str, value: &str) -> Self {
        Self(self.0.iter().cloned().chain([Label::new(key, value.replace('\\', ""))]).collect())
    }

    fn gauge(&self, name: &str, value: f64, help: &'static str) {
        describe_gauge!(format!("longhaul_{name}"), help);
        gauge!(format!("longhaul_{name}"), self.0.clone()).set(value);
    }

    fn amount(&self, name: &str, value: u64, help: &'static str) {
        self.gauge(name, value as f64, help);
    }

    fn flag(&self, name: &str, value: bool, help: &'static str) {
        self.amount(name, value.into(), help);
    }

    fn total(&self, name: &str, value: u64, help: &'static str) {
        describe_counter!(format!("longhaul_{name}_total"), help);
        counter!(format!("longhaul_{name}_total"), self.0.clone()).absolute(value);
    }
}

fn agent(status: &AgentStatus) {
    let (it, engine) = (Series::default(), &status.engine);
    it.with("version", &status.version).with("site", &status.name).amount(
        "build_info",
        1,
        "The agent's version and name.",
    );
    it.amount("uptime_seconds", status.uptime_seconds, "Time since the agent started.");
    it.flag("config_ok", status.config_error.is_none(), "Whether the last reload succeeded.");
    it.amount("warnings", engine.warnings.len() as u64, "Warnings that status shows.");
    it.amount("policy_version", status.policy.applied, "The version of the policy in force.");
    it.flag("policy_ok", status.policy.error.is_none(), "Whether the newest policy received is in force.");
    for (direction, bits) in
        [("up", engine.bandwidth.up_bits_per_second), ("down", engine.bandwidth.down_bits_per_second)]
    {
        let bytes = bits.map_or(f64::INFINITY, |bits| bits as f64 / 8.0);
        it.with("direction", direction).gauge(
            "limit_bytes_per_second",
            bytes,
            "The limit for all peers together.",
        );
    }
    it.amount("cache_size_bytes", engine.cache.size_bytes, "The most that the cache may hold.");
    it.amount("cache_used_bytes", engine.cache.used_bytes, "What the cache holds.");
    it.amount("cache_pinned_bytes", engine.cache.pinned_bytes, "What the pinned files take.");
    it.total(
        "access_log_dropped_lines",
        logging::dropped_lines(),
        "Lines that the access log could not take.",
    );
    let Some(proxy) = &status.proxy else { return };
    for (result, count) in [
        ("hit", proxy.hits),
        ("peer_hit", proxy.peer_hits),
        ("revalidated", proxy.revalidated),
        ("stale", proxy.stale),
        ("fetched", proxy.fetched),
        ("passed", proxy.passed),
    ] {
        it.with("result", result).total("proxy_responses", count, "Responses of the web cache.");
    }
}

fn peer(peer: &PeerStatus) {
    let it = Series::default().with("peer", &peer.name);
    it.flag("peer_connected", peer.connected, "Whether the peer is connected.");
    it.flag(
        "peer_over_tcp",
        peer.transport.as_deref() == Some("tcp"),
        "Whether the link has fallen back to TCP.",
    );
    it.total("peer_sent_bytes", peer.sent_bytes, "Sent, as the link sees it.");
    it.total("peer_received_bytes", peer.received_bytes, "Received, as the link sees it.");
    if let Some(rtt) = peer.rtt_ms {
        it.gauge("peer_rtt_seconds", rtt / 1e3, "The round-trip time.");
    }
    if let Some(loss) = peer.loss {
        it.gauge("peer_loss_ratio", loss, "The share of recent packets that was lost.");
    }
}

fn share(share: &ShareStatus) {
    let (it, counters) = (Series::default().with("share", &share.name), share.counters);
    for state in units::SHARE_STATES {
        it.with("state", units::share_state(state)).flag(
            "share_state",
            state == share.state,
            "1 for the share's state.",
        );
    }
    it.amount("share_version", share.version, "The version of the catalog.");
    it.amount("share_files", share.files, "Files in the catalog.");
    it.amount("share_size_bytes", share.bytes, "Their size.");
    it.amount("share_pending_files", share.pending_files, "Files still to be hashed or fetched.");
    it.amount("share_pending_bytes", share.pending_bytes, "What is left of them.");
    it.amount("share_outstanding_paths", share.outstanding_count, "Paths that are not as they should be.");
    it.amount("share_stale_seconds", share.stale_seconds.unwrap_or(0), "Time out of touch with the origin.");
    it.total("share_fetched_bytes", counters.fetched_bytes, "Content received.");
    it.total("share_wire_bytes", counters.wire_bytes, "The same content, as compressed.");
    it.total("share_reused_bytes", counters.reused_bytes, "Content found in local files instead.");
    it.total("share_served_bytes", counters.served_bytes, "Content sent to peers.");
    it.total("share_read_bytes", counters.read_bytes, "Content given to readers at this site.");
    it.total(
        "share_demanded_bytes",
        counters.demanded_bytes,
        "The part of that which had to be fetched first.",
    );
    let Some(writing) = &share.writing else { return };
    it.amount("share_unsent_changes", writing.unsent_changes, "Changes made here that the origin lacks.");
    it.amount("share_unsent_bytes", writing.unsent_bytes, "Their size.");
    it.amount("share_unsent_seconds", writing.unsent_seconds.unwrap_or(0), "The age of the oldest.");
    it.amount("share_journal_free_bytes", writing.journal_free_bytes, "The room left for more.");
}

fn job(job: &JobStatus) {
    let it = Series::default().with("name", &job.id);
    let has_failed =
        job.last.as_ref().is_some_and(|last| matches!(last.result, JobState::Failed | JobState::Incomplete));
    it.flag("job_running", job.state == JobState::Running, "Whether the job is running.");
    it.flag("job_failed", has_failed, "Whether its last attempt failed or was incomplete.");
    it.total("job_runs", job.runs, "Runs that have ended, in any way.");
}

fn site(site: &Site) {
    let (it, is_online) = (Series::default().with("site", &site.name), site.presence == Presence::Online);
    it.flag("site_online", is_online, "Whether the site reports and can be reached.");
    it.flag("site_current", site.state == SiteState::Current, "Whether it has everything.");
    it.flag("site_failed", site.state == SiteState::Failed, "Whether it needs an administrator.");
    it.amount("site_report_age_seconds", site.heard_seconds.unwrap_or(0), "The age of its last report.");
    it.amount(
        "site_conflicts",
        site.facts.conflict_count.unwrap_or(0),
        "Conflict copies in the shares that it publishes.",
    );
    let usage = site.facts.usage.unwrap_or_default();
    let policy = site.facts.policy.clone().unwrap_or_default();
    it.amount("site_policy_version", policy.applied, "The version of the policy in force there.");
    it.total("site_sent_bytes", usage.sent_bytes, "Sent on its links.");
    it.total("site_received_bytes", usage.received_bytes, "Received on its links.");
    it.total(
        "site_saved_bytes",
        usage.saved_bytes,
        "Kept off its links by the cache, by reuse and by compression.",
    );
    for share in &site.facts.shares {
        let it = it.with("share", &share.status.name);
        it.flag(
            "site_share_current",
            share.is_current,
            "Whether it had the origin's version when it last reported.",
        );
        it.amount("site_share_pending_bytes", share.status.pending_bytes, "What it had yet to fetch.");
    }
}
