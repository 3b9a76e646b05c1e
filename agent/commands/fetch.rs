//! `fetch`: hands the agent a job, and waits for it. The job does not need the command.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::bail;
use longhaul_engine::{Action, Counters, ShareState, ShareStatus};

use crate::cli::FetchArgs;
use crate::control;
use crate::edge::Url;
use crate::errand::{self, Task};
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::jobs::{self, Ending, JobState, JobStatus, Order, SharePath};
use crate::report::progress::Progress;
use crate::report::{self, summary, units};
use crate::signals::Stop;

pub(crate) async fn run(home: &Home, args: FetchArgs) -> anyhow::Result<Done> {
    let started = Instant::now();
    let order = order(&args).map_err(usage)?;
    let mut stop = Stop::for_command()?;
    let label = order.target();
    let mut progress =
        Progress::since(&label, Task::Sync { confirm_deletions: false }, Counters::default(), started);
    let (mut id, mut most_bytes) = (None, 0);
    let on_progress = |job: JobStatus| {
        progress.update(as_share(&job, &mut most_bytes));
        id = Some(job.id);
    };
    let ended = tokio::select! {
        job = control::fetch(home, order, !args.no_wait, args.pin, on_progress) => job,
        limit = errand::expiry(args.timeout) => {
            Err(anyhow::anyhow!("timed out after {limit}: {}", progress.waiting_for()))
        }
        () = stop.requested() => Err(anyhow::anyhow!("stopped waiting")),
    };
    drop(progress);
    let cancel = |id: &str| format!("to end it, run `{}`", home.command(&format!("jobs cancel {id}")));
    let job = match (ended, id) {
        (Ok(job), _) => job,
        (Err(error), Some(id)) => {
            bail!("{label}: {error:#}; the agent goes on with it as job {id}; {}", cancel(&id))
        }
        (Err(error), None) => return Err(error),
    };
    if args.format.json {
        report::print_json(&job)?;
    }
    let say = |text: String| if args.format.json { Ok(()) } else { report::print(text) };
    let (id, why) = (&job.id, job.reason.as_deref().unwrap_or_default());
    match (job.state, &job.last) {
        _ if args.no_wait => say(format!("{label}: accepted as job {id}"))?,
        (JobState::Done | JobState::Incomplete, Some(last)) => {
            say(conclusion(&job, last, started.elapsed()))?
        }
        (JobState::Cancelled, _) => bail!("{label}: job {id} was cancelled"),
        (JobState::Retrying, _) => {
            bail!("{label}: {why}; the agent will try again as job {id}; {}", cancel(id))
        }
        _ => bail!("cannot {} {label}: {why}", jobs::verb(job.action)),
    }
    Ok(if job.state == JobState::Incomplete && !args.no_wait { Done::Partly } else { Done::Fully })
}

fn order(args: &FetchArgs) -> Result<Order, String> {
    let bits_per_second = args.rate.unwrap_or_default().bits_per_second();
    let paced = Order { priority: args.priority, bits_per_second, ..Order::default() };
    let target = args.target.clone().unwrap_or_default();
    if let Some(urls) = urls(args, &target.to_string_lossy())? {
        return Ok(Order { urls: Some(urls), ..paced });
    }
    let (share, path) = SharePath::with_share(&target)?;
    let mut paths = Vec::from_iter((!path.is_top()).then_some(path));
    // Read here, since the agent has neither this working folder nor this standard input.
    if let Some(list) = &args.list {
        paths.extend(jobs::read_list(or_stdin(list))?);
        if paths.is_empty() {
            return Err("the list names no paths; for the whole share, leave out --list".to_owned());
        }
    }
    let action = match (args.refresh, args.invalidate) {
        (true, _) => Action::Refresh,
        (_, true) => Action::Invalidate,
        _ => Action::Fetch,
    };
    let order = Order {
        share,
        action,
        paths,
        list: None,
        include: args.patterns.include.clone(),
        exclude: args.patterns.exclude.clone(),
        depth: args.depth,
        min_bytes: args.min_size,
        max_bytes: args.max_size,
        ..paced
    };
    order.check().map(|()| order)
}

fn or_stdin(file: &Path) -> &Path {
    if file.as_os_str() == "-" { "/dev/stdin".as_ref() } else { file }
}

/// `None` if it is files that are asked for.
fn urls(args: &FetchArgs, target: &str) -> Result<Option<Vec<String>>, String> {
    let urls = match &args.urls {
        Some(list) => jobs::read_urls(or_stdin(list))?,
        None if target.starts_with("http://") || target.starts_with("https://") => {
            vec![Url::parse(target)?.to_string()]
        }
        None => return Ok(None),
    };
    let has_patterns = !args.patterns.include.is_empty() || !args.patterns.exclude.is_empty();
    let selects = args.list.is_some() || args.depth.is_some() || args.min_size.or(args.max_size).is_some();
    if has_patterns || selects || args.refresh || args.invalidate || args.pin {
        return Err("URLs take only --priority, --rate, --no-wait, --timeout and --json".into());
    }
    if urls.is_empty() {
        return Err("the list has no URLs".into());
    }
    Ok(Some(urls))
}

/// The job's files as if they were a share. What was already here does not count as progress.
fn as_share(job: &JobStatus, most_bytes: &mut u64) -> ShareStatus {
    let progress = job.progress.clone().unwrap_or_default();
    *most_bytes = progress.pending_bytes.max(*most_bytes);
    ShareStatus {
        state: if job.reason.is_some() { ShareState::Paused } else { ShareState::Fetching },
        reason: job.reason.clone(),
        pending_files: progress.pending_files,
        pending_bytes: progress.pending_bytes,
        seconds_left: progress.seconds_left,
        counters: Counters { fetched_bytes: *most_bytes - progress.pending_bytes, ..Counters::default() },
        ..ShareStatus::default()
    }
}

fn conclusion(job: &JobStatus, last: &Ending, elapsed: Duration) -> String {
    let verdict = match (last.outstanding_count, last.files) {
        (1.., _) => "incomplete",
        (0, 0) => "no regular file matches",
        (0, _) => "up to date",
    };
    let (files, bytes) = (units::count(last.files, "file"), units::bytes(last.bytes));
    let mut lines =
        vec![format!("{}: {verdict}, {files}, {bytes}, in {}", job.target, units::elapsed(elapsed))];
    lines.extend(summary::list("outstanding path", &last.outstanding, last.outstanding_count));
    lines.join("\n")
}
