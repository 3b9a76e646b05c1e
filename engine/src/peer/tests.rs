//! Dialling a peer that is away, on a paused clock.

use std::io::{Read, Seek};

use longhaul_transport::Identity;
use tokio::net::{TcpListener, UdpSocket};
use tokio::time::{sleep, timeout};

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// Keeps the paused clock to small steps, so that it cannot leap past a packet in the kernel.
async fn tick(step: Duration) {
    loop {
        sleep(step).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_hour_without_the_peer_takes_few_dials_and_one_line_of_the_log() {
    let mut log = tempfile::tempfile().unwrap();
    // With only one dispatcher, tracing lets another test's thread switch a log line off for all.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let _logging = tracing::subscriber::set_default(
        tracing_subscriber::fmt().with_writer(log.try_clone().unwrap()).finish(),
    );
    // Holding the port for both protocols keeps the dials from reaching anything else.
    let (udp, tcp) = loop {
        let udp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        if let Ok(tcp) = TcpListener::bind(udp.local_addr().unwrap()).await {
            break (udp, tcp);
        }
    };
    let (address, hq, branch) = (udp.local_addr().unwrap(), Identity::generate(), Identity::generate());
    let endpoint = Endpoint::bind(([127, 0, 0, 1], 0).into(), &branch).unwrap();
    let settings = PeerSettings::new(hq.id(), vec![address.into()]);
    let governor = crate::governor::Governor::start();
    let peer = Peer::start(
        "hq",
        &settings,
        &endpoint,
        &Server::new(branch, governor.clone()),
        &Fetcher::new(governor),
    );
    let hang_up = async { while tcp.accept().await.is_ok() {} };
    assert!(timeout(HOUR, async { tokio::join!(hang_up, tick(Duration::from_millis(100))) }).await.is_err());
    let dials = peer.links.borrow().failures;
    assert!((100..200).contains(&dials), "{dials} dials");
    assert!(peer.absence().unwrap().contains("no answer"));

    drop((udp, tcp));
    let _hq = Endpoint::bind(address, &hq).unwrap();
    tokio::spawn(tick(Duration::from_millis(2)));
    assert_eq!(timeout(Duration::from_secs(30), peer.connection()).await.unwrap().kind(), "quic");
    let mut text = String::new();
    log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
    let lines: Vec<&str> = text.lines().collect();
    assert!(
        matches!(lines[..], [down, up] if down.contains("no answer") && up.contains("connected")),
        "{text}"
    );
}
