//! Going over to TCP, and back.

use std::net::TcpListener;
use std::time::Duration;

use longhaul_transport::{Connection, Dialler, Error, Identity, Priority};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::link::{Link, Packet};
use crate::pair::{Kind, Pair, Site, exchange, soon};

const SECOND: Duration = Duration::from_secs(1);

/// A branch with a dialler for headquarters, and the link between them.
struct Route {
    hq: Site,
    link: Link,
    dialler: Dialler,
}

impl Route {
    async fn new() -> Self {
        let hq = Site::new();
        let (link, dialler) = (Link::to(hq.address()).await, Dialler::new(&Site::new().endpoint, hq.id));
        link.block(|_| false);
        Self { hq, link, dialler }
    }

    async fn connect(&self) -> Connection {
        soon(self.dialler.connect(&[self.link.address.into()])).await.unwrap()
    }

    async fn replace(&self) -> Result<Connection, Error> {
        soon(self.dialler.replace(&[self.link.address.into()])).await
    }
}

/// Sends from one end to the other for as long as the connection lasts.
fn flow(from: &Connection, to: &Connection) {
    let (from, to) = (from.clone(), to.clone());
    tokio::spawn(async move {
        let (mut sender, _) = from.open(Priority(4)).await.unwrap();
        while sender.write(vec![0; 1000].into()).await.is_ok() {
            sleep(Duration::from_millis(20)).await;
        }
    });
    tokio::spawn(async move { to.accept().await?.1.read_to_end(usize::MAX).await });
}

#[tokio::test(start_paused = true)]
async fn both_ends_notice_blocked_udp_whichever_way_it_is_blocked_and_the_data_flows() {
    let blocks: [fn(Packet) -> bool; 3] =
        [|p| p.udp, |p| p.udp && p.to_listener, |p| p.udp && !p.to_listener];
    for block in blocks {
        for (from_hq, limit) in [(Some(true), 5), (Some(false), 5), (None, 9)] {
            let route = Route::new().await;
            let (dialled, accepted) = (route.connect().await, route.hq.accept().await);
            match from_hq {
                Some(true) => flow(&accepted, &dialled),
                Some(false) => flow(&dialled, &accepted),
                None => {}
            }
            sleep(3 * SECOND).await;
            assert!(!dialled.is_silent() && !accepted.is_silent());
            route.link.block(block);
            let start = Instant::now();
            soon(dialled.until_silent_is(true)).await;
            let tcp = route.replace().await.unwrap();
            assert_eq!(tcp.kind(), "tcp");
            exchange(&route.hq.accept().await, &tcp).await;
            assert!(start.elapsed() < limit * SECOND, "{from_hq:?}: {:?}", start.elapsed());
            if from_hq.is_some() {
                soon(accepted.until_silent_is(true)).await;
                assert!(start.elapsed() < limit * SECOND, "{:?}", start.elapsed());
            }
            dialled.close();
            accepted.close();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_for_udp_is_cheap_and_ends_soon_after_it_is_back() {
    let route = Route::new().await;
    route.link.block(|packet| packet.udp);
    let (tcp, accepted) = (route.connect().await, route.hq.accept().await);
    let mut regained = std::pin::pin!(route.dialler.regain_quic(&tcp));
    assert!(timeout(70 * SECOND, &mut regained).await.is_err());
    for _ in 0..3 {
        route.link.take_bytes();
        assert!(timeout(60 * SECOND, &mut regained).await.is_err());
        let bytes = route.link.take_bytes();
        assert!(bytes < 4000, "{bytes} bytes in a minute");
    }
    assert!(!tcp.is_silent() && !accepted.is_closed());
    route.link.block(|_| false);
    let quic = timeout(65 * SECOND, regained).await.unwrap();
    assert_eq!(quic.kind(), "quic");
    exchange(&quic, &route.hq.accept().await).await;
}

#[tokio::test(start_paused = true)]
async fn a_slow_or_lossy_link_ends_up_on_quic() {
    for (rtt_ms, loss, seeds) in [(600, 0.0, 1), (300, 0.2, 20)] {
        for seed in 0..seeds {
            let route = Route::new().await;
            route.link.degrade(rtt_ms, loss, seed);
            let connection = route.connect().await;
            if connection.is_over_tcp() {
                assert!(loss > 0.0);
                soon(route.dialler.regain_quic(&connection)).await;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_not_taken_for_blocked_udp() {
    for outage in [5, 7, 11] {
        let route = Route::new().await;
        let (dialled, accepted) = (route.connect().await, route.hq.accept().await);
        flow(&accepted, &dialled);
        sleep(SECOND).await;
        route.link.block(|_| true);
        let (replacement, ()) = tokio::join!(
            async {
                soon(dialled.until_silent_is(true)).await;
                route.replace().await.unwrap()
            },
            async {
                sleep(outage * SECOND).await;
                route.link.block(|_| false);
            }
        );
        assert_eq!(replacement.kind(), "quic");
        soon(dialled.until_silent_is(false)).await;
        dialled.close();
    }
}

#[tokio::test(start_paused = true)]
async fn quic_that_keeps_dying_after_its_handshake_is_left_alone_for_longer_each_time() {
    let route = Route::new().await;
    let _first = route.connect().await;
    assert_eq!(route.replace().await.unwrap().kind(), "quic");
    for hold in [15, 30] {
        let tcp = route.replace().await.unwrap();
        assert_eq!(tcp.kind(), "tcp");
        let start = Instant::now();
        route.dialler.regain_quic(&tcp).await;
        assert_eq!(start.elapsed().as_secs(), hold);
    }
    sleep(120 * SECOND).await;
    assert_eq!(route.replace().await.unwrap().kind(), "quic");
}

#[tokio::test(start_paused = true)]
async fn a_wrong_key_is_named_over_tcp_too() {
    let (route, expected) = (Route::new().await, Identity::generate().id());
    route.link.block(|packet| packet.udp);
    assert_eq!(
        Site::new().dial(route.link.address, expected).await.unwrap_err(),
        Error::WrongPeer { address: route.link.address, expected, presented: route.hq.id }
    );
}

#[tokio::test(start_paused = true)]
async fn a_tcp_peer_that_stops_answering_is_silent_until_it_answers_again() {
    let (pair, link) = Pair::linked(Kind::Tcp).await;
    sleep(20 * SECOND).await;
    let rtt = pair.dialled.stats().rtt;
    assert!((20..100).contains(&rtt.as_millis()), "{rtt:?}");
    link.block(|_| true);
    soon(pair.dialled.until_silent_is(true)).await;
    link.block(|packet| packet.udp);
    soon(pair.dialled.until_silent_is(false)).await;
    exchange(&pair.dialled, &pair.accepted).await;
}

#[tokio::test]
async fn a_tcp_port_that_is_taken_is_a_warning() {
    let (taken, hq) = loop {
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let identity = Identity::generate();
        if let Ok(endpoint) = longhaul_transport::Endpoint::bind(taken.local_addr().unwrap(), &identity) {
            break (taken, Site { endpoint, id: identity.id() });
        }
    };
    let about_tcp = |site: &Site| site.endpoint.warnings().into_iter().find(|text| text.contains("TCP"));
    assert!(about_tcp(&hq).unwrap().contains(&format!("cannot bind TCP {}", taken.local_addr().unwrap())));
    let pair = Pair::through(hq.address(), hq).await;
    assert_eq!(about_tcp(&pair.branch), None);
    exchange(&pair.dialled, &pair.accepted).await;
}

#[tokio::test(start_paused = true)]
async fn sockets_that_say_nothing_are_bounded_and_keep_nobody_out() {
    let route = Route::new().await;
    let mut mute = Vec::new();
    for _ in 0..260 {
        mute.push(TcpStream::connect(route.hq.address()).await.unwrap());
    }
    assert_eq!(timeout(SECOND, mute[0].read(&mut [0])).await.unwrap().unwrap(), 0);
    route.link.block(|packet| packet.udp);
    exchange(&route.connect().await, &route.hq.accept().await).await;
    assert_eq!(soon(mute[259].read(&mut [0])).await.unwrap(), 0);
}
