//! The shell around the [`Caster`]: a thread that codes, seals and sends packets as the limiter allows.

use std::io;
use std::net::UdpSocket;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use ring::rand::{SystemRandom, generate};
use rustix::io::Errno;
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::caster::{Caster, Verdict};
use super::{Channel, Invitation, Member, Report, socket};
use crate::{Gate, Rate};

/// A pass is spent in about this many bursts, to spare shallow queues.
const BURSTS_A_PASS: u64 = 10;
const MAX_BURST_BYTES: u64 = 128 << 10;

/// One cast, with a key of its own. It ends when this is dropped.
pub struct Sender {
    shared: Arc<Shared>,
    _sending: DropGuard,
}

struct Shared {
    caster: Mutex<Caster>,
    changed: Condvar,
    failure: OnceLock<io::Error>,
}

impl Sender {
    /// `interface` is a name or an address.
    ///
    /// # Panics
    ///
    /// Outside a multi-threaded tokio runtime.
    pub fn start(channel: Channel, interface: Option<&str>, gate: Gate) -> io::Result<Self> {
        let socket = socket::for_sending(channel, interface)?;
        let key =
            generate(&SystemRandom::new()).map_err(|_| io::Error::other("the system has no randomness"))?;
        let caster = Mutex::new(Caster::new(channel, rand::random(), key.expose(), Instant::now()));
        let shared = Arc::new(Shared { caster, changed: Condvar::new(), failure: OnceLock::new() });
        let (own, dropped, runtime) = (shared.clone(), CancellationToken::new(), Handle::current());
        let sending = dropped.clone().drop_guard();
        std::thread::Builder::new().name("cast".into()).spawn(move || {
            if let Err(error) = own.send(&socket, &gate, &runtime, &dropped) {
                let _ = own.failure.set(error);
            }
        })?;
        Ok(Self { shared, _sending: sending })
    }

    /// Whoever has it can read the cast.
    pub fn invitation(&self) -> Invitation {
        self.shared.caster.lock().invitation.clone()
    }

    /// `loss` is what to expect until the member reports.
    pub fn join(&self, member: Member, rtt: Duration, loss: f64) {
        self.change(|caster| caster.join(Instant::now(), member, rtt, loss));
    }

    pub fn leave(&self, member: Member) {
        self.change(|caster| caster.leave(member));
    }

    /// The member no longer wants a parcel, and is told nothing more of it. If nobody wants it, the rest is not sent.
    pub fn excuse(&self, member: Member, parcel: u32) {
        self.change(|caster| caster.excuse(member, parcel));
    }

    /// Whether another parcel should be pushed now.
    pub fn make_room(&self) -> bool {
        self.shared.caster.lock().make_room()
    }

    /// Returns the parcel's number. With `is_last`, it gets enough parity to make a repair unlikely.
    ///
    /// # Panics
    ///
    /// If the parcel is empty, or over [`MAX_PARCEL_BYTES`](super::MAX_PARCEL_BYTES).
    pub fn push(&self, parcel: Vec<u8>, targets: &[Member], is_last: bool) -> u32 {
        self.change(|caster| caster.push(parcel, targets, is_last))
    }

    pub fn on_report(&self, member: Member, report: &Report) -> Verdict {
        self.change(|caster| caster.on_report(Instant::now(), member, report))
    }

    /// What a member [lacks](super::Receiver::missing) of a parcel, unless that is no longer kept.
    pub fn shards(&self, parcel: u32, numbers: &[u32]) -> Option<Vec<u8>> {
        self.shared.caster.lock().shards(parcel, numbers)
    }

    /// Call it several times a second, with all that has been sent to the members in other ways. While they all
    /// report congestion, it returns a limit for that and the cast together.
    pub fn review(&self, other_bytes: u64) -> Option<Rate> {
        self.shared.caster.lock().review(Instant::now(), other_bytes).map(Rate::from_bytes_per_second)
    }

    /// Whether any member is waiting for a parcel.
    pub fn is_busy(&self) -> bool {
        self.shared.caster.lock().is_busy()
    }

    /// As a link sees them.
    pub fn sent_bytes(&self) -> u64 {
        self.shared.caster.lock().sent_bytes
    }

    /// Why it has stopped sending.
    pub fn failure(&self) -> Option<&io::Error> {
        self.shared.failure.get()
    }

    fn change<T>(&self, change: impl FnOnce(&mut Caster) -> T) -> T {
        let result = change(&mut self.shared.caster.lock());
        self.shared.changed.notify_one();
        result
    }
}

impl Shared {
    fn send(
        &self,
        socket: &UdpSocket,
        Gate(valve): &Gate,
        runtime: &Handle,
        dropped: &CancellationToken,
    ) -> io::Result<()> {
        while !dropped.is_cancelled() {
            let mut caster = self.caster.lock();
            let (due, before) = (caster.next_due(), caster.sent_bytes);
            if due > Instant::now() {
                self.changed.wait_until(&mut caster, due);
                continue;
            }
            drop(caster);
            let Some(pass) = valve.pass() else {
                runtime.block_on(dropped.run_until_cancelled(valve.turn()));
                continue;
            };
            let (burst, mut spent) = ((pass / BURSTS_A_PASS).min(MAX_BURST_BYTES), 0);
            while spent <= burst {
                let mut caster = self.caster.lock();
                let Some(packet) = caster.poll(Instant::now()) else { break };
                spent = caster.sent_bytes - before;
                drop(caster);
                match socket.send(&packet) {
                    // It is lost like any other.
                    Err(error)
                        if matches!(
                            Errno::from_io_error(&error),
                            Some(Errno::NOBUFS | Errno::INTR | Errno::CONNREFUSED)
                        ) => {}
                    sent => drop(sent?),
                }
            }
            valve.on_sent(spent);
        }
        Ok(())
    }
}
