//! Keeps a neighbour's copy of our LAR table current. Nothing is sent while nothing changes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use longhaul_lar::{Mark, Table};
use longhaul_transport::{PeerId, SendStream};
use prost::Message;
use tokio::sync::watch::Receiver;
use tokio::time::{Instant, sleep_until};

use super::{Server, is_offered, while_wanted};
use crate::engine::Running;
use crate::error::Result;
use crate::link::Link;
use crate::routing::{Bearings, Headline, Route};
use crate::scheduler::Relation;
use crate::share::View;
use crate::subscription::Session;
use crate::wire::{self, Answer, TableNews, TableWanted};

/// Changes to the table gather for this long,
const INTERVAL: Duration = Duration::from_millis(100);
/// or for this long if they are of little use to the peer: the origin's, and those for a relay above us.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BYTES_PER_SECOND: f64 = (64 << 10) as f64;

impl Server {
    /// The stream stays open even if the share is not for this peer, since that may change.
    pub(super) async fn table(
        &self,
        link: &Link,
        name: &str,
        wanted: TableWanted,
        stream: &mut SendStream,
    ) -> Result<()> {
        let (mut known, mut told, mut rested) = (wanted.known, None, Instant::now());
        loop {
            let mut signs = Signs::watch(self, name);
            let share = self.find(name, link.peer(), Some(&wanted.origin)).ok().filter(is_offered);
            let (news, mut interval) = signs.news(share, link.peer(), known);
            // Saying no while the share starts would have the peer turn to a worse source.
            if (news.delta.is_some() || told != Some((news.headline.clone(), news.has_failed)))
                && !(signs.is_starting && news.headline.is_none())
            {
                let bytes = Duration::from_secs_f64(news.encoded_len() as f64 / MAX_BYTES_PER_SECOND);
                if news.headline.is_none() {
                    (known, interval) = Default::default();
                }
                known = news.delta.as_ref().map_or(known, |delta| delta.mark());
                (told, rested) =
                    (Some((news.headline.clone(), news.has_failed)), Instant::now() + interval.max(bytes));
                wire::answer(stream, Answer::Table(news)).await?;
            }
            while_wanted(stream, signs.until_change(known, rested)).await?;
        }
    }
}

/// All that the news of a share depends on. It is watched from before the news is made, so that no change is missed.
struct Signs {
    shares: Receiver<BTreeMap<String, Running>>,
    view: Option<Receiver<View>>,
    had_failed: bool,
    is_starting: bool,
    /// Of a subscription.
    bearings: Option<Receiver<Bearings>>,
    session: Option<Receiver<Option<Arc<Session>>>>,
    table: Option<Receiver<Table>>,
}

impl Signs {
    fn watch(server: &Server, name: &str) -> Self {
        let shares = server.shares.subscribe();
        let share = shares.borrow().get(name).cloned();
        let (bearings, session) = match &share {
            Some(Running::Subscription(share)) => (Some(share.bearings()), Some(share.session.subscribe())),
            _ => (None, None),
        };
        let view = share.map(|share| share.share().view.subscribe());
        let is = |test: fn(&View) -> bool| view.as_ref().is_some_and(|view| test(&view.borrow()));
        let had_failed = is(|view| view.fault.is_some());
        let is_starting = !had_failed && is(|view| view.store.is_none() || view.summary.cursor.is_none());
        Self { shares, view, had_failed, is_starting, bearings, session, table: None }
    }

    /// With how long to rest after sending it. `share` is `None` unless the peer may have it from here.
    fn news(&mut self, share: Option<Running>, peer: PeerId, known: Mark) -> (TableNews, Duration) {
        let has_failed = self.had_failed && share.is_some();
        match share.filter(|share| share.share().view.borrow().store.is_some()) {
            None => (TableNews { has_failed, ..TableNews::default() }, SLOW_INTERVAL),
            Some(Running::Publication(origin)) => {
                let stamp = origin.share.view.borrow().summary.cursor.map(|cursor| cursor.moment());
                let headline = Some(Headline { route: Some(Route::default()), stamp, ..Headline::default() });
                (TableNews { headline, has_failed, ..TableNews::default() }, SLOW_INTERVAL)
            }
            Some(Running::Subscription(share)) => {
                self.table = share.session.borrow().as_ref().map(|session| session.table.subscribe());
                let Bearings { guidance, headline, .. } = share.bearings().borrow().clone();
                let is_above = guidance.upstream == Some(peer)
                    || guidance.neighbours.get(&peer) == Some(&Relation::Above);
                let delta = self.table.as_ref().and_then(|table| table.borrow().delta(known));
                let news = TableNews {
                    headline: Some(headline),
                    delta,
                    stale_seconds: share.stale_seconds(),
                    has_failed: false,
                };
                (news, if is_above { SLOW_INTERVAL } else { INTERVAL })
            }
        }
    }

    /// A change to the table, or to an origin's version, waits until `rested`.
    async fn until_change(mut self, known: Mark, rested: Instant) -> Result<()> {
        let mut version = self.view.clone().filter(|_| self.bearings.is_none());
        let slow = async {
            sleep_until(rested).await;
            match &mut self.table {
                Some(table) => drop(table.wait_for(|table| table.mark() != known).await),
                None => changed(&mut version).await,
            }
        };
        let fails = async {
            self.view.as_mut()?.wait_for(|view| view.fault.is_some() != self.had_failed).await.ok().map(drop)
        };
        tokio::select! {
            _ = self.shares.changed() => {}
            () = changed(&mut self.bearings) => {}
            () = changed(&mut self.session) => {}
            Some(()) = fails => {}
            () = slow => {}
        }
        Ok(())
    }
}

async fn changed<T>(watched: &mut Option<Receiver<T>>) {
    if let Some(watched) = watched
        && watched.changed().await.is_ok()
    {
        return;
    }
    std::future::pending().await
}
