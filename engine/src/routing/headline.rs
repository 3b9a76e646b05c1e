//! What an agent tells its neighbours of its place in a share's distribution.

use std::cmp::Reverse;
use std::time::Duration;

use longhaul_lar::Moment;
use longhaul_transport::PeerId;
use prost::Message;

use crate::wire::MAX_HOPS;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Headline {
    /// `None` while it has no way to the origin.
    #[prost(message, optional, tag = "1")]
    pub(crate) route: Option<Route>,
    #[prost(message, required, tag = "2")]
    pub(crate) seniority: Seniority,
    /// How far its catalog has come. It is only a claim.
    #[prost(message, optional, tag = "3")]
    pub(crate) stamp: Option<Moment>,
    #[prost(bool, tag = "4")]
    pub(crate) fetching: bool,
    /// Several neighbours have it as their upstream.
    #[prost(bool, tag = "5")]
    pub(crate) is_hub: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Route {
    /// The keys of the relays between it and the origin, the nearest first, joined.
    #[prost(bytes = "vec", tag = "1")]
    relays: Vec<u8>,
    #[prost(uint32, tag = "2")]
    rtt_microseconds: u32,
    /// Whether transfers are paused on any link of it.
    #[prost(bool, tag = "3")]
    pub(super) is_paused: bool,
}

/// Of two sites that could each relay for the other, the senior one does.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Seniority {
    /// It keeps only a part of the share, or does not relay it.
    #[prost(bool, tag = "1")]
    pub(crate) is_partial: bool,
    /// It cannot reach the origin itself, or is told not to.
    #[prost(bool, tag = "2")]
    pub(crate) is_indirect: bool,
    /// It has a neighbour that is cheaper than the origin.
    #[prost(bool, tag = "3")]
    pub(crate) shuns_origin: bool,
    /// The logarithms of the number of its neighbours, and of its round trip to the origin.
    #[prost(uint32, tag = "4")]
    pub(crate) neighbours: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) distance: u32,
    /// The peers that it dials. Branches dial their regional office, and not the reverse.
    #[prost(uint32, tag = "6")]
    pub(crate) dialled: u32,
}

impl Seniority {
    /// The least is the most senior.
    pub(super) fn order(&self, id: PeerId) -> impl Ord + use<> {
        let Self { is_partial, is_indirect, shuns_origin, neighbours, distance, dialled } = *self;
        (is_partial, is_indirect, shuns_origin, Reverse(neighbours), distance, dialled, id)
    }
}

impl Route {
    /// This route, as it is for a site that is `rtt` further away, by way of `relay` if there is one.
    pub(super) fn extended(&self, relay: Option<PeerId>, rtt: Duration, is_paused: bool) -> Self {
        Self {
            is_paused: self.is_paused || is_paused,
            relays: relay.iter().flat_map(PeerId::as_bytes).chain(&self.relays).copied().collect(),
            rtt_microseconds: (self.rtt() + rtt).as_micros().try_into().unwrap_or(u32::MAX),
        }
    }

    pub(crate) fn relays(&self) -> impl Iterator<Item = PeerId> {
        self.relays.as_chunks().0.iter().map(|key| PeerId::from_bytes(*key))
    }

    pub(super) fn passes(&self, id: PeerId) -> bool {
        self.relays().any(|relay| relay == id)
    }

    pub(super) fn can_take(&self, id: PeerId) -> bool {
        self.relays().count() < MAX_HOPS as usize && !self.passes(id)
    }

    pub(super) fn rtt(&self) -> Duration {
        Duration::from_micros(self.rtt_microseconds.into())
    }
}
