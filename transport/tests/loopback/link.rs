//! A UDP forwarder on loopback that delays and loses packets, for tests with a paused clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::net::UdpSocket;
use tokio::time::sleep;

const TICK: Duration = Duration::from_millis(2);

/// Keeps the paused clock to small steps, so that it cannot leap past a packet in the kernel.
pub(crate) fn tick() {
    tokio::spawn(async {
        loop {
            sleep(TICK).await;
        }
    });
}

#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub(crate) to_listener: bool,
    pub(crate) bytes: usize,
}

/// A packet's delay, or `None` to lose it.
type Rule = Box<dyn FnMut(Packet) -> Option<Duration> + Send>;

pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    rule: Arc<Mutex<Rule>>,
    seen: Arc<Mutex<Vec<Packet>>>,
}

impl Link {
    /// Forwards between one dialler and `listener`, with a round trip of 20 ms.
    pub(crate) async fn to(listener: SocketAddr) -> Self {
        tick();
        let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        // The link should lose only what its rule says, even of a whole window sent at once.
        socket2::SockRef::from(&*socket).set_recv_buffer_size(4 << 20).unwrap();
        let link = Self {
            address: socket.local_addr().unwrap(),
            rule: Arc::new(Mutex::new(Box::new(|_| Some(Duration::from_millis(10))))),
            seen: Arc::default(),
        };
        let (rule, seen) = (link.rule.clone(), link.seen.clone());
        tokio::spawn(async move {
            let (mut buffer, mut dialler) = (vec![0; 65536], None);
            while let Ok((bytes, from)) = socket.recv_from(&mut buffer).await {
                let packet = Packet { to_listener: from != listener, bytes };
                let to = if packet.to_listener { Some(listener) } else { dialler };
                if packet.to_listener {
                    dialler.get_or_insert(from);
                }
                seen.lock().push(packet);
                let (Some(delay), Some(to)) = (rule.lock()(packet), to) else { continue };
                let (socket, payload) = (socket.clone(), buffer[..bytes].to_vec());
                tokio::spawn(async move {
                    sleep(delay).await;
                    socket.send_to(&payload, to).await.unwrap();
                });
            }
        });
        link
    }

    pub(crate) fn set(&self, rule: impl FnMut(Packet) -> Option<Duration> + Send + 'static) {
        *self.rule.lock() = Box::new(rule);
    }

    pub(crate) fn degrade(&self, rtt_ms: u64, loss: f64, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        self.set(move |_| (!random.random_bool(loss)).then_some(Duration::from_millis(rtt_ms / 2)));
    }

    /// The packets offered since the last call.
    pub(crate) fn take_seen(&self) -> Vec<Packet> {
        std::mem::take(&mut self.seen.lock())
    }
}
