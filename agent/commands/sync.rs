//! `sync` and `verify`: jobs that the running agent does while the command waits.

use anyhow::bail;

use crate::cli::JobArgs;
use crate::control;
use crate::exit::Done;
use crate::home::Home;
use crate::job::{self, Job, Task};
use crate::report::progress::Progress;
use crate::report::summary;
use crate::signals::Stop;

pub(crate) async fn run(home: &Home, task: Task, args: JobArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_command()?;
    let share = args.share;
    let mut progress = Progress::new(&share, task);
    let job = Job { share: share.clone(), task };
    let outcome = tokio::select! {
        outcome = control::run_job(home, job, |status| progress.update(status)) => outcome?,
        limit = job::expiry(args.timeout) => bail!("{share}: timed out after {limit}: {}", progress.waiting_for()),
        () = stop.requested() => bail!("{share}: stopped waiting; the agent goes on keeping the share up to date"),
    };
    summary::conclude(&share, &progress.finish(outcome), args.format)
}
