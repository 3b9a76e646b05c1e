//! The shell around the [`Assembler`]: a thread that reads the group's packets.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::net::{RecvFlags, recv};

use super::assembler::{Arrival, Assembler};
use super::{Invitation, PACKET_BYTES, Report, socket};
use crate::socket::udp_header_bytes;

/// The group is left within this long of the receiver being dropped.
const READ_TIMEOUT: Duration = Duration::from_millis(50);
/// Packets are left to gather, since waking for each costs more than reading it: for as long as about this many take,
/// which the smallest socket buffer holds, and within these bounds.
const BATCH_PACKETS: u32 = 32;
const MIN_BATCH_TIME: Duration = Duration::from_millis(1);
const MAX_BATCH_TIME: Duration = Duration::from_millis(10);

/// A member's end of a cast. It leaves the group when it is dropped.
pub struct Receiver {
    assembler: Arc<Mutex<Assembler>>,
    header_bytes: u64,
}

impl Receiver {
    /// `interface` is a name or an address. `on_arrival` must not block, and must see to it that each parcel
    /// is [closed](Self::close).
    pub fn join(
        invitation: &Invitation,
        interface: Option<&str>,
        sender: SocketAddr,
        on_arrival: impl Fn(Arrival) + Send + 'static,
    ) -> io::Result<Self> {
        let assembler =
            Arc::new(Mutex::new(Assembler::new(invitation, Instant::now()).map_err(io::Error::other)?));
        let group =
            invitation.group().ok_or_else(|| io::Error::other("the invitation names no multicast group"))?;
        let (socket, own) = (socket::for_receiving(group, interface, sender)?, Arc::downgrade(&assembler));
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        std::thread::Builder::new().name("cast".into()).spawn(move || listen(&socket, &own, on_arrival))?;
        Ok(Self { assembler, header_bytes: udp_header_bytes(group.ip()) })
    }

    pub fn report(&self) -> Report {
        self.assembler.lock().report()
    }

    /// Takes a verdict's floor.
    pub fn set_floor(&self, floor: u32) {
        self.assembler.lock().set_floor(floor);
    }

    /// The shards to ask the sender for. `None` unless the parcel is partly here.
    pub fn missing(&self, parcel: u32) -> Option<Vec<u32>> {
        self.assembler.lock().missing(parcel)
    }

    /// Adds the shards that the sender gave for those numbers.
    pub fn mend(&self, parcel: u32, numbers: &[u32], shards: &[u8]) -> Option<Arrival> {
        self.assembler.lock().mend(parcel, numbers, shards)
    }

    /// Whether a parcel has arrived, and has not been closed.
    pub fn is_taken(&self, parcel: u32) -> bool {
        self.assembler.lock().is_taken(parcel)
    }

    /// Says that a parcel has been stored or given up.
    pub fn close(&self, parcel: u32) {
        self.assembler.lock().close(parcel);
    }

    /// Of the cast so far, as a link sees them.
    pub fn heard_bytes(&self) -> u64 {
        let (bytes, packets) = self.assembler.lock().heard;
        bytes + packets * self.header_bytes
    }
}

fn listen(socket: &UdpSocket, assembler: &Weak<Mutex<Assembler>>, on_arrival: impl Fn(Arrival)) {
    let mut buffer = vec![0; usize::from(*PACKET_BYTES.end())];
    let mut pause = MIN_BATCH_TIME;
    while let Some(assembler) = assembler.upgrade() {
        let mut packets = 0;
        let flags = |packets| if packets == 0 { RecvFlags::empty() } else { RecvFlags::DONTWAIT };
        while packets < 2 * BATCH_PACKETS
            && let Ok((length, _)) = recv(socket, &mut buffer[..], flags(packets))
        {
            let arrival = assembler.lock().on_packet(Instant::now(), &mut buffer[..length]);
            arrival.into_iter().for_each(&on_arrival);
            packets += 1;
        }
        pause = next_pause(pause, packets);
        if packets < 2 * BATCH_PACKETS {
            std::thread::sleep(pause);
        }
    }
}

/// `packets` have gathered in `pause`.
fn next_pause(pause: Duration, packets: u32) -> Duration {
    // Heartbeats alone do not tell how fast the cast is going to be.
    let next = if packets > 1 { (pause * BATCH_PACKETS / packets).min(2 * pause) } else { pause * 3 / 4 };
    next.clamp(MIN_BATCH_TIME, MAX_BATCH_TIME)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_settles_where_a_batch_gathers_and_is_shortest_before_a_cast_begins() {
        let settled_ms = |packets_per_ms: f64| {
            let next = |pause: Duration, _| {
                next_pause(pause, (pause.as_secs_f64() * 1e3 * packets_per_ms).round().min(64.0) as u32)
            };
            [MIN_BATCH_TIME, MAX_BATCH_TIME].map(|first| (0..20).fold(first, next).as_millis())
        };
        assert_eq!([0.0, 2.0, 8.0, 100.0].map(settled_ms), [[1; 2], [10; 2], [4; 2], [1; 2]]);
    }
}
