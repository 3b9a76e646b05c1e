//! The arguments of the commands that work on a share of the running agent, or on a path in one.

use std::ffi::OsString;
use std::time::Duration;

use clap::Args;

use super::{Format, timeout};
use crate::conflicts::Keep;

#[derive(Args)]
pub(crate) struct SyncArgs {
    #[command(flatten)]
    pub(crate) errand: ErrandArgs,

    /// Go ahead with a mass deletion that is being held
    #[arg(long)]
    pub(crate) confirm_deletions: bool,
}

#[derive(Args)]
pub(crate) struct ErrandArgs {
    /// A share that this agent publishes or subscribes to
    pub(crate) share: String,

    /// Give up after this long, such as 30s or 2h [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub(crate) timeout: Option<Duration>,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct WhereArgs {
    /// A share, and a file in it, such as media/video/intro.mp4
    #[arg(value_name = "SHARE/PATH")]
    pub(crate) target: OsString,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct PathArgs {
    /// A share, or a file or folder in it, such as media/video
    #[arg(value_name = "SHARE[/PATH]")]
    pub(crate) target: OsString,

    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct ConflictsArgs {
    /// Where to look, or with --keep the conflict copy itself [default: all shares]
    #[arg(value_name = "SHARE[/PATH]")]
    pub(crate) target: Option<OsString>,
    /// Resolve the conflict, by keeping only this version
    #[arg(long, value_name = "VERSION", requires = "target")]
    pub(crate) keep: Option<Keep>,
    #[command(flatten)]
    pub(crate) format: Format,
}

#[derive(Args)]
pub(crate) struct CastArgs {
    /// A share, or a file or folder in it, such as media/video
    #[arg(value_name = "SHARE[/PATH]")]
    pub(crate) target: OsString,

    /// Give up after this long, such as 30s or 2h [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = timeout)]
    pub(crate) timeout: Option<Duration>,

    #[command(flatten)]
    pub(crate) format: Format,
}
