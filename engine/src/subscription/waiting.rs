//! What people wait for at a subscription: syncs and jobs. Each first learns the origin's version.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_lar::{ClaimId, Cursor, Scope, Selection};
use longhaul_transport::PeerId;
use prost::Message;

use super::command::{Claiming, Command, Finish};
use super::{Subscription, blame};
use crate::cast::Receipt;
use crate::error::{Error, Result};
use crate::job::{Action, Order};
use crate::link::Link;
use crate::peer::Peer;
use crate::share::{self, paths};
use crate::status::Outcome;
use crate::wire::{self, Answer, HeadWanted, MAX_HOPS, Question, SignedHead};

/// How often a newer catalog is asked for because files changed meanwhile.
const MAX_ROUNDS: usize = 3;
/// The pause before asking again an origin whose share is restarting.
const ASK_AGAIN: Duration = Duration::from_millis(100);
/// When the origin turns us away, a relay is given this long to turn up.
const RELAY_PATIENCE: Duration = Duration::from_secs(3);

/// Lists an order as running until it is dropped, and then ends its claim. Pins leave its files to it meanwhile.
struct Claimant<'a>(&'a Subscription, ClaimId);

impl<'a> Claimant<'a> {
    fn new(subscription: &'a Subscription, order: &Arc<Order>) -> Self {
        subscription.orders.insert(order.id, order.clone());
        subscription.pins.review();
        Self(subscription, order.id)
    }
}

impl Drop for Claimant<'_> {
    fn drop(&mut self) {
        self.0.orders.remove(&self.1);
        self.0.pins.review();
        let _ = self.0.commands.send(Command::EndClaim(self.1));
        self.0.fetcher.limit_job(self.1, None);
    }
}

impl Subscription {
    /// Returns once the mirror matches the origin's current version, as far as it can.
    pub(crate) async fn sync(&self, rehash: bool, confirm_deletions: bool) -> Result<Outcome> {
        let work = async {
            let audit = share::ask(&self.commands, |reply| Command::Audit { rehash, reply });
            let (mismatched, ()) = tokio::try_join!(audit, self.catch_up())?;
            if rehash && !self.has_mirror() {
                return self.verify_cached().await;
            }
            let everything = Order::new(Action::Fetch, Selection::default());
            let automatic = self.settings.read().automatic;
            // A cache's sync fetches nothing.
            let _claimant = self.has_mirror().then(|| Claimant::new(self, &everything));
            self.in_rounds(|| async {
                if !automatic && self.has_mirror() {
                    self.claim(&everything, Scope::All, false).await?;
                }
                share::ask(&self.commands, |reply| Command::Finish(Finish { confirm_deletions, reply })).await
            })
            .await?;
            match self.share.view.borrow().summary.held.clone() {
                Some(held) => Err(Error::Share(held)),
                None => Ok(paths(mismatched)),
            }
        };
        let mismatched = self.share.while_running(Box::pin(work)).await?;
        Ok(Outcome { share: self.status(), mismatched })
    }

    pub(crate) async fn run_job(&self, order: &Arc<Order>) -> Result<()> {
        let _claimant = Claimant::new(self, order);
        if !self.has_mirror() {
            return self.share.while_running(self.fill_cache(order)).await;
        }
        let (first, later) = match order.action {
            Action::Fetch => (Scope::All, Scope::All),
            Action::Refresh => (Scope::Held, Scope::Held),
            Action::Invalidate => (Scope::Reread, Scope::Held),
        };
        let steering = async {
            let mut steering = order.steering.subscribe();
            loop {
                let rate = steering.borrow_and_update().rate;
                self.fetcher.limit_job(order.id, rate);
                let _ = self.commands.send(Command::Steer(order.id));
                let _ = steering.changed().await;
            }
        };
        let work = async {
            // What the catalog already has need not wait for the origin's answer.
            tokio::try_join!(self.claim(order, first, false), self.catch_up())?;
            self.in_rounds(|| self.claim(order, later, true)).await
        };
        tokio::select! {
            biased;
            never = steering => never,
            () = self.share.stopping.cancelled() => Err(Error::Stopped),
            result = work => result,
        }
    }

    /// Fetches a path because the origin or the upstream is about to cast it.
    pub(crate) async fn obey(&self, sender: PeerId, path: Vec<u8>) -> Result<Receipt> {
        let is_upstream = self.bearings().borrow().guidance.upstream == Some(sender);
        if !self.has_mirror() || (sender != self.origin.id && !is_upstream) {
            return Ok(Receipt::default());
        }
        if !self.fetcher.governor.multicast().receive {
            return Err(Error::Refused("it has `receive = false` in [multicast]".into()));
        }
        self.open_session().await?.summoned.notify_waiters();
        let tally = &self.share.tally;
        let counts = || [&tally.fetched_bytes, &tally.cast_bytes].map(|count| count.load(Relaxed));
        let before = counts();
        let order = Order::new(Action::Fetch, Selection { paths: vec![path], ..Selection::default() });
        self.run_job(&order).await?;
        let (after, progress) = (counts(), order.progress.lock().clone());
        let (fetched_bytes, cast_bytes) = (after[0] - before[0], after[1] - before[1]);
        let outstanding = progress.outstanding.first().map(|it| format!("{}: {}", it.path, it.reason));
        let problem =
            || self.share.multicast.lock().receiving_problem.clone().filter(|_| fetched_bytes > cast_bytes);
        Ok(Receipt {
            is_subscribed: true,
            files: progress.files,
            outstanding_count: progress.outstanding_count,
            cast_bytes,
            unicast_bytes: fetched_bytes.saturating_sub(cast_bytes),
            remark: outstanding.or_else(problem),
        })
    }

    async fn claim(&self, order: &Arc<Order>, scope: Scope, awaited: bool) -> Result<bool> {
        self.called.store(0, Relaxed);
        share::ask(&self.commands, |reply| {
            Command::Claim(Claiming { order: order.clone(), scope, awaited, reply })
        })
        .await
    }

    /// Repeats `work` on a newer catalog for as long as it says that this may help.
    async fn in_rounds<F: Future<Output = Result<bool>>>(&self, work: impl Fn() -> F) -> Result<()> {
        for round in 1..=MAX_ROUNDS {
            let source_changed = tokio::select! {
                finished = work() => finished?,
                objection = self.next_objection() => return Err(objection),
                rejection = self.next_rejection() => return Err(blame(&self.origin, rejection)),
            };
            if !source_changed || round == MAX_ROUNDS {
                break;
            }
            self.catch_up().await?;
        }
        Ok(())
    }

    /// Learns the origin's version, and waits until the catalog here has reached it.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let attempt = async |herald: Arc<Peer>| {
            let connection = match herald.connection_now().await {
                Err(_) if self.is_relayed_soon().await => return Err(Error::Stopped),
                result => result.map_err(|error| blame(&herald, error))?,
            };
            let result = tokio::select! {
                result = self.catch_up_over(&connection) => result,
                () = herald.superseded(&connection) => Err(Error::Stopped),
                error = connection.closed() => Err(error.into()),
            };
            match result {
                Err(error) if error.is_passing() => Err(Error::Stopped),
                Err(Error::Transport(_)) if self.is_relayed_soon().await => Err(Error::Stopped),
                result => result.map_err(|error| blame(&herald, error)),
            }
        };
        let catching_up = async {
            loop {
                match self.neighbourhood.with(|it| it.herald, attempt).await {
                    Some(Err(Error::Stopped)) => tokio::time::sleep(ASK_AGAIN).await,
                    Some(result) => return result,
                    None => {}
                }
            }
        };
        tokio::select! {
            biased;
            objection = self.next_objection() => Err(objection),
            result = catching_up => result,
        }
    }

    /// Asks on behalf of a follower, for as long as it takes to find a way to the origin.
    pub(crate) async fn pass_head_on(&self, wanted: HeadWanted) -> Result<SignedHead> {
        if wanted.hops >= MAX_HOPS {
            return Err(Error::Stopped);
        }
        let wanted = HeadWanted { hops: wanted.hops + 1, ..wanted };
        let attempt = async |herald: Arc<Peer>| {
            let link = herald.connection().await;
            match self.ask_for_head(&link, wanted.clone()).await {
                Err(error @ Error::Refused(_)) => Err(blame(&herald, error)),
                result => result,
            }
        };
        self.share
            .stopping
            .run_until_cancelled(self.neighbourhood.with(|it| it.herald, attempt))
            .await
            .flatten()
            .unwrap_or(Err(Error::Stopped))
    }

    async fn is_relayed_soon(&self) -> bool {
        let mut bearings = self.bearings();
        let relayed = bearings.wait_for(|it| it.guidance.upstream.is_some_and(|id| id != self.origin.id));
        self.neighbourhood.has_others() && tokio::time::timeout(RELAY_PATIENCE, relayed).await.is_ok()
    }

    async fn ask_for_head(&self, link: &Link, wanted: HeadWanted) -> Result<SignedHead> {
        match wire::call(link, &self.share.name, Question::Head(wanted)).await? {
            (Answer::Head(head), _) => Ok(head),
            _ => Err(wire::unexpected()),
        }
    }

    async fn catch_up_over(&self, connection: &Link) -> Result<()> {
        self.following.retry.notify_one();
        let mut view = self.share.view.subscribe();
        let run = |cursor: Option<Cursor>| cursor.map(|cursor| cursor.run);
        let cursor = view.borrow().summary.cursor;
        let (origin, nonce) = (self.origin.id, rand::random());
        let wanted = HeadWanted { cursor, origin: origin.as_bytes().to_vec(), nonce, hops: 0 };
        let head = self.ask_for_head(connection, wanted).await?;
        if !origin.verify(wire::HEAD_CONTEXT, &head.text(&self.share.name, nonce), &head.signature) {
            return Err(wire::broken("the version that it gives does not bear the origin's signature"));
        }
        let head = Cursor::decode(&head.cursor[..]).map_err(wire::broken)?;
        loop {
            {
                let view = view.borrow_and_update();
                let (summary, open) = (&view.summary, view.store.is_some());
                if open && summary.settled && summary.cursor.is_some_and(|cursor| cursor.has_reached(&head)) {
                    return Ok(());
                }
                // The origin has opened its index anew since it answered.
                if ![None, run(cursor), Some(head.run)].contains(&run(summary.cursor)) {
                    return Err(Error::Stopped);
                }
            }
            if view.changed().await.is_ok()
                && let Some(fault) = view.borrow().fault.clone()
            {
                return Err(Error::Share(fault));
            }
        }
    }

    /// The next time that the origin turns the connection itself away, with no relay to go on with.
    async fn next_rejection(&self) -> Error {
        loop {
            match Error::from(self.origin.connection().await.closed().await) {
                error if error.is_passing() || self.is_relayed_soon().await => {}
                error => return error,
            }
        }
    }

    /// The next time that the catalog is refused, by either side.
    async fn next_objection(&self) -> Error {
        let mut objection = self.following.objection.subscribe();
        while objection.changed().await.is_ok() {
            if let Some(error) = objection.borrow_and_update().clone() {
                return error;
            }
        }
        Error::Stopped
    }
}
