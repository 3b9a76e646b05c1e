//! The arguments of the commands that set up and run a fleet.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use longhaul_transport::Address;

use super::{Format, Patterns};
use crate::config::values;
use crate::fleet::Role;

#[derive(Args)]
pub(crate) struct InviteArgs {
    /// What the new site is to be called
    #[arg(value_parser = values::name)]
    pub(crate) name: String,

    /// Let it read this share; may be repeated [default: those that are open to every peer]
    #[arg(long = "share", value_name = "SHARE")]
    pub(crate) shares: Vec<String>,

    /// Let it write to those shares too
    #[arg(long)]
    pub(crate) write: bool,

    /// Where it can reach this agent; may be repeated [default: this host's own addresses]
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) advertise: Vec<Address>,

    /// How long the token lasts, up to 30 days [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    pub(crate) expires: Option<Duration>,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct JoinArgs {
    /// What `longhaul invite` printed, or - to read it from standard input
    // Not parsed here, since clap would repeat the secret in its error message.
    pub(crate) token: String,

    /// The folder in which each share gets a mirror, and in which policy may make more
    /// [default: shares in the home; for the package's service, /srv/longhaul]
    #[arg(long, value_name = "DIR")]
    pub(crate) into: Option<PathBuf>,

    /// Cache the shares on demand instead of mirroring them
    #[arg(long)]
    pub(crate) cache: bool,

    /// Follow no policy, and send no reports
    #[arg(long)]
    pub(crate) no_manager: bool,
}

#[derive(Args)]
pub(crate) struct PublishArgs {
    /// What the share is called at every site
    #[arg(value_parser = values::name)]
    pub(crate) share: String,

    /// The folder; needed only for a new share
    pub(crate) path: Option<PathBuf>,

    /// Let these peers read it, or with '*' all of them
    #[arg(long, value_name = "PEER,...", value_delimiter = ',')]
    pub(crate) to: Vec<String>,

    /// Let these peers write to it too
    #[arg(long, value_name = "PEER,...", value_delimiter = ',')]
    pub(crate) writers: Vec<String>,

    #[command(flatten)]
    pub(crate) patterns: Patterns,
}

#[derive(Args)]
pub(crate) struct SubscribeArgs {
    /// What the share is called at its origin
    #[arg(value_parser = values::name)]
    pub(crate) share: String,

    /// The peer that publishes it [default: the manager, or the only peer]
    #[arg(long, value_name = "PEER")]
    pub(crate) from: Option<String>,

    /// Keep all of it in this folder [default: cache it on demand]
    #[arg(long, value_name = "DIR")]
    pub(crate) mirror: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) patterns: Patterns,
}

#[derive(Args)]
pub(crate) struct RevokeArgs {
    /// A site's name or id
    pub(crate) site: String,

    /// Let a revoked site in again
    #[arg(long)]
    pub(crate) undo: bool,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct SitesArgs {
    /// Show only this site, with all its reasons
    pub(crate) site: Option<String>,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct PolicyArgs {
    #[command(subcommand)]
    pub(crate) command: PolicyCommand,

    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

#[derive(Subcommand)]
pub(crate) enum PolicyCommand {
    /// Print this agent's policy or, at a site that has none of its own, its manager's
    Show {
        /// An earlier version
        #[arg(id = "number", value_name = "VERSION")]
        version: Option<u64>,
    },
    /// Show what a policy would change at each site, and which would refuse it
    Preview {
        /// A TOML file, or - for standard input
        file: PathBuf,
    },
    /// Sign a policy, and send it to the sites
    Apply {
        /// A TOML file, or - for standard input
        file: PathBuf,

        /// Why, for the history
        #[arg(long, short = 'm', value_name = "TEXT")]
        comment: Option<String>,
    },
    /// List the last 50 versions
    History,
    /// Apply an earlier version again
    Rollback {
        /// 0 is no policy [default: the one before]
        #[arg(id = "number", value_name = "VERSION")]
        version: Option<u64>,
    },
}

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Make a token and print it, which is the only time that it is shown
    Add {
        /// Who or what it is for
        #[arg(value_parser = values::name)]
        name: String,

        /// What it may do
        #[arg(long, default_value = "viewer")]
        role: Role,
    },
    /// List the tokens' names and roles
    List(Format),
    /// Make a token useless, at once
    Remove {
        /// As it is listed
        name: String,
    },
}

#[derive(Args)]
pub(crate) struct DoctorArgs {
    /// Look only at this peer [default: this host, and every peer]
    pub(crate) peer: Option<String>,

    #[command(flatten)]
    pub(crate) format: Format,
}
