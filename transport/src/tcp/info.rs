//! What the kernel has really put on the link for a TCP socket, which `write` does not tell.

use std::os::fd::{AsFd, AsRawFd};

/// With the timestamp option, which Linux uses by default.
const TCP_HEADER_BYTES: u64 = 32;
/// Offsets in `struct tcp_info` of linux/tcp.h, which only ever grows. libc's has too few fields.
const TOTAL_RETRANS: usize = 100;
const SEGS_OUT: usize = 136;
const SEGS_IN: usize = 140;
const BYTES_RETRANS: usize = 208;
const INFO_BYTES: usize = 216;

/// Running totals, of which those of segments wrap round. What the kernel does not report is 0.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    segments_out: u32,
    segments_in: u32,
    segments_resent: u32,
    bytes_resent: u64,
}

/// What happened between two readings.
pub(super) struct Extra {
    /// Headers and retransmissions.
    pub(super) sent_bytes: u64,
    /// The headers of what was sent for the first time.
    pub(super) fresh_bytes: u64,
    pub(super) received_bytes: u64,
    pub(super) segments_out: u32,
    pub(super) segments_resent: u32,
}

impl Totals {
    #[expect(unsafe_code, reason = "neither rustix nor socket2 reads TCP_INFO")]
    pub(super) fn of(socket: impl AsFd) -> Option<Self> {
        let (mut info, mut length) = ([0u8; INFO_BYTES], INFO_BYTES as libc::socklen_t);
        let descriptor = socket.as_fd().as_raw_fd();
        // SAFETY: the descriptor is open, and the kernel writes at most `length` bytes to `info`.
        let result = unsafe {
            libc::getsockopt(
                descriptor,
                libc::IPPROTO_TCP,
                libc::TCP_INFO,
                info.as_mut_ptr().cast(),
                &mut length,
            )
        };
        let count = |at: usize| u32::from_ne_bytes(std::array::from_fn(|i| info[at + i]));
        (result == 0).then(|| Self {
            segments_out: count(SEGS_OUT),
            segments_in: count(SEGS_IN),
            segments_resent: count(TOTAL_RETRANS),
            bytes_resent: u64::from_ne_bytes(std::array::from_fn(|i| info[BYTES_RETRANS + i])),
        })
    }

    pub(super) fn since(&self, before: &Self, ip_header_bytes: u64) -> Extra {
        let headers = |segments: u32| u64::from(segments) * (ip_header_bytes + TCP_HEADER_BYTES);
        let segments_out = self.segments_out.wrapping_sub(before.segments_out);
        let segments_resent = self.segments_resent.wrapping_sub(before.segments_resent);
        Extra {
            sent_bytes: headers(segments_out) + self.bytes_resent.saturating_sub(before.bytes_resent),
            fresh_bytes: headers(segments_out.saturating_sub(segments_resent)),
            received_bytes: headers(self.segments_in.wrapping_sub(before.segments_in)),
            segments_out,
            segments_resent,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn each_segment_is_counted_with_its_headers() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut near = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let mut far = listener.accept().unwrap().0;
        near.set_nodelay(true).unwrap();
        let before = [&near, &far].map(|socket| Totals::of(socket).unwrap());
        for _ in 0..10 {
            near.write_all(b"x").unwrap();
            far.read_exact(&mut [0]).unwrap();
        }
        assert!((520..1040).contains(&Totals::of(&near).unwrap().since(&before[0], 20).sent_bytes));
        assert!((520..1040).contains(&Totals::of(&far).unwrap().since(&before[1], 20).received_bytes));
    }
}
