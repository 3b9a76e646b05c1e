//! A forwarder on loopback, for UDP and TCP on one port, that delays and loses packets. It suits
//! tests with a paused clock.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::sleep;

const TICK: Duration = Duration::from_millis(2);
/// Small, so that what has not crossed the link waits at its sender.
const TCP_BUFFER_BYTES: usize = 64 << 10;

/// Keeps the paused clock to small steps, so that it cannot leap past a packet in the kernel.
pub(crate) fn tick() {
    tokio::spawn(async {
        loop {
            sleep(TICK).await;
        }
    });
}

fn bind_udp() -> UdpSocket {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    // The link should lose only what its rule says, even of a whole window sent at once.
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
    UdpSocket::from_std(socket).unwrap()
}

/// A datagram, or what one read of a TCP socket gave.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub(crate) udp: bool,
    pub(crate) to_listener: bool,
    pub(crate) bytes: usize,
}

/// A packet's delay, or `None` to lose it. Over TCP a lost packet is offered again.
type Rule = Box<dyn FnMut(Packet) -> Option<Duration> + Send>;

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    rule: Arc<Mutex<Rule>>,
    seen: Arc<Mutex<Vec<Packet>>>,
}

impl Link {
    /// Forwards between diallers and `listener`, with a round trip of 20 ms.
    pub(crate) async fn to(listener: SocketAddr) -> Self {
        tick();
        let (udp, tcp) = loop {
            let udp = bind_udp();
            let tcp = TcpSocket::new_v4().unwrap();
            tcp.set_recv_buffer_size(TCP_BUFFER_BYTES as u32).unwrap();
            if tcp.bind(udp.local_addr().unwrap()).is_ok() {
                break (udp, tcp.listen(256).unwrap());
            }
        };
        let link = Self {
            address: udp.local_addr().unwrap(),
            rule: Arc::new(Mutex::new(Box::new(|_| Some(Duration::from_millis(10))))),
            seen: Arc::default(),
        };
        tokio::spawn(link.clone().forward_udp(Arc::new(udp), listener));
        tokio::spawn(link.clone().forward_tcp(tcp, listener));
        link
    }

    async fn forward_udp(self, front: Arc<UdpSocket>, listener: SocketAddr) {
        let (mut buffer, mut backs) = (vec![0; 65536], HashMap::new());
        while let Ok((bytes, dialler)) = front.recv_from(&mut buffer).await {
            let back = backs.entry(dialler).or_insert_with(|| {
                let back = Arc::new(bind_udp());
                let (link, front, own) = (self.clone(), front.clone(), back.clone());
                tokio::spawn(async move {
                    let mut buffer = vec![0; 65536];
                    while let Ok(bytes) = own.recv(&mut buffer).await {
                        link.carry(&buffer[..bytes], false, &front, dialler);
                    }
                });
                back
            });
            self.carry(&buffer[..bytes], true, back, listener);
        }
    }

    fn carry(&self, payload: &[u8], to_listener: bool, socket: &Arc<UdpSocket>, to: SocketAddr) {
        let packet = Packet { udp: true, to_listener, bytes: payload.len() };
        self.seen.lock().push(packet);
        let Some(delay) = self.rule.lock()(packet) else { return };
        let (socket, payload) = (socket.clone(), payload.to_vec());
        tokio::spawn(async move {
            sleep(delay).await;
            socket.send_to(&payload, to).await.unwrap();
        });
    }

    async fn forward_tcp(self, front: TcpListener, listener: SocketAddr) {
        while let Ok((near, _)) = front.accept().await {
            // On a link that is down, no connection is made.
            if self.rule.lock()(Packet { udp: false, to_listener: true, bytes: 0 }).is_none() {
                continue;
            }
            let Ok(far) = TcpStream::connect(listener).await else { continue };
            let [near, far] = [near, far].map(|socket| {
                socket.set_nodelay(true).unwrap();
                socket.into_split()
            });
            tokio::spawn(self.clone().pump(near.0, far.1, true));
            tokio::spawn(self.clone().pump(far.0, near.1, false));
        }
    }

    async fn pump(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf, to_listener: bool) {
        let mut buffer = vec![0; TCP_BUFFER_BYTES];
        loop {
            let bytes = from.read(&mut buffer).await.unwrap_or(0);
            let packet = Packet { udp: false, to_listener, bytes };
            self.seen.lock().push(packet);
            let delay = loop {
                let fate = self.rule.lock()(packet);
                match fate {
                    Some(delay) => break delay,
                    None => sleep(Duration::from_millis(200)).await,
                }
            };
            if !delay.is_zero() {
                sleep(delay).await;
            }
            if bytes == 0 || to.write_all(&buffer[..bytes]).await.is_err() {
                return;
            }
        }
    }

    pub(crate) fn set(&self, rule: impl FnMut(Packet) -> Option<Duration> + Send + 'static) {
        *self.rule.lock() = Box::new(rule);
    }

    /// Loses just the packets that `lost` picks. As on a real link, no two round trips are the same.
    pub(crate) fn block(&self, mut lost: impl FnMut(Packet) -> bool + Send + 'static) {
        let mut random = SmallRng::seed_from_u64(0);
        self.set(move |packet| (!lost(packet)).then(|| Duration::from_millis(random.random_range(10..14))));
    }

    pub(crate) fn degrade(&self, rtt_ms: u64, loss: f64, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        self.set(move |_| (!random.random_bool(loss)).then_some(Duration::from_millis(rtt_ms / 2)));
    }

    /// The bytes offered since the last call, with IPv6 headers and TCP's acknowledgements.
    pub(crate) fn take_bytes(&self) -> usize {
        let headers = |packet: &Packet| if packet.udp { 48 } else { 2 * 72 };
        std::mem::take(&mut *self.seen.lock()).iter().map(|packet| packet.bytes + headers(packet)).sum()
    }
}
