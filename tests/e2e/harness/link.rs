//! A proxy on loopback, for UDP and TCP on one port, that delays, throttles, loses, cuts and counts. It
//! needs no root.
//!
//! Like a NAT, it gives each dialler a port of its own towards the target. *Up* is towards the target.

mod tcp;

use std::collections::hash_map::{Entry, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rustix::net::sockopt::set_socket_recv_buffer_size;
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::until;

const MAX_PACKET_BYTES: usize = 65_536;
const IP_AND_UDP_HEADER_BYTES: usize = 28;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const MAX_PACKETS_UNDER_WAY: usize = 16_384;
/// A throttled link drops a packet that would have to wait longer.
const QUEUE_TIME: Duration = Duration::from_millis(50);

/// What the link does to each direction. By default, nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shape {
    pub(crate) delay: Duration,
    pub(crate) bits_per_second: Option<u64>,
    /// From 0 to 1.
    pub(crate) loss: f64,
}

impl Shape {
    /// Slow enough that little is in flight at any moment, and fast enough for a test.
    pub(crate) const STEADY: Self =
        Self { delay: Duration::from_millis(2), bits_per_second: Some(200_000_000), loss: 0.0 };
    /// So slow that a transfer of a few MiB is still under way when the test acts.
    pub(crate) const CRAWLING: Self = Self::at_mbit(4);

    pub(crate) const fn at_mbit(mbit: u64) -> Self {
        Self { bits_per_second: Some(mbit * 1_000_000), ..Self::STEADY }
    }
}

/// Which datagrams vanish. By default, none.
#[derive(Clone, Copy, Default)]
pub(crate) struct Firewall {
    pub(crate) blocks_up: bool,
    pub(crate) blocks_down: bool,
    /// The largest IP packet that passes.
    pub(crate) mtu_bytes: Option<usize>,
}

impl Firewall {
    pub(crate) const NO_UDP: Self = Self { blocks_up: true, blocks_down: true, mtu_bytes: None };

    fn passes(&self, direction: Direction, payload_bytes: usize) -> bool {
        ![self.blocks_up, self.blocks_down][direction as usize]
            && self.mtu_bytes.is_none_or(|mtu| payload_bytes + IP_AND_UDP_HEADER_BYTES <= mtu)
    }
}

pub(crate) struct Link {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    _runtime: Runtime,
}

impl Link {
    pub(crate) fn to(target: SocketAddr) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let state = Arc::new(Mutex::new(State {
            shape: Shape::default(),
            firewall: Firewall::default(),
            mapping: 0,
            tcp_dials: 0,
            allowance_bytes: None,
            dice: SmallRng::seed_from_u64(1),
            lanes: [Lane { passed_bytes: 0, free_at: Instant::now() }; 2],
        }));
        let (front, tcp_front) = runtime.block_on(async {
            loop {
                let udp = bind().await;
                if let Ok(tcp) = TcpListener::bind(udp.local_addr().unwrap()).await {
                    break (udp, tcp);
                }
            }
        });
        let address = front.local_addr().unwrap();
        runtime.spawn(serve(front, target, state.clone()));
        runtime.spawn(tcp::serve(tcp_front, target, state.clone()));
        Self { address, state, _runtime: runtime }
    }

    /// What to dial in place of the target.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(crate) fn shape(&self, shape: Shape) {
        self.state.lock().unwrap().shape = shape;
    }

    pub(crate) fn filter(&self, firewall: Firewall) {
        self.state.lock().unwrap().firewall = firewall;
    }

    /// Forgets the diallers' UDP ports towards the target. Each gets a new one when it next sends.
    pub(crate) fn remap(&self) {
        self.state.lock().unwrap().mapping += 1;
    }

    pub(crate) fn cut(&self) {
        self.cut_after(0);
    }

    /// Passes this many more bytes, counting both directions, and then nothing.
    pub(crate) fn cut_after(&self, bytes: u64) {
        self.state.lock().unwrap().allowance_bytes = Some(bytes);
    }

    #[track_caller]
    pub(crate) fn await_cut(&self) {
        until("the link has carried its allowance", || self.state.lock().unwrap().allowance_bytes == Some(0));
    }

    pub(crate) fn mend(&self) {
        self.state.lock().unwrap().allowance_bytes = None;
    }

    /// Attempts to connect over TCP, whether or not the link was cut.
    pub(crate) fn tcp_dials(&self) -> u32 {
        self.state.lock().unwrap().tcp_dials
    }

    /// Payload passed on to the target.
    pub(crate) fn up_bytes(&self) -> u64 {
        self.state.lock().unwrap().lanes[Direction::Up as usize].passed_bytes
    }

    /// Payload passed on to the diallers.
    pub(crate) fn down_bytes(&self) -> u64 {
        self.state.lock().unwrap().lanes[Direction::Down as usize].passed_bytes
    }
}

#[derive(Clone, Copy)]
enum Direction {
    Up,
    Down,
}

#[derive(Clone, Copy)]
struct Lane {
    passed_bytes: u64,
    free_at: Instant,
}

struct State {
    shape: Shape,
    firewall: Firewall,
    /// How often the NAT has forgotten its ports.
    mapping: u32,
    tcp_dials: u32,
    allowance_bytes: Option<u64>,
    dice: SmallRng,
    lanes: [Lane; 2],
}

impl State {
    /// When a packet that enters now arrives, if it does.
    fn admit(&mut self, direction: Direction, bytes: u64) -> Option<Instant> {
        let (now, lane) = (Instant::now(), &mut self.lanes[direction as usize]);
        if self.allowance_bytes == Some(0) || lane.free_at > now + QUEUE_TIME {
            return None;
        }
        let nanoseconds = self.shape.bits_per_second.map_or(0, |rate| bytes * 8_000_000_000 / rate);
        lane.free_at = lane.free_at.max(now) + Duration::from_nanos(nanoseconds);
        if self.dice.random_bool(self.shape.loss) {
            return None;
        }
        lane.passed_bytes += bytes;
        self.allowance_bytes = self.allowance_bytes.map(|left| left.saturating_sub(bytes));
        Some(lane.free_at + self.shape.delay)
    }
}

/// Carries packets one way, in order, to one address.
struct Pipe {
    direction: Direction,
    state: Arc<Mutex<State>>,
    under_way: mpsc::Sender<(Instant, Vec<u8>)>,
}

impl Pipe {
    fn new(direction: Direction, state: Arc<Mutex<State>>, from: Arc<UdpSocket>, to: SocketAddr) -> Self {
        let (under_way, mut arriving) = mpsc::channel::<(Instant, Vec<u8>)>(MAX_PACKETS_UNDER_WAY);
        tokio::spawn(async move {
            while let Some((due, packet)) = arriving.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                from.send_to(&packet, to).await.ok();
            }
        });
        Self { direction, state, under_way }
    }

    fn carry(&self, packet: &[u8]) {
        let mut state = self.state.lock().unwrap();
        if state.firewall.passes(self.direction, packet.len())
            && let Ok(room) = self.under_way.try_reserve()
            && let Some(due) = state.admit(self.direction, packet.len() as u64)
        {
            room.send((due, packet.to_vec()));
        }
    }
}

async fn bind() -> Arc<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES).unwrap();
    Arc::new(socket)
}

async fn serve(front: Arc<UdpSocket>, target: SocketAddr, state: Arc<Mutex<State>>) {
    let (mut diallers, mut buffer) = (HashMap::new(), vec![0; MAX_PACKET_BYTES]);
    while let Ok((length, dialler)) = front.recv_from(&mut buffer).await {
        let mapping = state.lock().unwrap().mapping;
        if let Entry::Vacant(vacancy) = diallers.entry((dialler, mapping)) {
            let back = bind().await;
            vacancy.insert(Pipe::new(Direction::Up, state.clone(), back.clone(), target));
            tokio::spawn(answer(
                back,
                mapping,
                Pipe::new(Direction::Down, state.clone(), front.clone(), dialler),
            ));
        }
        diallers[&(dialler, mapping)].carry(&buffer[..length]);
    }
}

async fn answer(back: Arc<UdpSocket>, mapping: u32, down: Pipe) {
    let mut buffer = vec![0; MAX_PACKET_BYTES];
    while let Ok(length) = back.recv(&mut buffer).await
        && down.state.lock().unwrap().mapping == mapping
    {
        down.carry(&buffer[..length]);
    }
}
