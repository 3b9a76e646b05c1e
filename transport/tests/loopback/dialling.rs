//! Who reaches whom, and what a failed dial says.

use std::net::UdpSocket;
use std::time::Duration;

use longhaul_transport::{Endpoint, Error, Identity};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::link::{Link, tick};
use crate::pair::{Kind, Pair, Site, exchange, soon};

#[tokio::test]
async fn either_end_asks_over_one_connection_whatever_the_dialler_is_bound_to() {
    for (listen, host) in [
        ("127.0.0.1:0", "127.0.0.1"),
        ("127.0.0.1:0", "localhost"),
        ("[::1]:0", "[::1]"),
        ("[::]:0", "127.0.0.1"),
        ("[::]:0", "[::1]"),
    ] {
        for bound in ["127.0.0.1:0", "0.0.0.0:0", "[::1]:0", "[::]:0"] {
            let (hq, branch) = (Site::at(listen), Site::at(bound));
            let address = format!("{host}:{}", hq.address().port()).parse().unwrap();
            let dialled = soon(branch.endpoint.connect(&[address], hq.id)).await.unwrap();
            let accepted = hq.accept().await;
            assert_eq!((dialled.peer(), accepted.peer()), (hq.id, branch.id));
            assert!(dialled.remote().ip().is_loopback() && accepted.remote().ip().is_loopback());
            exchange(&dialled, &accepted).await;
            exchange(&accepted, &dialled).await;
        }
    }
}

#[tokio::test]
async fn a_wrong_key_is_named_beside_the_expected_one() {
    let (hq, branch) = (Site::new(), Site::new());
    let expected = Identity::generate().id();
    let message = branch.dial(hq.address(), expected).await.unwrap_err().to_string();
    assert!(message.contains(&expected.to_string()) && message.contains(&hq.id.to_string()), "{message}");
}

#[tokio::test(start_paused = true)]
async fn the_race_passes_silent_and_wrong_addresses() {
    tick();
    let (hq, stranger, branch) = (Site::new(), Site::new(), Site::new());
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let addresses = [silent.local_addr().unwrap(), stranger.address(), hq.address()].map(Into::into);
    let start = Instant::now();
    assert_eq!(branch.endpoint.connect(&addresses, hq.id).await.unwrap().remote(), hq.address());
    assert!(start.elapsed() < Duration::from_millis(500));

    let error = branch.endpoint.connect(&addresses[..2], hq.id).await.unwrap_err();
    assert_eq!(
        error,
        Error::WrongPeer { address: stranger.address(), expected: hq.id, presented: stranger.id }
    );
    let error = soon(branch.endpoint.connect(&addresses[..1], hq.id)).await.unwrap_err();
    assert_eq!(error, Error::NoAnswer { addresses: addresses[0].to_string() });
}

#[tokio::test]
async fn what_cannot_be_bound_or_dialled_says_why() {
    let site = Site::new();
    let error = Endpoint::bind(site.address(), &Identity::generate()).unwrap_err();
    assert!(error.to_string().contains("stop the program that holds the port"), "{error}");
    assert_eq!(site.endpoint.connect(&[], site.id).await.unwrap_err(), Error::NoAddress);
    let error = site.dial(([0, 0, 0, 0], site.address().port()).into(), site.id).await.unwrap_err();
    assert!(error.to_string().contains("that address is for listening"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_dial_takes_one_round_trip_even_over_a_satellite() {
    let (hq, branch) = (Site::new(), Site::new());
    let link = Link::to(hq.address()).await;
    link.degrade(600, 0.0, 0);
    let start = Instant::now();
    branch.dial(link.address, hq.id).await.unwrap();
    assert!(start.elapsed() < Duration::from_millis(700), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn dials_get_through_heavy_loss() {
    for seed in 0..10 {
        let hq = Site::new();
        let link = Link::to(hq.address()).await;
        link.degrade(300, 0.2, seed);
        let pair = Pair::through(link.address, hq).await;
        exchange(&pair.dialled, &pair.accepted).await;
    }
}

#[tokio::test(start_paused = true)]
async fn stalled_handshakes_block_nobody() {
    let (hq, deaf, branch) = (Site::new(), Site::new(), Site::new());
    let link = Link::to(hq.address()).await;
    link.set(|packet| (packet.udp && packet.to_listener).then_some(Duration::ZERO));
    let mut stalled = JoinSet::new();
    for _ in 0..150 {
        let (endpoint, addresses, id) = (deaf.endpoint.clone(), [link.address.into()], hq.id);
        stalled.spawn(async move { endpoint.connect(&addresses, id).await });
        sleep(Duration::from_millis(2)).await;
    }
    let start = Instant::now();
    let _dialled = branch.dial(hq.address(), hq.id).await.unwrap();
    assert_eq!(hq.accept().await.peer(), branch.id);
    assert!(start.elapsed() < Duration::from_secs(1));
}

async fn later_connections_have_larger_ids_and_count_their_bytes(kind: Kind) {
    let (first, second) = (Pair::new(kind).await, Pair::new(kind).await);
    assert!(first.dialled.id().max(first.accepted.id()) < second.dialled.id().min(second.accepted.id()));
    assert_ne!(first.dialled.id(), first.accepted.id());
    let stats = first.dialled.stats();
    assert!(stats.sent_bytes >= 200 && stats.received_bytes > 0 && stats.send_window > 0, "{stats:?}");
}

over_both! {
    real:
        later_connections_have_larger_ids_and_count_their_bytes;
    paused:;
    always_paused:;
}
