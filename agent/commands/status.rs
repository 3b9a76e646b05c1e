//! `status`: what a running agent is doing, and what is in its way.

use std::time::Duration;

use jiff::tz::TimeZone;
use longhaul_engine::{
    BandwidthStatus, Counters, PeerStatus, Role, ShareStatus, Status, WritingMode, WritingStatus,
};
use longhaul_transport::{Allowance, Limit};

use crate::cli::Format;
use crate::control::{self, AgentStatus};
use crate::edge::ProxyStatus;
use crate::exit::Done;
use crate::home::Home;
use crate::report::{self, summary, units};

const MAX_JOBS_SHOWN: usize = 10;
const MAX_PINS_SHOWN: usize = 10;

pub(crate) async fn run(home: &Home, format: Format) -> anyhow::Result<Done> {
    let status = control::status(home).await?;
    if format.json {
        report::print_json(&status)?;
    } else {
        report::print(lines(&status).join("\n"))?;
    }
    Ok(Done::Fully)
}

fn lines(status: &AgentStatus) -> Vec<String> {
    let zone = control::zone(status.timezone.as_deref());
    let mut lines = agent(status, &zone);
    lines.push(String::new());
    if status.engine.peers.is_empty() {
        lines.push("no peers are configured".to_owned());
    }
    for one in &status.engine.peers {
        let relay = status.reached_through.get(&one.name);
        lines.extend([peer(one, relay), as_source(one), peer_limits(one, &zone)].concat());
    }
    if status.engine.shares.is_empty() {
        lines.push("no shares are configured".to_owned());
    }
    for one in &status.engine.shares {
        lines.push(String::new());
        lines.extend(share(one));
    }
    if !status.jobs.is_empty() {
        lines.push(String::new());
    }
    lines.extend(status.jobs.iter().take(MAX_JOBS_SHOWN).flat_map(super::jobs::brief));
    if let more @ 1.. = status.jobs.len().saturating_sub(MAX_JOBS_SHOWN) {
        lines.push(format!("and {more} more, which `longhaul jobs` lists"));
    }
    lines
}

fn agent(status: &AgentStatus, zone: &TimeZone) -> Vec<String> {
    let uptime = units::span(Duration::from_secs(status.uptime_seconds));
    let mut lines = vec![
        format!("agent {}: listening on {}, up {uptime}, pid {}", status.name, status.listen, status.pid),
        format!("  id {}", status.id),
    ];
    lines.extend(status.errors().map(|error| format!("  error: {error}")));
    lines.extend(status.engine.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.extend(management(status));
    lines.extend(
        limits(&status.engine.bandwidth, zone).map(|limits| format!("  limit for all peers: {limits}")),
    );
    lines.extend(cache(&status.engine));
    lines.extend(status.pins.iter().take(MAX_PINS_SHOWN).map(|pin| format!("    pinned: {pin}")));
    if let more @ 1.. = status.pins.len().saturating_sub(MAX_PINS_SHOWN) {
        lines.push(format!("    and {more} more, which --json lists"));
    }
    let doors = [
        ("NFS", status.edge.nfs),
        ("portmapper", status.edge.portmapper),
        ("HTTP", status.edge.http),
        ("console", status.admin),
    ];
    lines.extend(doors.into_iter().filter_map(|(name, address)| Some(format!("  {name} on {}", address?))));
    lines.extend(status.proxy.iter().flat_map(proxy));
    lines
}

fn management(status: &AgentStatus) -> Option<String> {
    let facts = [
        status.manager.as_ref().map(|name| format!("managed by {name}")),
        (status.policy.applied > 0).then(|| format!("policy version {}", status.policy.applied)),
        status.report_error.as_ref().map(|why| format!("cannot report: {why}")),
    ];
    let facts = Vec::from_iter(facts.into_iter().flatten());
    (!facts.is_empty()).then(|| format!("  {}", facts.join(", ")))
}

fn proxy(status: &ProxyStatus) -> Vec<String> {
    let ProxyStatus { hits, peer_hits, revalidated, fetched, stale, passed, peers } = status;
    let counts = format!(
        "  proxy: {hits} from the cache, {peer_hits} from peers, {revalidated} revalidated, {stale} stale, {fetched} fetched, {passed} passed on"
    );
    let peers = peers.iter().map(|peer| match &peer.reason {
        Some(why) => format!("    {}: {why}", peer.name),
        None => format!("    {} holds {}", peer.name, units::bytes(peer.bytes)),
    });
    [counts].into_iter().chain(peers).collect()
}

/// `None` while nothing uses it.
fn cache(status: &Status) -> Option<String> {
    let cache = &status.cache;
    if cache.used_bytes == 0 && status.shares.iter().all(|share| share.role != Role::Cache) {
        return None;
    }
    let mut line =
        format!("  cache: {} used of {}", units::bytes(cache.used_bytes), units::bytes(cache.size_bytes));
    if cache.pinned_bytes > 0 {
        line += &format!(", {} pinned", units::bytes(cache.pinned_bytes));
        if cache.lacking_pinned_bytes > 0 {
            line += &format!(", of which {} is not here yet", units::bytes(cache.lacking_pinned_bytes));
        }
    }
    Some(line)
}

fn allowance(up: Option<u64>, down: Option<u64>, streams: Option<u32>) -> String {
    let [up, down] = [up, down].map(Limit::from_bits_per_second);
    units::allowance(Allowance { up, down, streams: streams.and_then(|count| count.try_into().ok()) })
}

/// `None` if there are none, now or to come.
fn limits(limits: &BandwidthStatus, zone: &TimeZone) -> Option<String> {
    let now = allowance(limits.up_bits_per_second, limits.down_bits_per_second, limits.streams);
    let source = if limits.overridden { ", by command" } else { "" };
    let until = limits.next_change.map(|time| format!(", until {}", units::moment(time, zone)));
    (*limits != BandwidthStatus::default()).then(|| format!("{now}{source}{}", until.unwrap_or_default()))
}

fn peer_limits(peer: &PeerStatus, zone: &TimeZone) -> Vec<String> {
    let (up, down) = (peer.its_up_bits_per_second, peer.its_down_bits_per_second);
    let lines = [
        limits(&peer.bandwidth, zone).map(|limits| format!("  our limit for it: {limits}")),
        peer.exempt.then(|| "  exempt from the limit for all peers".to_owned()),
        up.or(down).map(|_| format!("  its limit for us: {}", allowance(up, down, None))),
    ];
    lines.into_iter().flatten().collect()
}

fn as_source(peer: &PeerStatus) -> Vec<String> {
    let lines = [
        (peer.fetched_bytes > 0)
            .then(|| format!("  supplied {} of content", units::bytes(peer.fetched_bytes))),
        peer.source_problem.as_ref().map(|problem| format!("  avoided as a source for now: {problem}")),
    ];
    lines.into_iter().flatten().collect()
}

fn peer(peer: &PeerStatus, relay: Option<&String>) -> Vec<String> {
    if let Some(relay) = relay {
        return vec![format!("peer {}: reached through {relay}", peer.name)];
    }
    if !peer.connected {
        let why = peer.error.as_ref().map(|error| format!(": {error}")).unwrap_or_default();
        return vec![format!("peer {}: not connected{why}", peer.name)];
    }
    let facts = [
        Some("connected".to_owned()),
        peer.address.clone(),
        peer.transport.as_ref().map(|transport| transport.to_uppercase()),
        peer.rtt_ms.map(|rtt| format!("RTT {rtt:.1} ms")),
        peer.loss.map(|loss| format!("loss {:.1}%", loss * 100.0)),
    ];
    let mut lines = vec![
        format!("peer {}: {}", peer.name, facts.into_iter().flatten().collect::<Vec<_>>().join(", ")),
        format!(
            "  in {} ({} so far), out {} ({} so far)",
            units::bit_rate(peer.receive_bits_per_second),
            units::bytes(peer.received_bytes),
            units::bit_rate(peer.send_bits_per_second),
            units::bytes(peer.sent_bytes),
        ),
    ];
    if let Some(block_bytes) = peer.block_bytes {
        lines.push(format!(
            "  block size {}, {} in flight",
            units::bytes(block_bytes),
            peer.blocks_in_flight
        ));
    }
    lines
}

fn share(share: &ShareStatus) -> Vec<String> {
    let state = units::share_state(share.state);
    let (place, work) = match share.role {
        Role::Origin => (format!("published from {}", share.path), "hash"),
        Role::Mirror => (format!("mirrored in {}", share.path), "fetch"),
        Role::Cache => ("cached on demand".to_owned(), "fetch"),
    };
    let via = share.upstream.as_ref().map(|upstream| format!(", via {upstream}")).unwrap_or_default();
    let mut lines = vec![format!("share {}: {state}, {place}{via}", share.name)];
    lines.extend(share.reason.iter().map(|reason| format!("  {reason}")));
    if let Some(seconds) = share.stale_seconds {
        let age = units::span(Duration::from_secs(seconds));
        lines.push(format!("  may be stale: last known to be current {age} ago"));
    }
    if share.version > 0 {
        lines.push(format!(
            "  version {}: {}, {}",
            share.version,
            units::count(share.files, "file"),
            units::bytes(share.bytes)
        ));
    }
    if share.pending_files > 0 {
        let time = share.seconds_left.map(|it| format!(", about {}", units::span(Duration::from_secs(it))));
        lines.push(format!(
            "  left to {work}: {}, {}{}",
            units::count(share.pending_files, "file"),
            units::bytes(share.pending_bytes),
            time.unwrap_or_default()
        ));
    }
    for transfer in &share.transfers {
        lines.push(format!(
            "    {}: {} of {}",
            transfer.path,
            units::bytes(transfer.done_bytes),
            units::bytes(transfer.bytes)
        ));
    }
    let Counters { read_bytes, predicted_bytes, predicted_used_bytes, .. } = share.counters;
    lines.extend((read_bytes > 0).then(|| format!("  read here so far: {}", units::bytes(read_bytes))));
    lines.extend((predicted_bytes > 0).then(|| {
        format!(
            "  pre-positioned by habit: {}, of which {} has been read",
            units::bytes(predicted_bytes),
            units::bytes(predicted_used_bytes)
        )
    }));
    lines.extend(share.writing.iter().flat_map(writing));
    lines.extend(multicast(share));
    lines.extend(summary::path_reports(share));
    lines
}

fn writing(status: &WritingStatus) -> Vec<String> {
    let mode = match status.mode {
        WritingMode::Connected => "connected",
        WritingMode::Weak => "weakly connected, so changes are held until `sync` or a better link",
        WritingMode::Disconnected => "disconnected",
        WritingMode::Reintegrating => "reintegrating",
    };
    let some = |count: u64, noun: &str| (count > 0).then(|| units::count(count, noun));
    let facts = [Some(mode.to_owned()), some(status.leases, "write lease"), some(status.locks, "lock")];
    let role = if status.may_write { "writable here" } else { "written by others" };
    let mut lines = vec![format!("  {role}: {}", Vec::from_iter(facts.into_iter().flatten()).join(", "))];
    lines.extend(status.problem.iter().map(|problem| format!("  {problem}")));
    if let Some(changes) = some(status.unsent_changes, "change") {
        let (bytes, free) = (units::bytes(status.unsent_bytes), units::bytes(status.journal_free_bytes));
        let age = units::span(Duration::from_secs(status.unsent_seconds.unwrap_or(0)));
        lines.push(format!(
            "  unsent: {changes}, {bytes}, the oldest from {age} ago; the journal has {free} left"
        ));
        lines.extend(
            status
                .unsent_paths
                .iter()
                .map(|path| format!("    {}", if path.is_empty() { "." } else { path })),
        );
        let more = status.unsent_changes.saturating_sub(status.unsent_paths.len() as u64);
        lines.extend((more > 0).then(|| format!("    and {more} more")));
    }
    lines.extend(some(status.local_changes, "name").map(|names| format!("  kept at this site: {names}")));
    lines.extend(some(status.conflicts, "conflict").map(|count| {
        format!("  {count} since the agent started; `longhaul conflicts` lists those that are left")
    }));
    lines
}

fn multicast(ShareStatus { multicast, counters, .. }: &ShareStatus) -> Vec<String> {
    let so_far = |bytes: u64, way: &str| {
        (bytes > 0).then(|| format!("  {way} by multicast so far: {}", units::bytes(bytes)))
    };
    let lines = [
        (!multicast.receivers.is_empty()).then(|| format!("  casting to {}", multicast.receivers.join(", "))),
        multicast
            .slowed_to_bits_per_second
            .map(|rate| format!("  slowed to {}, since all report congestion", units::bit_rate(rate))),
        multicast.sending_problem.as_ref().map(|problem| format!("  sent by unicast: {problem}")),
        so_far(counters.multicast_bytes, "sent"),
        multicast.from.as_ref().map(|sender| format!("  listening to the cast from {sender}")),
        multicast.receiving_problem.as_ref().map(|problem| format!("  fetched by unicast: {problem}")),
        so_far(counters.cast_bytes, "received"),
    ];
    lines.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use longhaul_engine::{CacheStatus, PathReport};

    use super::*;

    #[test]
    fn every_reason_and_every_part_in_relaying_is_shown() {
        let report = |text: &str| vec![PathReport { path: "p".into(), reason: text.into() }];
        let share = ShareStatus {
            reason: Some("REASON".into()),
            outstanding: report("OUTSTANDING"),
            outstanding_count: 1,
            notices: report("NOTICE"),
            notice_count: 1,
            upstream: Some("regional".into()),
            stale_seconds: Some(61),
            ..ShareStatus::default()
        };
        let peer = PeerStatus {
            error: Some("PEER".into()),
            source_problem: Some("SOURCE".into()),
            fetched_bytes: 2048,
            ..PeerStatus::default()
        };
        let status = AgentStatus {
            name: "hq".into(),
            id: String::new(),
            listen: ([127, 0, 0, 1], 4747).into(),
            pid: 1,
            uptime_seconds: 0,
            config_error: Some("RELOAD".into()),
            timezone: None,
            jobs: Vec::new(),
            edge: Default::default(),
            version: String::new(),
            admin: None,
            manager: Some("MANAGER".into()),
            policy: crate::fleet::PolicyState { error: Some("POLICY".into()), ..Default::default() },
            report_error: Some("REPORT".into()),
            proxy: None,
            pins: Vec::new(),
            reached_through: Default::default(),
            engine: Status {
                peers: vec![peer],
                shares: vec![share],
                warnings: vec!["WARNING".into()],
                cache: CacheStatus { size_bytes: 1 << 30, used_bytes: 1 << 20, ..CacheStatus::default() },
                ..Status::default()
            },
        };
        let text = lines(&status).join("\n");
        let reasons = [
            "REASON",
            "OUTSTANDING",
            "NOTICE",
            "PEER",
            "SOURCE",
            "RELOAD",
            "WARNING",
            "MANAGER",
            "POLICY",
            "REPORT",
        ];
        let relaying = ["via regional", "current 1m 01s ago", "supplied 2.0 KiB", "1.0 MiB used of 1.0 GiB"];
        for word in reasons.into_iter().chain(relaying) {
            assert!(text.contains(word), "{word} is missing from:\n{text}");
        }
    }
}
