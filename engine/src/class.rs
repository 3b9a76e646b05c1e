//! How urgent a transfer is, and the rules that decide it for a share's files.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Ordered from the most urgent. Less urgent work yields to more urgent, at both ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    /// A user's read. It alone goes on during a pause.
    Interactive,
    /// Read-ahead.
    Urgent,
    /// An administrator's job.
    High,
    /// Pre-positioning: what keeps a mirror current.
    #[default]
    Normal,
    /// Replication for others.
    Low,
}

impl Class {
    pub const ALL: [Self; 5] = [Self::Interactive, Self::Urgent, Self::High, Self::Normal, Self::Low];

    pub fn name(self) -> &'static str {
        ["interactive", "urgent", "high", "normal", "low"][self.index()]
    }

    pub(crate) fn index(self) -> usize {
        self as usize
    }

    /// A number past the last class counts as that.
    pub(crate) fn from_number(number: u32) -> Self {
        Self::ALL.get(number as usize).copied().unwrap_or(Self::Low)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The classes of a share's files. The subscriber's patterns come first, then its `default`, then
/// the origin's patterns and `default`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Priorities {
    /// For files that match no pattern.
    pub default: Option<Class>,
    /// Patterns in gitignore syntax. Of those that match a file, the most urgent class wins.
    pub patterns: Vec<(Class, Vec<String>)>,
}
