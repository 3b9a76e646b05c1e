//! Turns priorities into the ranks by which a mirror takes its entries up, and back.
//!
//! A class has several ranks, so that within it the job with fewer files goes first.

use std::collections::{BTreeMap, HashMap};

use longhaul_lar::{Content, Filter, Rank, Ranking, Standing};

use crate::class::{Class, Priorities};
use crate::scheduler::Urgency;

const RANKS_PER_CLASS: u8 = 16;
/// A job of up to this many files has each placed as it arrives.
pub(super) const FEW_FILES: u64 = 16;

pub(super) fn of_job(class: Class, files: u64) -> Rank {
    let size = (files.saturating_sub(1) / FEW_FILES).checked_ilog2().map_or(0, |log| 1 + log / 2);
    Rank(class.index() as u8 * RANKS_PER_CLASS + size.min((RANKS_PER_CLASS - 2).into()) as u8)
}

fn of_class(class: Class) -> Rank {
    Rank((class.index() as u8 + 1) * RANKS_PER_CLASS - 1)
}

pub(super) fn urgency(standing: Standing) -> Urgency {
    Urgency { class: Class::from_number((standing.rank.0 / RANKS_PER_CLASS).into()), job: standing.claim }
}

/// Whether content of this rank is worth a sync of its own.
pub(super) fn is_pressing(rank: Rank) -> bool {
    rank <= of_class(Class::Urgent) || rank.0.is_multiple_of(RANKS_PER_CLASS)
}

pub(super) fn ranking(own: &Priorities, advised: &Priorities, automatic: bool) -> Ranking {
    let mut rules = Vec::new();
    for priorities in [Some(own), own.default.is_none().then_some(advised)].into_iter().flatten() {
        let mut lists: Vec<_> = priorities.patterns.iter().filter(|(_, list)| !list.is_empty()).collect();
        lists.sort_by_key(|(class, _)| *class);
        for (class, patterns) in lists {
            match Filter::new(patterns, &[]) {
                Ok(filter) => rules.push((filter, of_class(*class))),
                Err(error) => tracing::warn!("the patterns for {class} files are ignored: {error}"),
            }
        }
    }
    let otherwise = of_class(own.default.or(advised.default).unwrap_or_default());
    Ranking { rules, otherwise, only_claimed: !automatic }
}

/// The same rules, for files that are sent.
pub(crate) struct Classifier(Ranking);

impl Classifier {
    pub(crate) fn new(own: &Priorities, advised: &Priorities) -> Self {
        Self(ranking(own, advised, true))
    }

    pub(crate) fn class(&self, path: &[u8]) -> Class {
        let rule = self.0.rules.iter().find(|(filter, _)| filter.wants_with_folders(path, Some(false)));
        urgency(Standing { rank: rule.map_or(self.0.otherwise, |rule| rule.1), claim: None }).class
    }
}

/// The contents that are on their way, counted by rank.
#[derive(Default)]
pub(super) struct Underway {
    ranks: HashMap<Content, Rank>,
    counts: BTreeMap<Rank, usize>,
}

impl Underway {
    pub(super) fn insert(&mut self, content: Content, rank: Rank) {
        self.remove(content);
        self.ranks.insert(content, rank);
        *self.counts.entry(rank).or_default() += 1;
    }

    pub(super) fn remove(&mut self, content: Content) -> Option<Rank> {
        let rank = self.ranks.remove(&content)?;
        self.counts.entry(rank).and_modify(|count| *count -= 1);
        Some(rank)
    }

    /// How many have this rank or a better one.
    pub(super) fn up_to(&self, rank: Rank) -> usize {
        self.counts.range(..=rank).map(|(_, count)| count).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn within_its_class_a_short_job_goes_before_a_long_one_and_both_before_the_rules() {
        let ranks = [0, 17, 1000, u64::MAX].map(|files| of_job(Class::High, files));
        assert!(ranks.is_sorted_by(|a, b| a < b) && of_class(Class::Urgent) < ranks[0]);
        assert!(
            ranks[3] < of_class(Class::High)
                && is_pressing(of_job(Class::High, 16))
                && !is_pressing(ranks[1])
        );
        assert!(ranks.iter().all(|&rank| urgency(Standing { rank, claim: None }).class == Class::High));
    }

    #[test]
    fn the_origins_advice_counts_only_where_the_subscriber_is_silent() {
        let patterns = |class, pattern: &str| vec![(class, vec![pattern.to_owned()])];
        let advised = Priorities { default: Some(Class::Low), patterns: patterns(Class::Urgent, "*.sig") };
        let mut own = Priorities { default: None, patterns: patterns(Class::High, "*.pdf") };
        let ranks = |own: &Priorities| {
            let ranking = ranking(own, &advised, true);
            ranking.rules.iter().map(|rule| rule.1).chain([ranking.otherwise]).collect::<Vec<_>>()
        };
        assert_eq!(ranks(&own), [Class::High, Class::Urgent, Class::Low].map(of_class));
        own.default = Some(Class::Normal);
        assert_eq!(ranks(&own), [Class::High, Class::Normal].map(of_class));
    }
}
