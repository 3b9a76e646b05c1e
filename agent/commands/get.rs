//! `get`: one sync of a ticket's share, by an engine in this process.
//!
//! Its state stays in the folder's `.longhaul`, so that the next `get` resumes. The ticket is never
//! stored.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use longhaul_engine::{
    Counters, Engine, PeerSettings, Priorities, Settings, ShareSettings, SubscribeSettings,
};
use longhaul_lar::{Filter, WORK_FOLDER};
use longhaul_transport::Identity;
use tracing::Level;

use crate::cli::{GetArgs, Patterns};
use crate::config::DEFAULT_RESCAN;
use crate::errand::{self, Errand, PROGRESS_INTERVAL, Task};
use crate::exit::{Done, failure, usage};
use crate::home::{self, PRIVATE_FOLDER_MODE};
use crate::lock::Lock;
use crate::report::progress::Progress;
use crate::report::summary;
use crate::signals::Stop;
use crate::ticket::{self, Purpose, SENDER, SHARE, Ticket};
use crate::{agent, logging, shell};

/// How long the sender may be out of reach. Unlike an agent, one that has stopped never comes back.
const PATIENCE: Duration = Duration::from_secs(30);
const RESUME: &str = "run the same command again to resume";

pub(crate) async fn run(args: GetArgs) -> anyhow::Result<Done> {
    let ticket = ticket::from_argument(&args.ticket, Purpose::Files)?;
    let mut stop = Stop::for_command()?;
    // What goes wrong is in the result, and log lines would tear the progress bar.
    logging::start(Level::ERROR)?;
    let folder = home::absolute(&args.dir)?;
    let settings =
        Settings { bandwidth: args.limit.schedule(), ..settings(&ticket, &folder, &args.patterns)? };
    let _lock = claim(&folder)?;
    let state = folder.join(WORK_FOLDER).join("state");
    let guest = Identity::from_seed(ticket.guest_seed);

    let label = args.dir.display().to_string();
    let task = Task::Sync { confirm_deletions: args.confirm_deletions };
    let mut progress = Progress::since(&label, task, Counters::default(), Instant::now());
    let engine =
        agent::start_engine(guest, ticket::local_address(&ticket.addresses), &state, settings).await?;
    let errand = Errand { share: SHARE.to_owned(), task };
    let outcome = tokio::select! {
        outcome = errand.clone().run(engine.clone()) => outcome.map_err(failure),
        lost = follow(&engine, &errand, &mut progress) => Err(lost),
        limit = errand::expiry(args.timeout) => {
            Err(anyhow!("timed out after {limit}: {}; {RESUME}", progress.waiting_for()))
        }
        () = stop.requested() => Err(anyhow!("interrupted; {RESUME}")),
    };
    let finished = outcome.map(|outcome| progress.finish(outcome));
    stop.unless_repeated(engine.shutdown()).await?;
    summary::conclude(&label, &finished?, args.format)
}

fn settings(ticket: &Ticket, folder: &Path, patterns: &Patterns) -> anyhow::Result<Settings> {
    let Patterns { include, exclude } = patterns;
    let options =
        [("--include", include), ("--exclude", exclude)].into_iter().flat_map(|(option, patterns)| {
            patterns.iter().map(move |pattern| format!(" {option}={}", shell::quote(Path::new(pattern))))
        });
    let share = SubscribeSettings {
        writing: Default::default(),
        freshness: Default::default(),
        from: ticket.sender,
        mirror: Some(folder.to_owned()),
        relay: false,
        lend: true,
        filter: Filter::new(include, exclude).map_err(usage)?,
        setuid: false,
        automatic: true,
        priorities: Priorities::default(),
        rescan: DEFAULT_RESCAN,
        confirm_command: format!(
            "longhaul get TICKET {}{} --confirm-deletions",
            shell::quote(folder),
            String::from_iter(options)
        ),
    };
    let sender = PeerSettings::new(ticket.sender, ticket.addresses.clone());
    Ok(Settings {
        peers: [(SENDER.to_owned(), sender)].into(),
        shares: [(SHARE.to_owned(), ShareSettings::Subscribe(share))].into(),
        ..Settings::default()
    })
}

/// Creates the folder and its private work folder, and locks out any other `get`.
fn claim(folder: &Path) -> anyhow::Result<Lock> {
    if folder.exists() && !folder.is_dir() {
        return Err(usage(format_args!(
            "{} is not a folder; name the folder to put the files in",
            folder.display()
        )));
    }
    fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let work = folder.join(WORK_FOLDER);
    match DirBuilder::new().mode(PRIVATE_FOLDER_MODE).create(&work) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            if !work.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                bail!(
                    "{} is in the way of the working folder; move it, or choose another folder",
                    work.display()
                );
            }
        }
        created => created.with_context(|| format!("cannot create {}", work.display()))?,
    }
    Lock::take(&work.join("get.lock"), |holder| {
        format!("another `longhaul get` ({holder}) is already filling {}", folder.display())
    })
}

/// Reports progress, and ends only once the sender has been out of reach for too long.
async fn follow(engine: &Engine, errand: &Errand, progress: &mut Progress) -> anyhow::Error {
    let (started, mut last_contact) = (Instant::now(), None);
    loop {
        tokio::time::sleep(PROGRESS_INTERVAL).await;
        let status = engine.status();
        if let Some(share) = status.shares.into_iter().find(|share| share.name == errand.share) {
            progress.update(share);
        }
        let Some(sender) = status.peers.into_iter().next() else { continue };
        if sender.connected {
            last_contact = Some(Instant::now());
        } else if last_contact.unwrap_or(started).elapsed() >= PATIENCE {
            let why = sender.error.unwrap_or_else(|| progress.waiting_for());
            return match last_contact {
                None => anyhow!(
                    "could not reach the sender in {PATIENCE:?}; a ticket works only while its `longhaul send` runs: {why}"
                ),
                Some(_) => anyhow!(
                    "lost the sender for {PATIENCE:?}: {why}; {RESUME}, with the new ticket if `longhaul send` \
                     was restarted"
                ),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn a_folder_is_claimed_privately_and_once() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = scratch.path().join("a/b");
        let _lock = claim(&folder).unwrap();
        assert_eq!(folder.join(WORK_FOLDER).metadata().unwrap().permissions().mode() & 0o777, 0o700);
        assert!(claim(&folder).unwrap_err().to_string().contains("another `longhaul get`"));
    }

    #[test]
    fn a_work_folder_that_is_a_symlink_is_not_followed() {
        let (folder, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        symlink(elsewhere.path(), folder.path().join(WORK_FOLDER)).unwrap();
        assert!(claim(folder.path()).unwrap_err().to_string().contains("in the way"));
        assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 0);
    }
}
