//! The socket under TLS. Every byte of a connection passes through [`Wire`], which measures the path on the way.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::info::Totals;
use crate::bandwidth::Valve;
use crate::socket::ip_header_bytes;

/// Urgent data cannot overtake what the kernel holds unsent, so it is given only this much.
const UNSENT_TIME: Duration = Duration::from_millis(10);
pub(super) const MIN_UNSENT_BYTES: u64 = 16 << 10;
const MAX_UNSENT_BYTES: u64 = 2 << 20;
const RATE_SAMPLE_TIME: Duration = Duration::from_millis(100);
/// The kernel is asked for headers and retransmissions no more often than this.
const INFO_INTERVAL: Duration = Duration::from_millis(2);
/// The reported loss is an average over about this many segments.
const LOSS_MEMORY_SEGMENTS: f64 = 500.0;
/// Until this much has been sent, it is slow start that holds writes back.
const SLOW_START_BYTES: u64 = 512 << 10;

/// What a [`Wire`] has counted, for its session to read.
#[derive(Default)]
pub(super) struct Meter {
    pub(super) sent_bytes: AtomicU64,
    pub(super) received_bytes: AtomicU64,
    /// How fast the kernel has lately taken what was written.
    pub(super) bytes_per_second: AtomicU64,
    /// What that was when the kernel last held a write back; 0 before then.
    pub(super) capacity: AtomicU64,
    pub(super) received_header_bytes: AtomicU64,
    pub(super) loss: parking_lot::Mutex<f64>,
    pub(super) valve: Arc<Valve>,
}

impl Meter {
    /// How much may wait where it can no longer be overtaken.
    pub(super) fn unsent_bytes(&self) -> u64 {
        let bytes = self.bytes_per_second.load(Relaxed) as f64 * UNSENT_TIME.as_secs_f64();
        (bytes as u64).clamp(MIN_UNSENT_BYTES, MAX_UNSENT_BYTES)
    }
}

/// A socket that counts its bytes, and keeps the kernel's queue short at any rate.
pub(super) struct Wire {
    socket: TcpStream,
    pub(super) meter: Arc<Meter>,
    /// When the sample of the rate began, and the bytes sent by then.
    sample: (Instant, u64),
    totals: (Instant, Totals),
    ip_header_bytes: u64,
}

impl Wire {
    pub(super) fn new(socket: TcpStream) -> Self {
        // Only now: on connecting, a route's `congctl` replaces whatever was asked for before.
        if let Err(error) = SockRef::from(&socket).set_tcp_congestion(b"bbr") {
            tracing::debug!(%error, "the kernel refuses BBR");
        }
        let (now, ip_header_bytes) =
            (Instant::now(), socket.peer_addr().map_or(0, |it| ip_header_bytes(it.ip())));
        Self {
            socket,
            meter: Arc::default(),
            sample: (now, 0),
            totals: (now, Totals::default()),
            ip_header_bytes,
        }
    }

    /// Reading causes traffic too: acknowledgements.
    fn count_extra(&mut self) {
        let now = Instant::now();
        let Some(totals) = (now - self.totals.0 >= INFO_INTERVAL).then(|| Totals::of(&self.socket)).flatten()
        else {
            return;
        };
        let extra = totals.since(&std::mem::replace(&mut self.totals, (now, totals)).1, self.ip_header_bytes);
        self.meter.valve.on_sent(extra.sent_bytes);
        self.meter.valve.on_delivered(extra.fresh_bytes);
        self.meter.received_header_bytes.fetch_add(extra.received_bytes, Relaxed);
        let loss = &mut *self.meter.loss.lock();
        *loss = (*loss * LOSS_MEMORY_SEGMENTS + f64::from(extra.segments_resent.min(extra.segments_out)))
            / (LOSS_MEMORY_SEGMENTS + f64::from(extra.segments_out));
    }

    fn count_sent(&mut self, bytes: usize) {
        self.meter.valve.on_sent(bytes as u64);
        self.meter.valve.on_delivered(bytes as u64);
        self.count_extra();
        let (now, total) = (Instant::now(), self.meter.sent_bytes.fetch_add(bytes as u64, Relaxed));
        let (since, before) = self.sample;
        if now - since < RATE_SAMPLE_TIME {
            return;
        }
        self.sample = (now, total);
        let rate = ((total - before) as f64 / (now - since).as_secs_f64()) as u64;
        let former = self.meter.bytes_per_second.load(Relaxed);
        self.meter.bytes_per_second.store(former.midpoint(rate), Relaxed);
        let _ = SockRef::from(&self.socket).set_tcp_notsent_lowat(self.meter.unsent_bytes() as u32);
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = into.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, into))?;
        self.meter.received_bytes.fetch_add((into.filled().len() - before) as u64, Relaxed);
        self.count_extra();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(context, slices);
        if written.is_pending() && self.meter.sent_bytes.load(Relaxed) > SLOW_START_BYTES {
            self.meter.capacity.store(self.meter.bytes_per_second.load(Relaxed), Relaxed);
        }
        let written = ready!(written)?;
        self.count_sent(written);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use rustix::net::sockopt;

    use super::*;
    use crate::tcp::{connect, listen};

    #[tokio::test]
    async fn a_connected_socket_gets_bbr_wherever_the_kernel_allows_it() {
        let listener = listen(([127, 0, 0, 1], 0).into()).unwrap();
        let socket = connect(None, listener.local_addr().unwrap()).await.unwrap();
        let allowed = sockopt::set_tcp_congestion(&socket, "bbr").is_ok();
        sockopt::set_tcp_congestion(&socket, "reno").unwrap();
        let name = sockopt::tcp_congestion(&Wire::new(socket).socket).unwrap();
        assert_eq!(name, if allowed { "bbr" } else { "reno" });
    }
}
