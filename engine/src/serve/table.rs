//! Keeps a neighbour's copy of our LAR table current. Nothing is sent while nothing changes.

use std::time::Duration;

use longhaul_transport::SendStream;
use prost::Message;
use tokio::sync::watch::Receiver;
use tokio::time::{Instant, sleep_until};

use super::{Server, is_offered, while_wanted};
use crate::engine::Running;
use crate::error::Result;
use crate::link::Link;
use crate::routing::{Headline, Route};
use crate::scheduler::Relation;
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
            let mut shares = self.shares.subscribe();
            let share = shares.borrow_and_update().get(name).cloned();
            let (mut view, mut bearings, mut session, mut table) = (None, None, None, None);
            let (mut news, mut interval) = (TableNews::default(), SLOW_INTERVAL);
            match &share {
                Some(Running::Publication(origin)) => view = Some(origin.share.view.subscribe()),
                Some(Running::Subscription(share)) => {
                    (bearings, session) = (Some(share.bearings()), Some(share.session.subscribe()));
                }
                None => {}
            }
            let mut faults = share.as_ref().map(|share| share.share().view.subscribe());
            let had_failed = faults.as_ref().is_some_and(|view| view.borrow().fault.is_some());
            // Saying no for that moment would have the peer turn to a worse source.
            let is_starting = share.as_ref().is_some_and(|share| {
                let view = share.share().view.borrow();
                view.fault.is_none() && (view.store.is_none() || view.summary.cursor.is_none())
            });
            let share = self.find(name, link.peer(), Some(&wanted.origin)).ok().filter(is_offered);
            news.has_failed = had_failed && share.is_some();
            match share.filter(|share| share.share().view.borrow().store.is_some()) {
                Some(Running::Publication(origin)) => {
                    let stamp = origin.share.view.borrow().summary.cursor.map(|cursor| cursor.moment());
                    news.headline =
                        Some(Headline { route: Some(Route::default()), stamp, ..Headline::default() });
                }
                Some(Running::Subscription(share)) => {
                    table = share.session.borrow().as_ref().map(|session| session.table.subscribe());
                    let own = share.bearings().borrow().clone();
                    if own.guidance.upstream != Some(link.peer())
                        && own.guidance.neighbours.get(&link.peer()) != Some(&Relation::Above)
                    {
                        interval = INTERVAL;
                    }
                    let delta = table.as_ref().and_then(|table| table.borrow().delta(known));
                    news = TableNews {
                        headline: Some(own.headline),
                        delta,
                        stale_seconds: share.stale_seconds(),
                        has_failed: false,
                    };
                }
                None => {}
            }
            if (news.delta.is_some() || told != Some((news.headline.clone(), news.has_failed)))
                && !(is_starting && news.headline.is_none())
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
            let slow_news = async {
                sleep_until(rested).await;
                match &mut table {
                    Some(table) => drop(table.wait_for(|table| table.mark() != known).await),
                    None => changed(&mut view).await,
                }
            };
            let fails = async {
                faults.as_mut()?.wait_for(|view| view.fault.is_some() != had_failed).await.ok().map(drop)
            };
            let news = async {
                tokio::select! {
                                    _ = shares.changed() => Ok(()),
                                    () = changed(&mut bearings) => Ok(()),
                                    () = changed(&mut session) => Ok(()),
                                    Some(()) = fails => Ok(()),
                () = slow_news => Ok(()),
                                }
            };
            while_wanted(stream, news).await?;
        }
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
