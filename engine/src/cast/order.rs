//! A cast on request: every reader is told to fetch a path at the same moment, so that their wishes meet.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use longhaul_lar::{Scan, escape, printable};
use longhaul_transport::Limit;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{OrderGiven, Receipt, readers};
use crate::engine::Running;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::peer::Peer;
use crate::serve::{Server, is_offered};
use crate::status::{CastOutcome, Reception, ReceptionState};
use crate::wire::{self, Answer, Question};

/// How long a peer is waited for that is not connected, and one whose connection has been lost meanwhile.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
const LATER_PATIENCE: Duration = Duration::from_secs(30);
const ASK_AGAIN: Duration = Duration::from_millis(200);
const MAX_REMARK_CHARS: usize = 1024;

pub(crate) async fn order(
    server: &Server,
    share: &Running,
    path: &[u8],
    deadline: Option<Instant>,
) -> Result<CastOutcome> {
    let (began, own) = (Instant::now(), share.share());
    if server.governor.multicast().send.is_none() {
        return Err(Error::Refused(
            "this agent does not cast; give it a `group` and a `rate` in [multicast]".into(),
        ));
    }
    if !is_offered(share) {
        return Err(Error::Refused(format!("{} has `relay = false` here", own.name)));
    }
    let before = own.tally.multicast_bytes.load(Relaxed);
    if let Running::Publication(origin) = share {
        let scanned = within(deadline, origin.scan(Scan::Full)).await;
        scanned.ok_or_else(|| Error::Share("timed out while the folder was being scanned".into()))??;
    }
    check_path(server, share, path).await?;
    let order = OrderGiven { origin: server.origin_of(share).as_bytes().to_vec(), path: path.to_vec() };
    let follow = |peer: Arc<Peer>| {
        let (name, order) = (own.name.clone(), order.clone());
        async move {
            let reception =
                within(deadline, give(&peer, &name, order)).await.unwrap_or_else(|| timed_out(&peer));
            Reception { name: peer.name(), seconds: began.elapsed().as_millis() as f64 / 1e3, ..reception }
        }
    };
    let mut receivers = JoinSet::from_iter(readers(server, share).into_iter().map(follow)).join_all().await;
    check_path(server, share, path).await?;
    receivers.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(CastOutcome { multicast_bytes: own.tally.multicast_bytes.load(Relaxed) - before, receivers })
}

async fn check_path(server: &Server, share: &Running, path: &[u8]) -> Result<()> {
    let wanted = path.to_vec();
    let found = server.read_metadata(share, move |reader| reader.content_at(&wanted)).await?;
    found.map(drop).ok_or_else(|| Error::Share(format!("{} has no {}", share.share().name, escape(path))))
}

fn timed_out(peer: &Peer) -> Reception {
    let hindrance = |link: Link| match link.limits().up() {
        _ if link.is_silent() => "it has stopped answering",
        Limit::Paused => "transfers to it are paused",
        _ => "it was still fetching",
    };
    let reason = peer.link().map(|link| hindrance(link).into()).or_else(|| peer.absence());
    Reception { state: ReceptionState::TimedOut, reason, ..Reception::default() }
}

async fn within<T>(deadline: Option<Instant>, work: impl Future<Output = T>) -> Option<T> {
    match deadline {
        Some(deadline) => timeout_at(deadline, work).await.ok(),
        None => Some(work.await),
    }
}

/// The order is given again to a peer that has restarted.
async fn give(peer: &Peer, share: &str, order: OrderGiven) -> Reception {
    let mut patience = FIRST_PATIENCE;
    loop {
        let Ok(link) = timeout(patience, peer.connection()).await else {
            return Reception {
                state: ReceptionState::Unreachable,
                reason: peer.absence(),
                ..Reception::default()
            };
        };
        patience = LATER_PATIENCE;
        let answer = tokio::select! {
            answer = wire::call(&link, share, Question::Order(order.clone())) => answer,
            () = peer.superseded(&link) => continue,
        };
        match answer {
            Ok((Answer::Receipt(receipt), _)) => return receipt.into(),
            Err(error) if error.is_passing() => sleep(ASK_AGAIN).await,
            other => {
                return Reception {
                    reason: Some(other.err().unwrap_or_else(wire::unexpected).to_string()),
                    ..Reception::default()
                };
            }
        }
    }
}

impl From<Receipt> for Reception {
    fn from(
        Receipt { is_subscribed, files, outstanding_count, cast_bytes, unicast_bytes, remark }: Receipt,
    ) -> Self {
        let state = match (is_subscribed, outstanding_count) {
            (false, _) => ReceptionState::NotSubscribed,
            (true, 0) => ReceptionState::Complete,
            (true, _) => ReceptionState::Incomplete,
        };
        let reason = remark.map(|remark| printable(&remark).chars().take(MAX_REMARK_CHARS).collect());
        Self { state, reason, files, outstanding_count, cast_bytes, unicast_bytes, ..Self::default() }
    }
}
