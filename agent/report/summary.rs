//! What a finished errand did, and what it could not do.

use longhaul_engine::{PathReport, Role, ShareStatus};

use super::progress::Finished;
use super::{print, print_json, units, warn};
use crate::cli::Format;
use crate::errand::Task;
use crate::exit::Done;

/// Notices need no action, so only this many are printed. The JSON has the engine's whole list.
const MAX_NOTICES_SHOWN: usize = 20;

/// Prints the result of an errand, and says whether it is complete.
pub(crate) fn conclude(label: &str, errand: &Finished, format: Format) -> anyhow::Result<Done> {
    let share = &errand.outcome.share;
    if let Some(reason) = &share.reason {
        warn(reason);
    }
    if format.json {
        print_json(&errand.outcome)?;
    } else {
        print(lines(label, errand).join("\n"))?;
    }
    Ok(if share.outstanding_count > 0 { Done::Partly } else { Done::Fully })
}

fn lines(label: &str, Finished { task, outcome, work, elapsed }: &Finished) -> Vec<String> {
    let share = &outcome.share;
    let verdict = match (share.outstanding_count, task, share.role) {
        (1.., _, _) => "incomplete",
        (0, Task::Verify, _) => "verified",
        (0, _, Role::Origin) => "published",
        (0, _, Role::Mirror) => "up to date",
        (0, _, Role::Cache) => "the catalog is up to date",
    };
    let mut effort = Vec::new();
    if share.role == Role::Origin || *task == Task::Verify {
        effort.push(format!("hashed {}", units::bytes(work.hashed_bytes)));
    }
    if share.role == Role::Mirror {
        effort.push(format!("reused {}", units::bytes(work.reused_bytes)));
        effort.push(format!(
            "compressed away {}",
            units::bytes(work.fetched_bytes.saturating_sub(work.wire_bytes))
        ));
        effort.push(format!("sent {}", units::bytes(work.wire_bytes)));
    }
    if effort.is_empty() {
        effort.push("done".to_owned());
    }
    let mut lines = vec![
        format!("{label}: {verdict}, {}, {}", units::count(share.files, "file"), units::bytes(share.bytes)),
        format!("  {} in {}", effort.join(", "), units::elapsed(*elapsed)),
    ];
    if !outcome.mismatched.is_empty() {
        lines.push("  differed from their records:".to_owned());
        lines.extend(outcome.mismatched.iter().map(|path| format!("    {path}")));
    }
    lines.extend(path_reports(share));
    lines
}

/// The share's outstanding paths and notices, indented to go beneath its name.
pub(crate) fn path_reports(share: &ShareStatus) -> Vec<String> {
    let notices = &share.notices[..share.notices.len().min(MAX_NOTICES_SHOWN)];
    let outstanding = list("outstanding path", &share.outstanding, share.outstanding_count);
    [outstanding, list("notice", notices, share.notice_count)].concat()
}

pub(crate) fn list(noun: &str, reports: &[PathReport], count: u64) -> Vec<String> {
    if count == 0 {
        return Vec::new();
    }
    let mut lines = vec![format!("  {}:", units::count(count, noun))];
    lines.extend(reports.iter().map(|report| format!("    {}: {}", report.path, report.reason)));
    if let more @ 1.. = count.saturating_sub(reports.len() as u64) {
        lines.push(format!("    and {more} more"));
    }
    lines
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use longhaul_engine::{Counters, Outcome};

    use super::*;

    #[test]
    fn a_summary_gives_the_work_and_admits_that_a_list_is_cut() {
        let share = ShareStatus {
            role: Role::Mirror,
            files: 1200,
            bytes: 3 << 30,
            outstanding: vec![PathReport { path: "a/b".into(), reason: "permission denied".into() }],
            outstanding_count: 3,
            ..ShareStatus::default()
        };
        let errand = Finished {
            task: Task::Sync { confirm_deletions: false },
            outcome: Outcome { share, mismatched: Vec::new() },
            work: Counters {
                fetched_bytes: 2 << 20,
                wire_bytes: 512 << 10,
                reused_bytes: 5,
                ..Counters::default()
            },
            elapsed: Duration::from_millis(1500),
        };
        assert_eq!(
            lines("media", &errand),
            [
                "media: incomplete, 1,200 files, 3.0 GiB",
                "  reused 5 B, compressed away 1.5 MiB, sent 512.0 KiB in 1.50s",
                "  3 outstanding paths:",
                "    a/b: permission denied",
                "    and 2 more",
            ]
        );
    }
}
