//! Takes a report to its manager, one hop at a time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use longhaul_transport::PeerId;
use parking_lot::Mutex;

use super::messages::{Challenge, Receipt, Report};
use crate::error::{Error, Result};
use crate::serve::Server;
use crate::wire::{self, Answer, MAX_HOPS, Question};

/// A relay can hold a report back for no longer than this.
const CHALLENGE_MICROSECONDS: u64 = 150_000_000;
const MAX_ANSWERING_SITES: usize = 64 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Challenges {
    epoch: u64,
    began: Instant,
    /// As a manager: the last that each site has answered.
    answered: Mutex<BTreeMap<PeerId, u64>>,
    /// As a site: the last that has been given.
    given: Mutex<Challenge>,
}

impl Default for Challenges {
    fn default() -> Self {
        Self {
            epoch: rand::random(),
            began: Instant::now(),
            answered: Mutex::default(),
            given: Mutex::default(),
        }
    }
}

impl Challenges {
    fn judge(&self, site: PeerId, answer: Challenge, now: Instant) -> Receipt {
        let now = (now - self.began).as_micros() as u64;
        let (recent, mut answered) = (now.saturating_sub(CHALLENGE_MICROSECONDS)..=now, self.answered.lock());
        if answered.len() >= MAX_ANSWERING_SITES {
            answered.retain(|_, last| recent.contains(last));
        }
        let is_taken = answer.epoch == self.epoch
            && recent.contains(&answer.microseconds)
            && answered
                .get(&site)
                .map_or(answered.len() < MAX_ANSWERING_SITES, |&last| last < answer.microseconds);
        if is_taken {
            answered.insert(site, answer.microseconds);
        }
        Receipt { is_taken, challenge: Challenge { epoch: self.epoch, microseconds: now } }
    }
}

impl Server {
    pub(super) async fn report(&self, manager: PeerId, text: &[u8]) -> Result<()> {
        let given = &self.fleet.challenges.given;
        // The first may only fetch a challenge.
        for _ in 0..2 {
            let report = Report::new(&self.identity, manager, *given.lock(), text)?;
            let receipt = self.deliver_report(report).await?;
            *given.lock() = receipt.challenge;
            if receipt.is_taken {
                return Ok(());
            }
        }
        Err(Error::Refused("the manager has not taken the report".into()))
    }

    pub(crate) async fn deliver_report(&self, report: Report) -> Result<Receipt> {
        let manager = report.manager()?;
        let delivery = async {
            if manager == self.id() {
                self.take_report(report).await
            } else {
                self.pass_on(manager, report).await
            }
        };
        let late = || Error::Refused("the manager does not answer".into());
        tokio::time::timeout(PATIENCE, delivery).await.unwrap_or_else(|_| Err(late()))
    }

    async fn take_report(&self, report: Report) -> Result<Receipt> {
        let inbox = self.fleet.inbox.lock().clone();
        let inbox = inbox.ok_or_else(|| Error::Refused("that agent manages no sites".into()))?;
        // Before the text is unpacked, so that only so many are.
        let (site, room) = (report.signer()?, inbox.reserve().await.map_err(|_| Error::Stopped)?);
        let receipt = self.fleet.challenges.judge(site, report.challenge, Instant::now());
        if receipt.is_taken {
            room.send((site, report.text()?));
        }
        Ok(receipt)
    }

    async fn pass_on(&self, manager: PeerId, mut report: Report) -> Result<Receipt> {
        let board = self.fleet.boards.lock().get(&manager).cloned();
        let next = board.and_then(|board| board.way()?.first().copied()).unwrap_or(manager);
        let link =
            self.peers.get(&next).and_then(|peer| peer.answering_link()).filter(|_| report.hops < MAX_HOPS);
        let link = link.ok_or_else(|| Error::Refused("no connected peer leads to the manager".into()))?;
        report.hops += 1;
        match wire::call(&link, "", Question::Report(report)).await?.0 {
            Answer::Reported(receipt) => Ok(receipt),
            _ => Err(wire::unexpected()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_taken_once_and_only_while_its_challenge_is_young() {
        let (challenges, site) = (Challenges::default(), PeerId::from_bytes([1; 32]));
        let judge =
            |answer, second| challenges.judge(site, answer, challenges.began + Duration::from_secs(second));
        let first = judge(Challenge::default(), 1);
        let second = judge(first.challenge, 2);
        assert!(!first.is_taken && second.is_taken);
        assert!(!judge(first.challenge, 3).is_taken);
        assert!(!judge(Challenge { microseconds: 9_000_000, ..second.challenge }, 3).is_taken);
        assert!(!judge(second.challenge, 200).is_taken);
    }
}
