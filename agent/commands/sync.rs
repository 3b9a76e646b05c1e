//! `sync` and `verify`: errands that the running agent does while the command waits.

use anyhow::bail;

use crate::cli::ErrandArgs;
use crate::control;
use crate::errand::{self, Errand, Task};
use crate::exit::Done;
use crate::home::Home;
use crate::report::progress::Progress;
use crate::report::summary;
use crate::signals::Stop;

pub(crate) async fn run(home: &Home, task: Task, args: ErrandArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_command()?;
    let share = args.share;
    let mut progress = Progress::new(&share, task);
    let errand = Errand { share: share.clone(), task };
    let outcome = tokio::select! {
        outcome = control::run_errand(home, errand, |status| progress.update(status)) => outcome?,
        limit = errand::expiry(args.timeout) => bail!("{share}: timed out after {limit}: {}", progress.waiting_for()),
        () = stop.requested() => bail!("{share}: stopped waiting; the agent goes on keeping the share up to date"),
    };
    summary::conclude(&share, &progress.finish(outcome), args.format)
}
