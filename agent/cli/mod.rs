//! The commands, and the arguments that several of them share. Doc comments here are the help and the man pages.

mod fleet;
mod scheduling;
mod shares;
mod standalone;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

pub(crate) use self::fleet::{
    DoctorArgs, InviteArgs, JoinArgs, PolicyArgs, PolicyCommand, PublishArgs, RevokeArgs, SitesArgs,
    SubscribeArgs, TokenCommand,
};
pub(crate) use self::scheduling::{FetchArgs, JobsArgs, JobsCommand, ScheduleArgs};
use self::scheduling::{LimitArgs, PauseArgs, Scope};
use self::shares::SyncArgs;
pub(crate) use self::shares::{CastArgs, ConflictsArgs, ErrandArgs, PathArgs, WhereArgs};
pub(crate) use self::standalone::{DemoArgs, GetArgs, SendArgs};
use crate::config::values;

const AFTER_HELP: &str = "\
Exit status: 0 done; 1 failed or timed out; 2 wrong usage or configuration;
3 done except for the paths, receivers or sites listed.

Set LONGHAUL_LOG=debug for a more detailed log.";

/// Distributes files from headquarters to branches over long, lossy links
#[derive(Parser)]
#[command(name = "longhaul", version, after_help = AFTER_HELP, max_term_width = 100)]
pub(crate) struct Cli {
    /// The folder that holds the key, configuration and state [default: ~/.local/share/longhaul]
    #[arg(long, global = true, env = "LONGHAUL_HOME", value_name = "DIR", help_heading = "Global options")]
    pub(crate) home: Option<PathBuf>,

    /// The configuration file [default: longhaul.toml in the home]
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    pub(crate) config: Option<PathBuf>,

    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run headquarters, a regional office and two branches on this machine, and distribute a folder
    Demo(DemoArgs),
    /// Offer a file or folder with no set-up: print a ticket, and serve until stopped
    Send(SendArgs),
    /// Fetch what a ticket offers; run again, resume or fetch only the changes
    Get(GetArgs),
    /// Create the home, a key and a commented configuration
    Init(InitArgs),
    /// Print this agent's public id
    Id,
    /// Validate the configuration, and print it as understood
    Check(Format),
    /// Run the agent in the foreground; SIGHUP reloads, SIGTERM stops
    Run(RunArgs),
    /// Have the running agent read its configuration again, and say whether it could
    Reload,
    /// Publish a folder, or let more peers use a share; the configuration keeps its comments
    Publish(PublishArgs),
    /// Subscribe to a share; the configuration keeps its comments
    Subscribe(SubscribeArgs),
    /// Print a token with which one new site can join this one
    Invite(InviteArgs),
    /// Pair this site with the one that has invited it, and subscribe to its shares
    ///
    /// Creates the home if there is none. The inviter's manager, or else the inviter, becomes this site's manager.
    Join(JoinArgs),
    /// Cut a site off, here and at every site that this agent manages
    Revoke(RevokeArgs),
    /// Show whether each managed site has everything and, if not, why not
    Sites(SitesArgs),
    /// Show, preview, apply or roll back the policy for the sites that this agent manages
    Policy(PolicyArgs),
    /// Add, list or remove tokens for the console and its API
    #[command(subcommand)]
    Token(TokenCommand),
    /// Name what is wrong with a peer or with this host
    ///
    /// For a peer it tries the name, UDP, TCP, the path's MTU, both keys and the clock. For this host it looks at UDP
    /// buffers, watches and disk space. Exits 1 if it finds a problem.
    Doctor(DoctorArgs),
    /// Show peers, shares, transfers and outstanding paths
    Status(Format),
    /// Wait until a share is up to date
    ///
    /// At the origin, scans the folder and returns once the catalog matches it. At a subscriber,
    /// learns the origin's current version and returns once the mirror (for a cache, the catalog)
    /// matches it. What has been written at this site is sent first.
    Sync(SyncArgs),
    /// Rehash what is held of a share, and repair it
    Verify(ErrandArgs),
    /// Bring some files of a share now, ahead of other work, and wait for them
    ///
    /// The agent does this as a job, which goes on if the command is interrupted, and after a restart.
    Fetch(FetchArgs),
    /// List a folder of a share, with what is held, partly held or remote
    Ls(PathArgs),
    /// Take back `fetch --pin` for a path and all beneath it
    Unpin(PathArgs),
    /// Drop files from the cache, unless they are pinned
    Evict(PathArgs),
    /// List the versions that have lost their names in conflicts, or resolve one
    Conflicts(ConflictsArgs),
    /// Give up changes that were made at this site and have not been sent; they are lost for good
    Discard(PathArgs),
    /// Send a share, or a part of it, to all its mirrors at once by multicast, and report on each
    ///
    /// Every connected mirror fetches the files now, even with `automatic = false`. One that does not
    /// hear the cast gets them by unicast.
    Cast(CastArgs),
    /// Show which sites hold a file, and how much of it
    ///
    /// Asks this agent's peers, and theirs in turn, about the file's current version.
    Where(WhereArgs),
    /// List jobs, or reprioritise, limit, cancel or start one
    Jobs(JobsArgs),
    /// Draw the week's bandwidth limits, with the rate now and the next change
    Schedule(ScheduleArgs),
    /// Stop background transfers, whatever the schedule says
    Pause(PauseArgs),
    /// Take back a `pause` or `limit`; without one, lift a scheduled pause
    Resume(Scope),
    /// Put another rate in place of the schedule's
    Limit(LimitArgs),
    /// Print a shell's script for completing these commands
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Man {
        /// The folder for them; created if it is missing
        dir: PathBuf,
    },
}

#[derive(Args, Clone, Copy)]
pub(crate) struct Format {
    /// Print the result as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Patterns {
    /// Take only what matches this gitignore pattern; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub(crate) include: Vec<String>,

    /// Leave out what matches this gitignore pattern; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub(crate) exclude: Vec<String>,
}

#[derive(Args)]
pub(crate) struct InitArgs {
    /// What this site is called, such as hq or haifa
    #[arg(long, value_parser = values::name)]
    pub(crate) name: String,
}

#[derive(Args)]
pub(crate) struct RunArgs {
    /// Stop when standard input closes, so that the agent never outlives whoever started it
    #[arg(long, hide = true)]
    pub(crate) until_stdin_closes: bool,
}

/// A bare number is seconds, as it is for timeout(1).
fn timeout(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(_) => values::duration(&format!("{text}s")),
        Err(_) => values::duration(text),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_command_line_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn a_bare_timeout_is_seconds() {
        assert_eq!(timeout("30"), Ok(Duration::from_secs(30)));
        assert_eq!(timeout("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(timeout("2m"), Ok(Duration::from_secs(120)));
        assert!(timeout("-1").is_err() && timeout("0").is_err() && timeout("inf").is_err());
    }
}
