//! A manager's policy: parts of a configuration, for all its sites, for groups of them or for one.
//!
//! A site puts the parts that are for it beneath its own configuration, and reads the result as it would a file. So a
//! policy applies whole or not at all, and the site's own keys win. What a policy may say is listed in `scopes`, and
//! `fitting` holds it within the site's bounds.

mod fitting;
mod layers;
mod rehearsal;
mod scopes;
#[cfg(test)]
mod tests;
mod week;

use std::collections::BTreeMap;

use longhaul_transport::PeerId;
use serde::{Deserialize, Serialize};

pub(crate) use self::layers::Change;
pub(crate) use self::rehearsal::Outline;
use self::scopes::{Mentions, Scopes, Subject};
pub(crate) use self::week::{Stretch, Week, week, with_week};
use super::table::Problem;
use super::{Config, Own, text};
use crate::home::Home;

const MAX_TEXT_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Policy {
    /// It is 0 before the first.
    pub(crate) version: u64,
    pub(crate) text: String,
    /// What the manager calls itself and its peers, which is what the text means by a name.
    pub(crate) names: BTreeMap<String, PeerId>,
}

/// Why a policy cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Mistake(String);

impl Mistake {
    /// The policy's text begins at `start`. Before that is the site's own.
    fn at(Problem { offset, message }: Problem, policy: &str, start: usize) -> Self {
        let message = longhaul_lar::printable(&message);
        match offset.and_then(|offset| offset.checked_sub(start)) {
            Some(offset) => Self(format!("line {}: {message}", text::line_at(policy.as_bytes(), offset))),
            None => Self(message),
        }
    }
}

/// A site, as a policy sees it.
#[derive(Clone, Copy)]
pub(crate) struct Addressee<'a> {
    pub(crate) id: PeerId,
    /// Its own name, which counts only if the manager has none for it.
    pub(crate) name: &'a str,
    /// Whether it is the manager itself, which `all` leaves out.
    pub(crate) is_signer: bool,
}

impl Policy {
    /// Finds the mistakes that no site's settings could make up for.
    pub(crate) fn vet(&self) -> Result<(), Mistake> {
        if self.text.len() > MAX_TEXT_BYTES {
            return Err(Mistake(format!("a policy has at most {} KiB", MAX_TEXT_BYTES >> 10)));
        }
        with_scopes(&self.text, |scopes| scopes.each().try_for_each(rehearsal::vet))
    }

    /// Each group's sites.
    pub(crate) fn groups(&self) -> BTreeMap<String, Vec<String>> {
        with_scopes(&self.text, |scopes| Ok(scopes.members().clone())).unwrap_or_default()
    }

    pub(crate) fn mentions(&self) -> Mentions {
        with_scopes(&self.text, |scopes| Ok(scopes.mentions())).unwrap_or_default()
    }

    /// What the text calls a site. One that only claims the name of another has none.
    pub(crate) fn name_of<'a>(&'a self, site: Addressee<'a>) -> Option<&'a str> {
        let given = self.names.iter().find(|(_, id)| **id == site.id).map(|(name, _)| name.as_str());
        given.or(Some(site.name).filter(|name| !self.names.contains_key(*name)))
    }

    fn subject<'a>(&'a self, site: Addressee<'a>) -> Subject<'a> {
        Subject { name: self.name_of(site), is_among_all: !site.is_signer }
    }

    /// For each site, how what this says to it differs from what `old` does.
    pub(crate) fn changes(&self, old: &Self, sites: &[Addressee<'_>]) -> Vec<Vec<Change>> {
        let keys = |policy: &Self| {
            let each = |scopes: &Scopes<'_>| {
                Ok(sites.iter().map(|&site| layers::flatten(&scopes.layer(policy.subject(site)))).collect())
            };
            with_scopes(&policy.text, each).unwrap_or_else(|_| vec![BTreeMap::new(); sites.len()])
        };
        keys(old).iter().zip(keys(self)).map(|(old, new)| layers::differences(old, &new)).collect()
    }
}

impl Own {
    /// It blocks. `is_signer` says that the policy is this agent's own.
    pub(crate) fn under(&self, policy: &Policy, is_signer: bool, home: &Home) -> Result<Config, Mistake> {
        let (start, Some(id)) = (self.text.len() + 1, self.id) else { return Ok(self.config.clone()) };
        // So that a position tells which of the two texts it is in.
        let padded = " ".repeat(start) + &policy.text;
        let site = Addressee { id, name: &self.config.name, is_signer };
        let apply = || {
            let document = text::document(&padded)?;
            fitting::apply(self, Scopes::read(&document)?.layer(policy.subject(site)), policy, home)
        };
        apply().map_err(|problem| Mistake::at(problem, &policy.text, start))
    }
}

fn with_scopes<T>(text: &str, work: impl FnOnce(&Scopes<'_>) -> Result<T, Problem>) -> Result<T, Mistake> {
    let result = text::document(text).and_then(|document| work(&Scopes::read(&document)?));
    result.map_err(|problem| Mistake::at(problem, text, 0))
}
