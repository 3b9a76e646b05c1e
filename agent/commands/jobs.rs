//! `jobs`: lists the agent's jobs, and steers one.

use std::time::Duration;

use jiff::tz::TimeZone;
use longhaul_engine::JobProgress;
use longhaul_transport::Limit;

use crate::cli::{JobsArgs, JobsCommand};
use crate::control;
use crate::exit::Done;
use crate::home::Home;
use crate::jobs::{self, Ending, Instruction, JobState, JobStatus};
use crate::report::{self, summary, units};

pub(crate) async fn run(home: &Home, args: JobsArgs) -> anyhow::Result<Done> {
    let instruction = args.command.map(|command| match command {
        JobsCommand::Priority { id, priority } => (id, Instruction::Priority(priority)),
        JobsCommand::Limit { id, rate } => {
            (id, Instruction::Limit { bits_per_second: rate.bits_per_second() })
        }
        JobsCommand::Cancel { id } => (id, Instruction::Cancel),
        JobsCommand::Run { name } => (name, Instruction::Run),
    });
    let list = control::jobs(home, instruction).await?;
    if args.json {
        report::print_json(&list)?;
    } else if list.jobs.is_empty() {
        report::print("there are no jobs")?;
    } else {
        let zone = control::zone(list.timezone.as_deref());
        report::print(list.jobs.iter().flat_map(|job| lines(job, &zone)).collect::<Vec<_>>().join("\n"))?;
    }
    Ok(Done::Fully)
}

/// What the job is, and how far it has come.
pub(super) fn brief(job: &JobStatus) -> Vec<String> {
    let limit = job.bits_per_second.map(|bits| units::limit(Limit::from_bits_per_second(Some(bits))));
    let mut lines = vec![format!(
        "job {}: {}, {} {}, {} priority{}",
        job.id,
        job.state.name(),
        jobs::verb(job.action),
        job.target,
        job.priority,
        limit.map(|limit| format!(", at most {limit}")).unwrap_or_default(),
    )];
    lines.extend(job.progress.iter().filter(|progress| progress.files > 0).map(progress));
    lines.extend(job.reason.iter().map(|reason| format!("  {reason}")));
    lines
}

fn progress(progress: &JobProgress) -> String {
    let left =
        progress.seconds_left.map(|seconds| format!(", {} left", units::span(Duration::from_secs(seconds))));
    format!(
        "  {} of {}, {} to go{}",
        units::bytes(progress.bytes.saturating_sub(progress.pending_bytes)),
        units::bytes(progress.bytes),
        units::count(progress.pending_files, "file"),
        left.unwrap_or_default(),
    )
}

fn lines(job: &JobStatus, zone: &TimeZone) -> Vec<String> {
    let mut lines = brief(job);
    lines.extend(job.next_run.map(|time| format!("  next run: {}", units::moment(time, zone))));
    if let Some(Ending { result, ended, error, files, bytes, outstanding, outstanding_count }) = &job.last {
        let detail = match (result, error) {
            (JobState::Done | JobState::Incomplete, _) => {
                format!(", {}, {}", units::count(*files, "file"), units::bytes(*bytes))
            }
            (_, Some(why)) if *error != job.reason => format!(": {why}"),
            _ => String::new(),
        };
        lines.push(format!("  last run: {}, {}{detail}", units::moment(*ended, zone), result.name()));
        lines.extend(summary::list("outstanding path", outstanding, *outstanding_count));
    }
    lines
}
