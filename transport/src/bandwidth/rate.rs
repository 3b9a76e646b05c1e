//! Rates, and the limits that are made of them.

use std::num::NonZeroU32;

/// A rate as a link sees it: IP packets, headers and all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    /// Below this a full packet takes so long that a connection seems dead.
    pub const MIN: Self = Self(16_000);

    /// Anything lower than [`MIN`](Self::MIN) becomes that.
    pub fn from_bits_per_second(bits: u64) -> Self {
        Self(bits).max(Self::MIN)
    }

    pub fn from_bytes_per_second(bytes: f64) -> Self {
        Self::from_bits_per_second((bytes * 8.0) as u64)
    }

    pub fn bits_per_second(self) -> u64 {
        self.0
    }

    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }
}

/// Ordered from the strictest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    /// Background transfers stop. Control traffic and users' reads go on.
    Paused,
    At(Rate),
    #[default]
    Unlimited,
}

impl Limit {
    pub fn rate(self) -> Option<Rate> {
        match self {
            Self::At(rate) => Some(rate),
            Self::Paused | Self::Unlimited => None,
        }
    }

    /// As numbers give it: 0 is paused, and none unlimited.
    pub fn bits_per_second(self) -> Option<u64> {
        if self == Self::Paused { Some(0) } else { self.rate().map(Rate::bits_per_second) }
    }

    pub fn from_bits_per_second(bits: Option<u64>) -> Self {
        match bits {
            None => Self::Unlimited,
            Some(0) => Self::Paused,
            Some(bits) => Self::At(Rate::from_bits_per_second(bits)),
        }
    }
}

/// All that a schedule says of one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allowance {
    /// What this agent sends,
    pub up: Limit,
    /// and what it is sent.
    pub down: Limit,
    /// How many blocks may be on their way at once, in each direction.
    pub streams: Option<NonZeroU32>,
}
