//! The part of `longhaul/1` that is about casts.

use longhaul_lar::{Content, Extent, MAX_CHUNK_BYTES};
use longhaul_transport::multicast::{Invitation, Report};
use prost::{Enumeration, Message};

use super::gathering::Item;
use crate::class::Class;
use crate::error::Result;
use crate::wire::{broken, content_in};

/// A subscriber has one on its way at a time.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Poll {
    /// Chosen at random for a series of polls.
    #[prost(fixed64, tag = "1")]
    pub(crate) seat: u64,
    /// In all but the first of a series.
    #[prost(message, optional, tag = "2")]
    pub(crate) report: Option<Report>,
    #[prost(message, repeated, tag = "3")]
    pub(crate) wishes: Vec<Wish>,
    #[prost(uint32, repeated, tag = "4")]
    pub(crate) withdrawn: Vec<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Wish {
    #[prost(uint32, tag = "1")]
    pub(super) id: u32,
    /// If it is empty, these two are as in the wish before.
    #[prost(bytes = "vec", tag = "2")]
    content: Vec<u8>,
    #[prost(uint64, tag = "3")]
    size: u64,
    #[prost(uint64, tag = "4")]
    offset: u64,
    #[prost(uint64, tag = "5")]
    length: u64,
    #[prost(uint32, tag = "6")]
    pub(super) class: u32,
    /// How many such wishes make a cast cheaper than unicast.
    #[prost(uint32, tag = "7")]
    pub(super) crowd: u32,
}

impl Wish {
    pub(crate) fn new(
        id: u32,
        content: Content,
        Extent { offset, length, .. }: Extent,
        class: Class,
        crowd: u32,
    ) -> Self {
        Self {
            id,
            content: content.hash.0.to_vec(),
            size: content.size,
            offset,
            length,
            class: class.index() as u32,
            crowd,
        }
    }

    pub(crate) fn abridge(mut wishes: Vec<Self>) -> Vec<Self> {
        for at in (1..wishes.len()).rev() {
            if (&wishes[at].content, wishes[at].size) == (&wishes[at - 1].content, wishes[at - 1].size) {
                (wishes[at].content, wishes[at].size) = (Vec::new(), 0);
            }
        }
        wishes
    }

    pub(super) fn items(wishes: &[Self]) -> Result<Vec<Item>> {
        let mut last = None;
        let item = |wish: &Self| {
            let content = last
                .filter(|_| wish.content.is_empty())
                .map_or_else(|| content_in(&wish.content, wish.size), Ok)?;
            last = Some(content);
            if !(1..=MAX_CHUNK_BYTES).contains(&wish.length)
                || wish.length > content.size.saturating_sub(wish.offset)
            {
                return Err(broken("a wish is not for a chunk"));
            }
            Ok(Item { content, offset: wish.offset, length: wish.length })
        };
        wishes.iter().map(item).collect()
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Notice {
    /// With it, the seat and all its wishes are forgotten.
    #[prost(enumeration = "Dismissal", optional, tag = "1")]
    pub(crate) dismissal: Option<i32>,
    /// In answer to the first poll.
    #[prost(message, optional, tag = "2")]
    pub(crate) invitation: Option<Invitation>,
    /// Wishes for which nothing more is going to be cast.
    #[prost(uint32, repeated, tag = "3")]
    pub(crate) settled: Vec<u32>,
    #[prost(message, repeated, tag = "4")]
    pub(crate) releases: Vec<Release>,
    #[prost(uint32, tag = "5")]
    pub(crate) floor: u32,
    /// How many wishes the seat may have open.
    #[prost(uint32, tag = "6")]
    pub(crate) room: u32,
    #[prost(uint32, tag = "7")]
    pub(crate) interval_milliseconds: u32,
}

impl Notice {
    pub(super) fn dismissing(dismissal: Dismissal) -> Self {
        Self { dismissal: Some(dismissal.into()), ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub(crate) enum Dismissal {
    Ended = 0,
    Deaf = 1,
    /// Its limits are well under those of most members.
    Limited = 2,
}

/// Wishes that are settled once the subscriber has tried to mend their parcel.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Release {
    #[prost(uint32, tag = "1")]
    pub(crate) parcel: u32,
    #[prost(uint32, repeated, tag = "2")]
    pub(crate) wishes: Vec<u32>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct MendWanted {
    #[prost(uint32, tag = "1")]
    pub(crate) parcel: u32,
    #[prost(uint32, repeated, tag = "2")]
    pub(crate) shards: Vec<u32>,
}

/// From a source to a subscriber: fetch this now. It is answered when that is done.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct OrderGiven {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) origin: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub(crate) path: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Receipt {
    #[prost(bool, tag = "1")]
    pub(crate) is_subscribed: bool,
    #[prost(uint64, tag = "2")]
    pub(crate) files: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) outstanding_count: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) cast_bytes: u64,
    #[prost(uint64, tag = "5")]
    pub(crate) unicast_bytes: u64,
    #[prost(string, optional, tag = "6")]
    pub(crate) remark: Option<String>,
}

#[cfg(test)]
mod tests {
    use longhaul_lar::Hash;

    use super::*;

    fn wish(file: u8, offset: u64, length: u64) -> Wish {
        let content = Content { hash: Hash([file; 32]), size: 1 << 20 };
        Wish::new(0, content, Extent { offset, length, hash: None }, Class::Normal, 2)
    }

    #[test]
    fn abridged_wishes_mean_the_same_and_impossible_ones_are_refused() {
        let wishes = vec![wish(1, 0, 9), wish(1, 9, 9), wish(1, 18, 9), wish(2, 0, 9)];
        let abridged = Wish::abridge(wishes.clone());
        assert_eq!(Wish::items(&abridged), Wish::items(&wishes));
        for bad in [abridged[1].clone(), wish(1, 0, 0), wish(1, 0, 1 << 19), wish(1, u64::MAX, 9)] {
            assert!(Wish::items(&[bad]).is_err());
        }
    }
}
