//! Refusals, closes, crashes and silence.

use std::time::Duration;

use bytes::Bytes;
use longhaul_transport::{Error, Identity, Priority};
use tokio::time::{Instant, sleep};

use crate::link::{Link, tick};
use crate::pair::{Kind, Pair, Site, exchange, send, soon};

fn refused() -> Error {
    Error::Refused("not listed".into())
}

async fn a_refusal_fails_every_pending_and_later_call(kind: Kind) {
    let Pair { dialled, accepted, .. } = Pair::new(kind).await;
    let (mut request, mut reply) = dialled.open(Priority(0)).await.unwrap();
    request.write(Bytes::from_static(b"hello")).await.unwrap();
    let refuse = async move {
        let _streams = accepted.accept().await.unwrap();
        accepted.refuse("not listed");
        assert!(accepted.is_closed());
        assert_eq!(accepted.open(Priority(0)).await.unwrap_err(), Error::Closed);
    };
    let (read, delivered, accept, closed, ()) = soon(async {
        tokio::join!(reply.read_to_end(100), request.delivered(), dialled.accept(), dialled.closed(), refuse)
    })
    .await;
    let write = request.write(Bytes::from_static(b"more")).await;
    let open = dialled.open(Priority(0)).await;
    for error in [read.err(), delivered.err(), accept.err(), Some(closed), write.err(), open.err()] {
        assert_eq!(error, Some(refused()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_right_after_the_handshake_survives_loss_from_either_end() {
    for seed in 0..10 {
        let (hq, branch) = (Site::new(), Site::new());
        let link = Link::to(hq.address()).await;
        link.degrade(40, 0.2, seed);
        let dialled = branch.dial(link.address, hq.id).await.unwrap();
        if seed % 2 == 0 {
            hq.accept().await.refuse("not listed");
            assert_eq!(soon(dialled.closed()).await, refused(), "seed {seed}");
        } else {
            dialled.refuse("not listed");
            assert_eq!(soon(hq.accept().await.closed()).await, refused(), "seed {seed}");
        }
    }
}

async fn a_reason_is_one_bounded_line_and_outlasts_the_endpoint(kind: Kind) {
    let pair = Pair::new(kind).await;
    pair.accepted.refuse(&format!("a\x1b[2J\u{202e}\nb{}", "€".repeat(5000)));
    pair.hq.endpoint.close().await;
    assert_eq!(soon(pair.dialled.closed()).await, Error::Refused(format!("a[2J b{}", "€".repeat(168))));
}

async fn what_was_delivered_before_a_close_can_still_be_read(kind: Kind) {
    let pair = Pair::new(kind).await;
    let (mut sender, _) = pair.dialled.open(Priority(0)).await.unwrap();
    send(&mut sender, b"last words").await;
    soon(sender.delivered()).await.unwrap();
    drop((sender, pair.dialled));
    assert_eq!(soon(pair.accepted.closed()).await, Error::ClosedByPeer);
    let (_, mut receiver) = pair.accepted.accept().await.unwrap();
    assert_eq!(receiver.read_to_end(100).await.unwrap(), b"last words");
    assert_eq!(pair.accepted.accept().await.unwrap_err(), Error::ClosedByPeer);
}

async fn closing_an_endpoint_tells_a_peer_in_mid_transfer(kind: Kind) {
    let (pair, _link) = Pair::linked(kind).await;
    let (_sender, mut receiver) = pair.stream(&vec![0; 1 << 20]).await;
    pair.branch.endpoint.close().await;
    assert!(pair.accepted.is_closed());
    assert_eq!(receiver.read_to_end(1 << 20).await.unwrap_err(), Error::ClosedByPeer);
    assert_eq!(pair.dialled.closed().await, Error::Closed);
    assert!(pair.branch.endpoint.accept().await.is_none());
    assert_eq!(pair.branch.dial(pair.hq.address(), pair.hq.id).await.unwrap_err(), Error::Closed);
}

async fn closing_does_not_wait_for_a_dead_peer(kind: Kind) {
    let (pair, link) = Pair::linked(kind).await;
    let (_sender, mut reply) = pair.dialled.open(Priority(0)).await.unwrap();
    link.set(|_| None);
    let start = Instant::now();
    let (read, ()) = tokio::join!(reply.read_to_end(1), async { pair.dialled.close() });
    assert_eq!((read, start.elapsed()), (Err(Error::Closed), Duration::ZERO));
    pair.branch.endpoint.close().await;
    assert!(start.elapsed() < Duration::from_millis(1200));
}

async fn an_idle_connection_is_cheap_and_a_silent_one_ends(kind: Kind) {
    let (pair, link) = Pair::linked(kind).await;
    sleep(Duration::from_secs(5)).await;
    link.take_bytes();
    sleep(Duration::from_secs(60)).await;
    let bytes = link.take_bytes();
    assert!((1000..2500).contains(&bytes), "{bytes} bytes in a minute");
    exchange(&pair.dialled, &pair.accepted).await;

    link.set(|_| None);
    let start = Instant::now();
    assert_eq!(
        tokio::join!(pair.dialled.closed(), pair.accepted.closed()),
        (Error::TimedOut, Error::TimedOut)
    );
    assert!((29..=36).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
}

/// The crashing agent has a runtime of its own, which is dropped with no chance to send anything.
#[tokio::test]
async fn a_restarted_agent_resets_the_connections_of_its_former_self() {
    let (identity, survivor) = (Identity::generate(), Site::new());
    let doomed = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let site = {
        let _inside = doomed.enter();
        Site::with("127.0.0.1:0".parse().unwrap(), &identity)
    };
    let (address, survivor_address, survivor_id) = (site.address(), survivor.address(), survivor.id);
    let dialled = survivor.dial(address, site.id).await.unwrap();
    let inside = doomed.spawn(async move {
        (site.accept().await, site.dial(survivor_address, survivor_id).await.unwrap(), site)
    });
    let (accepted, remains) = (survivor.accept().await, inside.await.unwrap());
    exchange(&dialled, &remains.0).await;
    exchange(&accepted, &remains.1).await;
    exchange(&accepted, &remains.1).await;
    tokio::task::spawn_blocking(move || drop((doomed, remains))).await.unwrap();

    let restarted = Site::with(address, &identity);
    tokio::time::pause();
    tick();
    let start = Instant::now();
    for stale in [dialled, accepted] {
        assert_eq!(soon(stale.closed()).await, Error::PeerRestarted);
    }
    assert!(start.elapsed() < Duration::from_secs(6), "{:?}", start.elapsed());
    let fresh = survivor.dial(address, identity.id()).await.unwrap();
    exchange(&fresh, &restarted.accept().await).await;
}

over_both! {
    real:
        a_refusal_fails_every_pending_and_later_call,
        a_reason_is_one_bounded_line_and_outlasts_the_endpoint,
        what_was_delivered_before_a_close_can_still_be_read;
    paused:
        closing_an_endpoint_tells_a_peer_in_mid_transfer;
    always_paused:
        closing_does_not_wait_for_a_dead_peer,
        an_idle_connection_is_cheap_and_a_silent_one_ends;
}
