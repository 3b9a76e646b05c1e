//! Chunks packed for a cast. A parcel does not say whose they are: a receiver knows them by their hashes.

use bytes::Bytes;
use prost::Message;

use crate::compression::decompress;
use crate::error::Result;
use crate::wire::broken;

pub(super) const MAX_CONTENT_BYTES: u64 = 2 << 20;
pub(super) const MAX_CHUNKS: usize = 4096;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Parcel {
    #[prost(uint32, repeated, tag = "1")]
    pub(super) lengths: Vec<u32>,
    #[prost(bool, tag = "2")]
    pub(super) zstd: bool,
    #[prost(bytes = "bytes", tag = "3")]
    pub(super) body: Bytes,
}

pub(crate) fn unpack(parcel: Bytes) -> Result<Vec<Bytes>> {
    let Parcel { lengths, zstd, body } = Parcel::decode(parcel).map_err(broken)?;
    let bytes: u64 = lengths.iter().copied().map(u64::from).sum();
    if bytes > MAX_CONTENT_BYTES || lengths.len() > MAX_CHUNKS || (!zstd && bytes != body.len() as u64) {
        return Err(broken("a parcel is too large, or not of the size that it gives"));
    }
    let mut body = if zstd { decompress(&body, bytes as usize)? } else { body };
    Ok(lengths.into_iter().map(|length| body.split_to(length as usize)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parcel_is_not_believed_about_its_sizes() {
        let unpacked = |lengths: &[u32], zstd, body: &[u8]| {
            unpack(
                Parcel { lengths: lengths.into(), zstd, body: body.to_vec().into() }.encode_to_vec().into(),
            )
        };
        assert_eq!(unpacked(&[1, 2], false, b"abc").unwrap(), ["a", "bc"]);
        let bomb = zstd::bulk::compress(&vec![0; 8 << 20], 1).unwrap();
        assert!(unpacked(&[1, 3], false, b"abc").is_err() && unpacked(&[3], true, b"abc").is_err());
        assert!(unpacked(&[8 << 20], true, &bomb).is_err() && unpacked(&[9], true, &bomb).is_err());
    }
}
