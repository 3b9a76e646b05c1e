//! A subscription's place in its source's cast: tells the source its wishes and how the cast arrives, and gives the
//! scheduler back whatever is not going to come that way.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use longhaul_transport::Backoff;
use tokio::time::{sleep, sleep_until, timeout};

use super::Session;
use super::ear::Ear;
use crate::cast::{Dismissal, FIRST_ROOM, POLL_PATIENCE, Poll, Wish};
use crate::error::Error;
use crate::link::Link;
use crate::scheduler::Wanted;
use crate::wire::{self, Answer, Question};

/// A seat is kept for this long without a wish, since more often follow.
const LINGER: Duration = Duration::from_secs(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(4);
/// The new wishes in one poll. They double while polls take less than this, and halve while they take longer.
const POLL_WISHES: RangeInclusive<usize> = 128..=2048;
const QUICK_POLL: Duration = Duration::from_secs(2);
/// A cast that ends under us is usually followed by another. If that ends within this time too, we rest.
const RELAPSE_TIME: Duration = Duration::from_secs(30);
/// How long unicast is used then, and after a cast was too fast.
const SHORT_REST: Duration = Duration::from_secs(1);
const LIMITED_REST: Duration = Duration::from_secs(10);
/// Where multicast does not work, the rest doubles between these.
const FIRST_LONG_REST: Duration = Duration::from_secs(30);
const LONGEST_REST: Duration = Duration::from_secs(900);

/// Why a seat was lost.
enum Setback {
    Dismissed(Dismissal),
    Failed(String),
}

pub(super) async fn attend(session: Arc<Session>) {
    let (fetcher, share) = (&session.fetcher, session.neighbourhood.id);
    let (mut backoff, mut ended) = (Backoff::new(FIRST_LONG_REST, LONGEST_REST), None);
    loop {
        fetcher.reset_wishes(share, false);
        let (name, link) = fetcher.until_wished(share).await;
        let ending = sit(&session, &name, &link).await;
        if session.share.multicast.lock().from.take().is_some() {
            backoff.reset();
        }
        let (rest, problem) = match ending {
            Ok(()) => continue,
            Err(Setback::Dismissed(Dismissal::Ended)) => match ended.replace(Instant::now()) {
                Some(before) if before.elapsed() < RELAPSE_TIME => (SHORT_REST, None),
                _ => continue,
            },
            Err(Setback::Dismissed(Dismissal::Limited)) => (
                LIMITED_REST,
                Some(format!("the cast from {name} is faster than the limits for this site allow")),
            ),
            Err(Setback::Dismissed(Dismissal::Deaf)) => (
                backoff.next_delay(),
                Some(format!(
                    "no multicast from {name} arrives; check the routers, the firewall, `ttl`, `packet_size` and `interface`"
                )),
            ),
            Err(Setback::Failed(why)) => (backoff.next_delay(), Some(why)),
        };
        fetcher.reset_wishes(share, true);
        if let Some(problem) = problem
            && session.share.multicast.lock().receiving_problem.replace(problem.clone()).as_ref()
                != Some(&problem)
        {
            tracing::warn!("share {} comes by unicast: {problem}", session.share.name);
        }
        // Where multicast has not worked, what is queued stays so, and keeps the link busy during the next try.
        if timeout(rest, session.summoned.notified()).await.is_ok() || rest <= LIMITED_REST {
            fetcher.reset_wishes(share, false);
            fetcher.wish_again();
        }
    }
}

async fn sit(session: &Arc<Session>, name: &str, link: &Link) -> Result<(), Setback> {
    let (fetcher, share, seat) = (&session.fetcher, session.neighbourhood.id, rand::random());
    let (mut ear, mut room, mut waited, mut heard_bytes) = (None::<Ear>, FIRST_ROOM, Instant::now(), 0);
    let mut portion = 2 * POLL_WISHES.start();
    loop {
        // Before the news, which then withdraws the wishes that its closed parcels have met.
        let (began, report) = (Instant::now(), ear.as_ref().map(|ear| ear.receiver().report()));
        let Some(news) = fetcher.take_wish_news(share, link, room, portion) else { return Ok(()) };
        waited = if news.is_waiting { began } else { waited };
        if began - waited > LINGER {
            return Ok(());
        }
        let wishes = news.wishes.into_iter().map(|(id, class, chunk)| {
            Wish::new(id, chunk.content(), chunk.extent, class, chunk.crowd().unwrap_or(u32::MAX))
        });
        let poll = Poll { seat, report, wishes: Wish::abridge(wishes.collect()), withdrawn: news.withdrawn };
        let notice =
            match timeout(POLL_PATIENCE, wire::call(link, &session.share.name, Question::Poll(poll))).await {
                Ok(Ok((Answer::Notice(notice), _))) => notice,
                Err(_) if !link.is_silent() => {
                    return Err(Setback::Failed(format!("reports take too long to reach {name}")));
                }
                Ok(Err(Error::Transport(_))) | Err(_) => return Err(Setback::Dismissed(Dismissal::Ended)),
                Ok(other) => {
                    return Err(Setback::Failed(
                        super::blame_by_name(name, other.err().unwrap_or_else(wire::unexpected)).to_string(),
                    ));
                }
            };
        if notice.dismissal.is_some() {
            return Err(Setback::Dismissed(notice.dismissal()));
        }
        let fitting =
            if began.elapsed() > QUICK_POLL { portion / 2 } else { portion << u8::from(news.has_more) };
        portion = fitting.clamp(*POLL_WISHES.start(), *POLL_WISHES.end());
        fetcher.settle_wishes(share, &notice.settled);
        let ear = match &mut ear {
            Some(ear) => ear,
            None => {
                let opened = Ear::open(session, link, &notice.invitation.unwrap_or_default());
                ear.insert(
                    opened
                        .map_err(|why| Setback::Failed(format!("cannot join the cast from {name}: {why}")))?,
                )
            }
        };
        ear.on_notice(notice.releases, notice.floor);
        let before = std::mem::replace(&mut heard_bytes, ear.receiver().heard_bytes());
        if !fetcher.governor.on_overheard(link, heard_bytes - before) {
            return Err(Setback::Dismissed(Dismissal::Limited));
        }
        if before == 0 && heard_bytes > 0 {
            let status = &mut *session.share.multicast.lock();
            (status.from, status.receiving_problem) = (Some(name.into()), None);
        }
        room = notice.room as usize;
        if heard_bytes == 0 {
            until_heard(ear).await;
        } else if !news.has_more {
            let interval = Duration::from_millis(notice.interval_milliseconds.into()).min(MAX_POLL_INTERVAL);
            sleep_until((began + interval).into()).await;
        }
    }
}

/// The cast waits to be told that we hear it, so that is done at once. It gives up after a few heartbeats' time.
async fn until_heard(ear: &Ear) {
    for _ in 0..20 {
        if ear.receiver().heard_bytes() == 0 {
            sleep(Duration::from_millis(5)).await;
        }
    }
}
