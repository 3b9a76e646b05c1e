//! The packets of a cast, as `docs/protocol.md` describes them. One that is stray, damaged or replayed is dropped
//! before anything is kept for it.

use bytes::{Buf, BufMut};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

/// It names the layout, the cipher and the code.
pub(super) const FORMAT: u8 = 1;
const CLEAR_BYTES: usize = 11;
const LABEL_BYTES: usize = 13;
const TAG_BYTES: usize = 16;
pub(super) const OVERHEAD_BYTES: usize = CLEAR_BYTES + LABEL_BYTES + TAG_BYTES;
/// How far a packet may be overtaken.
const REPLAY_WINDOW: u64 = 1024;

/// What a packet says of itself. With a `length` of 0 it is a heartbeat, and its shard is padding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Label {
    /// By the sender's clock. It wraps.
    pub(super) microseconds: u32,
    pub(super) parcel: u32,
    pub(super) length: usize,
    pub(super) group: u8,
    /// From 128 on, a row of parity.
    pub(super) index: u8,
}

pub(super) struct Seal {
    cast: u32,
    key: LessSafeKey,
}

impl Seal {
    pub(super) fn new(cast: u32, key: &[u8; 32]) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key).expect("the key has the right length");
        Self { cast, key: LessSafeKey::new(key) }
    }

    /// Numbers begin at 1, and none may be used twice.
    pub(super) fn close(&self, number: u64, label: Label, shard: &[u8]) -> Vec<u8> {
        let mut packet = Vec::with_capacity(OVERHEAD_BYTES + shard.len());
        packet.put_u8(FORMAT);
        packet.put_u32(self.cast);
        packet.put_uint(number, 6);
        packet.put_u32(label.microseconds);
        packet.put_u32(label.parcel);
        packet.put_uint(label.length as u64, 3);
        packet.extend([label.group, label.index]);
        packet.extend_from_slice(shard);
        let (clear, secret) = packet.split_at_mut(CLEAR_BYTES);
        let tag = self.key.seal_in_place_separate_tag(nonce(number), Aad::from(clear), secret);
        packet.extend_from_slice(tag.expect("a packet is far under the cipher's limit").as_ref());
        packet
    }
}

fn nonce(number: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

pub(super) struct Opener {
    seal: Seal,
    pub(super) highest: u64,
    /// Each number that has been taken, at its remainder.
    taken: Vec<u64>,
}

impl Opener {
    pub(super) fn new(seal: Seal) -> Self {
        Self { seal, highest: 0, taken: vec![0; REPLAY_WINDOW as usize] }
    }

    pub(super) fn open<'a>(&mut self, packet: &'a mut [u8]) -> Option<(Label, &'a [u8])> {
        let (clear, secret) = packet.split_at_mut_checked(CLEAR_BYTES)?;
        let mut fields = &clear[..];
        let (format, cast, number) = (fields.get_u8(), fields.get_u32(), fields.get_uint(6));
        let taken = &mut self.taken[(number % REPLAY_WINDOW) as usize];
        if (format, cast) != (FORMAT, self.seal.cast)
            || *taken == number
            || number + REPLAY_WINDOW <= self.highest
        {
            return None;
        }
        let opened = self.seal.key.open_in_place(nonce(number), Aad::from(clear), secret).ok()?;
        let (mut fields, shard) = opened.split_at_checked(LABEL_BYTES)?;
        (*taken, self.highest) = (number, self.highest.max(number));
        let label = Label {
            microseconds: fields.get_u32(),
            parcel: fields.get_u32(),
            length: fields.get_uint(3) as usize,
            group: fields.get_u8(),
            index: fields.get_u8(),
        };
        Some((label, shard))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LABEL: Label = Label { microseconds: 1, parcel: 2, length: 3, group: 4, index: 5 };

    fn pair() -> (Seal, Opener) {
        (Seal::new(7, &[1; 32]), Opener::new(Seal::new(7, &[1; 32])))
    }

    #[test]
    fn a_packet_hides_its_shard_and_opens_only_whole_and_with_its_key() {
        let (seal, mut opener) = pair();
        let mut packet = seal.close(9, LABEL, b"payroll");
        assert!(!packet.windows(7).any(|window| window == b"payroll"));
        for place in 0..packet.len() {
            let mut flipped = packet.clone();
            flipped[place] ^= 0x10;
            assert_eq!(opener.open(&mut flipped), None);
            assert_eq!(opener.open(&mut packet[..place].to_vec()), None);
        }
        for stranger in [Seal::new(8, &[1; 32]), Seal::new(7, &[2; 32])] {
            assert_eq!(opener.open(&mut stranger.close(9, LABEL, b"payroll")), None);
        }
        assert_eq!(opener.highest, 0);
        assert_eq!(opener.open(&mut packet), Some((LABEL, &b"payroll"[..])));
    }

    #[test]
    fn a_late_packet_is_taken_and_a_replayed_one_never() {
        let (seal, mut opener) = pair();
        let taken = [5, 3, 5, 3, 1029, 5, 6, 6]
            .map(|number| opener.open(&mut seal.close(number, LABEL, b"")).is_some());
        assert_eq!(taken, [true, true, false, false, true, false, true, false]);
    }
}
