//! The arguments of the commands for schedules and jobs.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use longhaul_engine::Class;
use longhaul_transport::Limit;

use super::{Format, Patterns, timeout};
use crate::config::{priorities, quantities, values};
use crate::overrides::Change;

#[derive(Args)]
pub(crate) struct ScheduleArgs {
    /// Show this moment instead of now, such as 2027-01-31T22:00:00+02:00, or "2027-01-31 22:00" in the
    /// schedule's time zone
    #[arg(long, value_name = "TIME")]
    pub(crate) at: Option<String>,

    /// Show this peer's own schedule instead of the one for all peers together
    #[arg(long, value_name = "NAME")]
    pub(crate) peer: Option<String>,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct Scope {
    /// For this peer alone [default: all peers together]
    #[arg(long, value_name = "NAME")]
    pub(crate) peer: Option<String>,
}

#[derive(Args)]
pub(crate) struct PauseArgs {
    /// Go back to the schedule after this long, such as 30m or 2h [default: at `resume`]
    #[arg(long = "for", value_name = "DURATION", value_parser = values::duration)]
    lasting: Option<Duration>,

    #[command(flatten)]
    pub(crate) scope: Scope,
}

impl PauseArgs {
    pub(crate) fn change(&self) -> Change {
        Change::Limit { rate: Limit::Paused.into(), up: true, down: true, lasting: self.lasting }
    }
}

#[derive(Args)]
pub(crate) struct LimitArgs {
    /// Such as 20Mbit/s, 2.5MB/s, paused or unlimited
    #[arg(value_parser = quantities::limit)]
    rate: Limit,

    /// Only for what this agent sends
    #[arg(long, conflicts_with = "down")]
    up: bool,

    /// Only for what this agent is sent
    #[arg(long)]
    down: bool,

    #[command(flatten)]
    pub(crate) extent: PauseArgs,
}

impl LimitArgs {
    pub(crate) fn change(&self) -> Change {
        Change::Limit { rate: self.rate.into(), up: !self.down, down: !self.up, lasting: self.extent.lasting }
    }
}

#[derive(Args)]
pub(crate) struct FetchArgs {
    /// A share that this agent subscribes to, or a file or folder in it; or a URL, for the proxy
    #[arg(value_name = "SHARE[/PATH]", required_unless_present = "urls")]
    pub(crate) target: Option<OsString>,

    /// Bring the URLs in this file, one a line, into the proxy's cache; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "target")]
    pub(crate) urls: Option<PathBuf>,

    /// interactive, urgent, high, normal or low
    #[arg(long, default_value = "high", value_parser = priorities::class)]
    pub(crate) priority: Class,

    /// A limit for this job, besides the schedules, such as 5Mbit/s
    #[arg(long, value_parser = quantities::moving_limit)]
    pub(crate) rate: Option<Limit>,

    #[command(flatten)]
    pub(crate) patterns: Patterns,

    /// Take the paths in this file, one a line, from the top of the share; - is standard input
    #[arg(long, value_name = "FILE")]
    pub(crate) list: Option<PathBuf>,

    /// Go at most this far into a folder; 1 takes only the files directly in it
    #[arg(long, value_name = "N", value_parser = quantities::depth)]
    pub(crate) depth: Option<u32>,

    /// Leave out smaller files, as with 100kB
    #[arg(long, value_name = "SIZE", value_parser = quantities::size)]
    pub(crate) min_size: Option<u64>,

    /// Leave out larger files, as with 2GiB
    #[arg(long, value_name = "SIZE", value_parser = quantities::size)]
    pub(crate) max_size: Option<u64>,

    /// Only update the files of which some version is already here
    #[arg(long, conflicts_with = "invalidate")]
    pub(crate) refresh: bool,

    /// Read the files that are here, and fetch again those that differ
    #[arg(long)]
    pub(crate) invalidate: bool,

    /// Return as soon as the agent has the job
    #[arg(long)]
    pub(crate) no_wait: bool,

    /// In a cache, keep the files from being evicted, and fetch their new versions too
    #[arg(long, conflicts_with_all = ["refresh", "invalidate"])]
    pub(crate) pin: bool,

    /// Stop waiting after this long, such as 30s or 2h; the job goes on [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub(crate) timeout: Option<Duration>,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct JobsArgs {
    #[command(subcommand)]
    pub(crate) command: Option<JobsCommand>,

    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum JobsCommand {
    /// Change a job's priority, for its current or coming run
    Priority {
        /// The job's number or name
        id: String,
        /// interactive, urgent, high, normal or low
        #[arg(value_parser = priorities::class)]
        priority: Class,
    },
    /// Change a job's own limit, for its current or coming run
    Limit {
        /// The job's number or name
        id: String,
        /// Such as 5Mbit/s, or unlimited
        #[arg(value_parser = quantities::moving_limit)]
        rate: Limit,
    },
    /// End a job's run; a cron job's next run still comes
    Cancel {
        /// The job's number or name
        id: String,
    },
    /// Start a configured job now, or retry a failed one without waiting
    Run {
        /// The job's name
        name: String,
    },
}
