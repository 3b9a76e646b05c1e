//! Bulletins and reports as they travel. The text of each is one zstd frame.

use bytes::Bytes;
use longhaul_transport::{Identity, PeerId};
use prost::Message;

use crate::error::{Error, Result};
use crate::wire::{broken, key_in};

const BULLETIN_CONTEXT: &str = "longhaul bulletin";
const REPORT_CONTEXT: &str = "longhaul report";
const MAX_TEXT_BYTES: usize = 2 << 20;
const MAX_PACKED_BYTES: usize = 256 << 10;

/// What a manager has signed for all its sites.
#[derive(Clone, PartialEq, Message)]
pub struct Bulletin {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(bytes = "bytes", tag = "2")]
    packed: Bytes,
    #[prost(bytes = "vec", tag = "3")]
    signature: Vec<u8>,
}

impl Bulletin {
    pub(super) fn sign(identity: &Identity, serial: u64, text: &[u8]) -> Result<Self> {
        let mut bulletin = Self { serial, packed: pack(text)?, signature: Vec::new() };
        bulletin.signature = identity.sign(BULLETIN_CONTEXT, &bulletin.signed()).into();
        Ok(bulletin)
    }

    fn signed(&self) -> Vec<u8> {
        [&self.serial.to_be_bytes()[..], &self.packed].concat()
    }

    pub(super) fn is_from(&self, manager: PeerId) -> bool {
        self.packed.len() <= MAX_PACKED_BYTES
            && manager.verify(BULLETIN_CONTEXT, &self.signed(), &self.signature)
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn text(&self) -> Result<Bytes> {
        unpack(&self.packed)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode_to_vec()
    }

    /// `None` unless it bears that manager's signature.
    pub fn from_bytes(manager: PeerId, bytes: &[u8]) -> Option<Self> {
        Self::decode(bytes).ok().filter(|bulletin| bulletin.is_from(manager))
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BulletinWanted {
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) manager: Vec<u8>,
    /// The serial number of the asker's.
    #[prost(uint64, tag = "2")]
    pub(crate) known: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BulletinNews {
    /// Only one that the asker is not known to have.
    #[prost(message, optional, tag = "1")]
    pub(crate) bulletin: Option<Bulletin>,
    /// If the answerer has a way to the manager: the keys on it after its own, joined.
    #[prost(bytes = "vec", optional, tag = "2")]
    pub(crate) way: Option<Vec<u8>>,
}

/// A moment of one run of a manager. A report repeats the last that its site has been given, so that no old one fits.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(super) struct Challenge {
    #[prost(fixed64, tag = "1")]
    pub(super) epoch: u64,
    #[prost(uint64, tag = "2")]
    pub(super) microseconds: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Report {
    #[prost(bytes = "vec", tag = "1")]
    manager: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    site: Vec<u8>,
    #[prost(message, required, tag = "3")]
    pub(super) challenge: Challenge,
    #[prost(bytes = "bytes", tag = "4")]
    packed: Bytes,
    #[prost(bytes = "vec", tag = "5")]
    signature: Vec<u8>,
    #[prost(uint32, tag = "6")]
    pub(super) hops: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Receipt {
    #[prost(bool, tag = "1")]
    pub(super) is_taken: bool,
    #[prost(message, required, tag = "2")]
    pub(super) challenge: Challenge,
}

impl Report {
    pub(super) fn new(site: &Identity, manager: PeerId, challenge: Challenge, text: &[u8]) -> Result<Self> {
        let mut report = Self {
            manager: manager.as_bytes().into(),
            site: site.id().as_bytes().into(),
            challenge,
            packed: pack(text)?,
            ..Self::default()
        };
        report.signature = site.sign(REPORT_CONTEXT, &report.signed()).into();
        Ok(report)
    }

    fn signed(&self) -> Vec<u8> {
        let Challenge { epoch, microseconds } = self.challenge;
        [&self.manager[..], &epoch.to_be_bytes(), &microseconds.to_be_bytes(), &self.packed].concat()
    }

    pub(super) fn manager(&self) -> Result<PeerId> {
        key_in(&self.manager)
    }

    pub(super) fn signer(&self) -> Result<PeerId> {
        Some(key_in(&self.site)?)
            .filter(|site| site.verify(REPORT_CONTEXT, &self.signed(), &self.signature))
            .ok_or_else(|| broken("a report does not bear its site's signature"))
    }

    pub(super) fn text(&self) -> Result<Bytes> {
        unpack(&self.packed)
    }
}

fn pack(text: &[u8]) -> Result<Bytes> {
    let packed = (text.len() <= MAX_TEXT_BYTES).then(|| zstd::bulk::compress(text, 3).ok()).flatten();
    packed.filter(|it| it.len() <= MAX_PACKED_BYTES).map(Bytes::from).ok_or_else(|| {
        let (text, packed) = (MAX_TEXT_BYTES >> 20, MAX_PACKED_BYTES >> 10);
        Error::Refused(format!("it is larger than {text} MiB, or than {packed} KiB when compressed"))
    })
}

fn unpack(packed: &[u8]) -> Result<Bytes> {
    let length = zstd::zstd_safe::get_frame_content_size(packed).ok().flatten();
    let length =
        length.filter(|&it| it <= MAX_TEXT_BYTES as u64).ok_or_else(|| broken("a text is too long"))?;
    zstd::bulk::decompress(packed, length as usize).map(Bytes::from).map_err(broken)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_of_a_bulletin_can_be_changed_and_no_other_key_fits() {
        let [manager, other] = [1, 2].map(|seed| Identity::from_seed([seed; 32]));
        let bytes = Bulletin::sign(&manager, 7, b"policy").unwrap().to_bytes();
        assert_eq!(Bulletin::from_bytes(manager.id(), &bytes).unwrap().text().unwrap(), "policy");
        assert_eq!(Bulletin::from_bytes(other.id(), &bytes), None);
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert_eq!(Bulletin::from_bytes(manager.id(), &changed), None, "{at}");
        }
    }

    #[test]
    fn a_report_is_bound_to_its_manager_its_site_and_its_challenge() {
        let [site, manager, other] = [1, 2, 3].map(|seed| Identity::from_seed([seed; 32]));
        let report = Report::new(&site, manager.id(), Challenge { epoch: 1, microseconds: 2 }, b"x").unwrap();
        assert_eq!(report.signer(), Ok(site.id()));
        let other = other.id().as_bytes().to_vec();
        for forged in [
            Report { manager: other.clone(), ..report.clone() },
            Report { site: other, ..report.clone() },
            Report { challenge: Challenge { epoch: 1, microseconds: 3 }, ..report.clone() },
            Report { packed: pack(b"y").unwrap(), ..report },
        ] {
            assert!(forged.signer().is_err());
        }
    }

    #[test]
    fn a_text_past_the_limit_is_neither_packed_nor_unpacked() {
        let text = vec![0; MAX_TEXT_BYTES + 1];
        assert!(pack(&text).is_err() && unpack(&zstd::bulk::compress(&text, 1).unwrap()).is_err());
    }
}
