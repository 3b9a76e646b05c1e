//! The jobs that are running on a mirror: what each has claimed, and when it is done.

use std::sync::Arc;
use std::time::Instant;

use longhaul_lar::{ClaimId, Claimed, Cursor};

use super::{Outcome, Worker};
use crate::job::{JobProgress, Order};
use crate::share;
use crate::subscription::command::Claiming;
use crate::subscription::ranks;

/// Counting what is left of a job takes at most one part in this many of the thread's time.
const MEASURING_SHARE: u32 = 20;

pub(super) struct Claim {
    order: Arc<Order>,
    /// What its selection came to, and in which catalog.
    claimed: Option<(Option<Cursor>, Claimed)>,
    waiting: Option<Claiming>,
    next_measure: Instant,
}

impl Claim {
    /// The catalog has been replaced, and its entries with it.
    pub(super) fn forget(&mut self) {
        self.claimed = None;
    }

    pub(super) fn unfinished(self) -> Option<Claiming> {
        self.waiting
    }
}

impl Worker<'_> {
    pub(super) fn claim(&mut self, claiming: Claiming) -> Outcome {
        // Its job has been cancelled meanwhile.
        if claiming.reply.is_closed() {
            return Ok(());
        }
        let (order, cursor) = (claiming.order.clone(), self.mirror.cursor());
        let fresh =
            || Claim { order: order.clone(), claimed: None, waiting: None, next_measure: Instant::now() };
        let claim = self.claims.entry(order.id).or_insert_with(fresh);
        claim.waiting = Some(claiming);
        if claim.claimed.as_ref().is_some_and(|(own, _)| *own != cursor) || self.mirror.has_failures()? {
            claim.claimed = None;
        }
        self.review_claim(order.id)
    }

    pub(super) fn steer(&mut self, id: ClaimId) -> Outcome {
        let Some(Claim { order, claimed: Some((_, claimed)), .. }) = self.claims.get(&id) else {
            return Ok(());
        };
        let class = order.steering.borrow().class;
        self.mirror.rank_claim(id, class.map(|class| ranks::of_job(class, claimed.files)))
    }

    pub(super) fn end_claim(&mut self, id: ClaimId) -> Outcome {
        self.claims.remove(&id);
        self.mirror.end_claim(id)
    }

    pub(super) fn review_claims(&mut self) -> Outcome {
        let waiting = self.claims.iter().filter(|(_, claim)| claim.waiting.is_some());
        waiting.map(|(id, _)| *id).collect::<Vec<_>>().into_iter().try_for_each(|id| self.review_claim(id))
    }

    fn review_claim(&mut self, id: ClaimId) -> Outcome {
        let Some(Claim { order, claimed, waiting: Some(waiting), .. }) = self.claims.get_mut(&id) else {
            return Ok(());
        };
        let (order, awaited) = (order.clone(), waiting.awaited);
        if claimed.is_none() {
            if awaited && !self.mirror.is_settled() {
                return Ok(());
            }
            let found = self.mirror.claim(id, &order.selection, waiting.scope)?;
            let [pending_files, pending_bytes] = self.mirror.left_of(id)?;
            let (files, bytes) = (found.files, found.bytes);
            *order.progress.lock() =
                JobProgress { files, bytes, pending_files, pending_bytes, ..JobProgress::default() };
            *claimed = Some((self.mirror.cursor(), found));
            self.steer(id)?;
            self.rerank()?;
        }
        if awaited && self.mirror.is_working_for(id)? {
            return Ok(());
        }
        let Some(Claim { claimed: Some((_, claimed)), waiting, .. }) = self.claims.get_mut(&id) else {
            return Ok(());
        };
        let mut may_mend = false;
        if awaited {
            let (failures, left) = (self.mirror.failures_of(id)?, self.mirror.left_of(id)?);
            may_mend = failures.count > 0 && self.source_changed;
            let progress = &mut *order.progress.lock();
            [progress.pending_files, progress.pending_bytes] = left;
            progress.outstanding =
                [&claimed.missing, &failures].into_iter().flat_map(share::reports).collect();
            progress.outstanding_count = claimed.missing.count + failures.count;
        }
        if let Some(waiting) = waiting.take() {
            let _ = waiting.reply.send(Ok(may_mend));
        }
        Ok(())
    }

    pub(super) fn measure_claims(&mut self) -> Outcome {
        for (id, claim) in self.claims.iter_mut().filter(|(_, claim)| claim.next_measure <= Instant::now()) {
            let (began, left) = (Instant::now(), self.mirror.left_of(*id)?);
            let progress = &mut *claim.order.progress.lock();
            [progress.pending_files, progress.pending_bytes] = left;
            claim.next_measure = began + MEASURING_SHARE * began.elapsed();
        }
        Ok(())
    }
}
