//! Who may be asked for which part of a batch.
//!
//! Each source makes an offer for what it holds, and the upstream relay another for everything. Offers
//! are ranked by the source's standing, then its cost, then the manner of getting the bytes. For each
//! stretch of the batch, only the offers of the best rank are taken; the other sound ones are its
//! reserve.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use longhaul_lar::Content;
use rangemap::RangeSet;

use super::source::{Source, Standing};
use super::survey::{Relation, ShareId, Stock, Survey};

/// With those of the origin and the upstream, they fill [`Offers`]. The best ranked and then the nearest
/// are kept.
const MAX_OTHER_OFFERS: usize = 61;
/// How long "I don't have it" is remembered.
const REFUSAL_TIME: Duration = Duration::from_secs(10);
pub(super) const EVERYTHING: Range<u64> = 0..u64::MAX;

/// What a batch is of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Subject {
    pub(crate) share: ShareId,
    /// `None` for contents of one chunk each, which no table lists.
    pub(crate) content: Option<Content>,
    pub(crate) generation: u64,
    /// It came into the catalog between these two versions.
    pub(crate) since: u64,
    pub(crate) by: u64,
}

/// A source to ask for a manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Supplier<S> {
    pub(crate) source: S,
    pub(crate) through: bool,
    /// Whether it can get anything that exists.
    pub(crate) is_authority: bool,
    pub(crate) is_sound: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Manner {
    Held,
    /// The upstream relay will get it.
    Awaited,
    /// Held above the upstream.
    Spared,
}

#[derive(Clone, Copy)]
pub(super) struct Offer<S> {
    pub(super) source: S,
    pub(super) rank: (Standing, u32, Manner),
}

/// A bit for each offer.
pub(super) type Offers = u64;

pub(super) struct Stretch {
    pub(super) range: Range<u64>,
    pub(super) all: Offers,
    pub(super) best: Offers,
    pub(super) reserve: Offers,
    pub(super) holders: u32,
}

pub(super) struct Atlas<S> {
    /// By rank.
    pub(super) offers: Vec<Offer<S>>,
    /// In order, and with no gap.
    pub(super) stretches: Vec<Stretch>,
    /// Neighbours are fetching it too, and will have more to share if each begins somewhere else.
    pub(super) is_contended: bool,
    pub(super) uses_reserve: bool,
}

/// What sources have lately failed to supply.
pub(super) struct Refusals<S>(BTreeMap<S, (RangeSet<u64>, Instant)>);

impl<S: Copy + Ord> Refusals<S> {
    pub(super) fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub(super) fn add(&mut self, id: S, range: Range<u64>, now: Instant) {
        let (ranges, until) = self.0.entry(id).or_insert_with(|| (RangeSet::new(), now));
        ranges.insert(range);
        *until = now + REFUSAL_TIME;
    }

    pub(super) fn forget(&mut self, id: S) {
        self.0.remove(&id);
    }

    /// Returns whether there were any to forget.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        self.0.extract_if(.., |_, (_, until)| *until <= now).count() > 0
    }

    pub(super) fn of(&self, at: u64) -> impl Iterator<Item = S> {
        self.0.iter().filter(move |(_, (ranges, _))| ranges.contains(&at)).map(|(id, _)| *id)
    }
}

impl<S: Copy + Ord> Atlas<S> {
    pub(super) fn draw(
        subject: &Subject,
        refusals: &Refusals<S>,
        survey: Option<&Survey<S>>,
        sources: &BTreeMap<S, Source>,
    ) -> Self {
        let mut stocks = survey.map(|survey| stocks(subject, survey, sources)).unwrap_or_default();
        stocks.sort_by_key(|(offer, _)| (offer.rank, sources[&offer.source].rtt));
        let mut others = 0;
        stocks.retain(|(offer, _)| {
            let is_authority = survey.is_some_and(|survey| survey.is_authority(offer.source));
            others += usize::from(!is_authority);
            is_authority || others <= MAX_OTHER_OFFERS
        });
        let mut edges: Vec<(u64, Offers)> = vec![(EVERYTHING.end, 0)];
        for (bit, (offer, stock)) in stocks.iter().enumerate() {
            let refused = refusals.0.get(&offer.source).map(|(ranges, _)| ranges);
            let mut add = |range: &Range<u64>| {
                let left = refused.map_or_else(|| vec![range.clone()], |it| it.gaps(range).collect());
                edges.extend(left.iter().flat_map(|it| [(it.start, 1 << bit), (it.end, 1 << bit)]));
            };
            match stock {
                Stock::Some(holding) => holding.ranges.iter().for_each(add),
                _ => add(&EVERYTHING),
            }
        }
        edges.sort_unstable();
        let is_rival = |survey: &Survey<S>, id: S, relation: Relation| {
            relation == Relation::Beside
                && !survey.is_authority(id)
                && match survey.stock(id, subject) {
                    Stock::Some(holding) => holding.coming,
                    // It has most likely only just heard of it, as we have.
                    Stock::None => subject.content.is_some(),
                    Stock::All => false,
                }
        };
        let mut atlas = Self {
            offers: stocks.into_iter().map(|(offer, _)| offer).collect(),
            stretches: Vec::new(),
            is_contended: survey.is_some_and(|survey| {
                survey.guidance.neighbours.iter().any(|(&id, &relation)| is_rival(survey, id, relation))
            }),
            uses_reserve: survey.is_some_and(|survey| survey.trial.is_open()),
        };
        let (mut start, mut all) = (0, 0);
        for (end, toggled) in edges {
            if start < end {
                atlas.stretches.push(atlas.stretch(start..end, all));
            }
            (start, all) = (end, all ^ toggled);
        }
        atlas
    }

    fn stretch(&self, range: Range<u64>, all: Offers) -> Stretch {
        let those = |test: &dyn Fn(&Offer<S>) -> bool| {
            bits(all).filter(|&bit| test(&self.offers[bit])).map(|bit| 1 << bit).sum::<Offers>()
        };
        let top = self.each(all).next().map(|offer| offer.rank);
        let best = those(&|offer| Some(offer.rank) == top);
        Stretch {
            range,
            all,
            best,
            reserve: those(&|offer| offer.rank.0 == Standing::Sound) & !best,
            holders: those(&|offer| offer.rank.2 != Manner::Awaited).count_ones(),
        }
    }

    pub(super) fn at(&self, place: u64) -> &Stretch {
        &self.stretches[self.stretches.partition_point(|stretch| stretch.range.end <= place)]
    }

    /// The offers that may be taken for a stretch.
    pub(super) fn open(&self, stretch: &Stretch) -> Offers {
        stretch.best | if self.uses_reserve { stretch.reserve } else { 0 }
    }

    pub(super) fn each(&self, offers: Offers) -> impl Iterator<Item = &Offer<S>> {
        bits(offers).map(|bit| &self.offers[bit])
    }
}

fn bits(offers: Offers) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(offers), |rest| Some(rest & rest.wrapping_sub(1)));
    rest.take_while(|&rest| rest != 0).map(|rest| rest.trailing_zeros() as usize)
}

fn stocks<'a, S: Copy + Ord>(
    subject: &Subject,
    survey: &'a Survey<S>,
    sources: &BTreeMap<S, Source>,
) -> Vec<(Offer<S>, Stock<'a>)> {
    let guidance = &survey.guidance;
    let held = |id: S| if survey.is_spared(id) { Manner::Spared } else { Manner::Held };
    let origin = (!guidance.hesitating).then(|| (guidance.origin, held(guidance.origin), Stock::All));
    let relay = survey.relay().map(|id| (id, Manner::Awaited, Stock::All));
    let holders = guidance.neighbours.keys().map(|&id| (id, held(id), survey.stock(id, subject)));
    let offer = |(id, manner, stock): (S, Manner, Stock<'a>)| {
        let source = sources.get(&id).filter(|_| !stock.is_empty())?;
        let standing = source.standing().filter(|&it| it != Standing::Fallback || !guidance.hesitating)?;
        let is_held_up = manner == Manner::Awaited && guidance.is_paused_beyond;
        let standing = if is_held_up { standing.max(Standing::Paused) } else { standing };
        Some((Offer { source: id, rank: (standing, source.restrictions.cost, manner) }, stock))
    };
    origin.into_iter().chain(relay).chain(holders).filter_map(offer).collect()
}
