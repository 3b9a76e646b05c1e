//! The time of day by which schedules and jobs go.

use std::path::PathBuf;

use jiff::Timestamp;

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
