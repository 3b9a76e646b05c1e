//! `status`: what a running agent is doing, and what is in its way.

use std::time::Duration;

use longhaul_engine::{PeerStatus, Role, ShareState, ShareStatus};

use crate::cli::Format;
use crate::control::{self, AgentStatus};
use crate::exit::Done;
use crate::home::Home;
use crate::report::{self, summary, units};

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
    let uptime = units::span(Duration::from_secs(status.uptime_seconds));
    let mut lines = vec![
        format!("agent {}: listening on {}, up {uptime}, pid {}", status.name, status.listen, status.pid),
        format!("  id {}", status.id),
    ];
    lines.extend(status.config_error.iter().map(|error| format!("  error: {error}")));
    lines.extend(status.engine.warnings.iter().map(|warning| format!("  warning: {warning}")));
    lines.push(String::new());
    if status.engine.peers.is_empty() {
        lines.push("no peers are configured".to_owned());
    }
    lines.extend(status.engine.peers.iter().flat_map(peer));
    if status.engine.shares.is_empty() {
        lines.push("no shares are configured".to_owned());
    }
    for one in &status.engine.shares {
        lines.push(String::new());
        lines.extend(share(one));
    }
    lines
}

fn peer(peer: &PeerStatus) -> Vec<String> {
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
    let state = match share.state {
        ShareState::Scanning => "scanning",
        ShareState::Fetching => "fetching",
        ShareState::Waiting => "waiting",
        ShareState::Paused => "paused",
        ShareState::Deferred => "deferred",
        ShareState::Held => "held",
        ShareState::Failed => "failed",
        ShareState::Incomplete => "incomplete",
        ShareState::Current => "current",
    };
    let (place, work) = match share.role {
        Role::Origin => ("published from", "hash"),
        Role::Mirror => ("mirrored in", "fetch"),
    };
    let mut lines = vec![format!("share {}: {state}, {place} {}", share.name, share.path)];
    lines.extend(share.reason.iter().map(|reason| format!("  {reason}")));
    if share.version > 0 {
        lines.push(format!(
            "  version {}: {}, {}",
            share.version,
            units::count(share.files, "file"),
            units::bytes(share.bytes)
        ));
    }
    if share.pending_files > 0 {
        lines.push(format!(
            "  left to {work}: {}, {}",
            units::count(share.pending_files, "file"),
            units::bytes(share.pending_bytes)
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
    lines.extend(summary::path_reports(share));
    lines
}

#[cfg(test)]
mod tests {
    use longhaul_engine::{PathReport, Status};

    use super::*;

    #[test]
    fn every_reason_is_shown() {
        let report = |text: &str| vec![PathReport { path: "p".into(), reason: text.into() }];
        let share = ShareStatus {
            reason: Some("REASON".into()),
            outstanding: report("OUTSTANDING"),
            outstanding_count: 1,
            notices: report("NOTICE"),
            notice_count: 1,
            ..ShareStatus::default()
        };
        let peer = PeerStatus { error: Some("PEER".into()), ..PeerStatus::default() };
        let status = AgentStatus {
            name: "hq".into(),
            id: String::new(),
            listen: ([127, 0, 0, 1], 4747).into(),
            pid: 1,
            uptime_seconds: 0,
            config_error: Some("RELOAD".into()),
            engine: Status {
                peers: vec![peer],
                shares: vec![share],
                warnings: vec!["WARNING".into()],
                ..Status::default()
            },
        };
        let text = lines(&status).join("\n");
        for word in ["REASON", "OUTSTANDING", "NOTICE", "PEER", "RELOAD", "WARNING"] {
            assert!(text.contains(word), "{word} is missing from:\n{text}");
        }
    }
}
