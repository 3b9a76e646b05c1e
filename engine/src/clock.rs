//! The time of day by which schedules and jobs go.

use std::path::PathBuf;
use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use longhaul_transport::Connection;

use crate::error::Result;
use crate::wire::{self, Answer, Question};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Clock {
    #[default]
    System,
    /// For rehearsals: it shows the RFC 3339 time that this file holds, until the file is replaced.
    /// While that cannot be read, it shows the system's.
    File(PathBuf),
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        let written = match self {
            Self::System => None,
            Self::File(path) => std::fs::read_to_string(path).ok().and_then(|text| text.trim().parse().ok()),
        };
        written.unwrap_or_else(Timestamp::now)
    }
}

/// How far the clock of the agent at the other end is ahead of ours, which shows `now`, to within half a round trip.
pub async fn clock_offset(connection: &Connection, now: Timestamp) -> Result<SignedDuration> {
    let began = Instant::now();
    let mut answer = wire::ask_over(connection, "", Question::Clock(()), || None).await?;
    let Answer::Clock(theirs) = wire::next_answer(&mut answer).await? else { return Err(wire::unexpected()) };
    let theirs = Timestamp::from_microsecond(theirs).map_err(wire::broken)?;
    Ok(theirs.duration_since(now.checked_add(began.elapsed() / 2).unwrap_or(now)))
}
