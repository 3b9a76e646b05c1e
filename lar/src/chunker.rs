//! Cuts a file into chunks and holes, and names it. Memory does not depend on the file's size.
//!
//! Everything here is part of the stored format: other cut points give other content names.

use fastcdc::v2020::{FastCDC, Normalization};

use crate::content::{Content, Hash, MAX_CHUNK_BYTES};
use crate::error::{Doing, Result};
use crate::manifest::{Builder, Page};
use crate::source::Medium;

pub(crate) const CHUNKER_VERSION: u32 = 1;
const MIN_CHUNK_BYTES: usize = 16 << 10;
const AVERAGE_CHUNK_BYTES: usize = 64 << 10;
/// Aligned runs of this many zeros are holes, however the file system stores them.
const GRAIN_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 16 * GRAIN_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Digest {
    pub(crate) content: Content,
    pub(crate) hole_bytes: u64,
}

/// Names the first `size` bytes of `file`. `on_read` hears of progress and may end the work.
pub(crate) fn digest(
    file: &impl Medium,
    size: u64,
    keep: impl FnMut(&Page) -> Result<()>,
    mut on_read: impl FnMut(u64) -> Result<()>,
) -> Result<Digest> {
    if size <= MAX_CHUNK_BYTES {
        let mut bytes = vec![0; size as usize];
        file.read_exact_at(&mut bytes, 0).doing("read it")?;
        on_read(size)?;
        return Ok(Digest { content: Content { hash: Hash::of(&bytes), size }, hole_bytes: 0 });
    }
    let mut cutter = Cutter { manifest: Builder::new(keep), open_hole: 0, hole_bytes: 0 };
    // Bytes too near the end of a read to be cut yet are carried over, to just before the next read.
    let carry_room = MAX_CHUNK_BYTES as usize;
    let mut buffer = vec![0; carry_room + READ_BYTES.min(size as usize)];
    let (mut offset, mut carried) = (0, 0);
    while offset < size {
        let data = file.next_data(offset).doing("read it")?.filter(|&data| data < size);
        let skipped = data.map_or(size, |data| data - data % GRAIN_BYTES as u64) - offset;
        if skipped > 0 {
            cutter.cut(&buffer[carry_room - carried..carry_room], true)?;
            cutter.open_hole += skipped;
            (offset, carried) = (offset + skipped, 0);
            continue;
        }
        let end = carry_room + (size - offset).min(READ_BYTES as u64) as usize;
        file.read_exact_at(&mut buffer[carry_room..end], offset).doing("read it")?;
        offset += (end - carry_room) as u64;
        let mut start = carry_room - carried;
        for grain in (carry_room..end).step_by(GRAIN_BYTES) {
            let grain_end = end.min(grain + GRAIN_BYTES);
            if is_zero(&buffer[grain..grain_end]) {
                cutter.cut(&buffer[start..grain], true)?;
                cutter.open_hole += (grain_end - grain) as u64;
                start = grain_end;
            }
        }
        carried = cutter.cut(&buffer[start..end], offset == size)?;
        buffer.copy_within(end - carried..end, carry_room - carried);
        on_read((end - carry_room) as u64)?;
    }
    cutter.close_hole()?;
    Ok(Digest { hole_bytes: cutter.hole_bytes, content: cutter.manifest.finish()? })
}

struct Cutter<F> {
    manifest: Builder<F>,
    open_hole: u64,
    hole_bytes: u64,
}

impl<F: FnMut(&Page) -> Result<()>> Cutter<F> {
    /// Returns how many bytes at the end must wait for what follows them; none if `last`.
    fn cut(&mut self, mut data: &[u8], last: bool) -> Result<usize> {
        let max = MAX_CHUNK_BYTES as usize;
        while data.len() > if last { 0 } else { max } {
            self.close_hole()?;
            let (chunk, rest) = data.split_at(chunk_length(data));
            self.manifest.push(chunk.len() as u64, Some(Hash::of(chunk)))?;
            data = rest;
        }
        Ok(data.len())
    }

    fn close_hole(&mut self) -> Result<()> {
        let length = std::mem::take(&mut self.open_hole);
        self.hole_bytes += length;
        if length > 0 { self.manifest.push(length, None) } else { Ok(()) }
    }
}

/// Of the first chunk in `data`.
#[cfg_attr(not(feature = "bench"), expect(unreachable_pub))]
pub fn chunk_length(data: &[u8]) -> usize {
    let max = MAX_CHUNK_BYTES as usize;
    FastCDC::with_level(data, MIN_CHUNK_BYTES, AVERAGE_CHUNK_BYTES, max, Normalization::Level2)
        .cut(0, data.len())
        .1
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    const ZEROS: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROS.len()).all(|part| part == &ZEROS[..part.len()])
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::manifest::{Step, Walk};

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    fn digest_of(size: u64, parts: &[(u64, &[u8])]) -> (Digest, Vec<u64>) {
        let file = tempfile::tempfile().unwrap();
        file.set_len(size).unwrap();
        parts.iter().for_each(|(offset, bytes)| file.write_all_at(bytes, *offset).unwrap());
        let mut pages = HashMap::new();
        let keep = |page: &Page| {
            pages.insert(page.hash(), page.clone());
            Ok(())
        };
        let digest = digest(&file, size, keep, |_| Ok(())).unwrap();
        let (mut walk, mut lengths) = (Walk::new(digest.content, 0), Vec::new());
        while let Step::Extent(extent) = walk.next(|hash| Ok(pages.get(&hash).cloned())).unwrap() {
            lengths.push(extent.length);
        }
        (digest, lengths)
    }

    #[test]
    fn cut_points_and_content_names_never_change() {
        let (digest, lengths) = digest_of(5 << 20, &[(0, &noise(3 << 20))]);
        assert_eq!(lengths[..4], [32798, 86550, 67403, 69942]);
        assert_eq!(
            digest.content.hash.to_string(),
            "9de06afad43229ac0460fa6874fcd2fabe4e8ab4fac1edea86bfc82fe2289000"
        );
    }

    #[test]
    fn reading_in_pieces_cuts_where_reading_at_once_would() {
        let data = noise(5_000_001);
        let whole = FastCDC::with_level(
            &data,
            MIN_CHUNK_BYTES,
            AVERAGE_CHUNK_BYTES,
            256 << 10,
            Normalization::Level2,
        );
        let expected: Vec<u64> = whole.map(|chunk| chunk.length as u64).collect();
        assert_eq!(digest_of(data.len() as u64, &[(0, &data)]).1, expected);
    }

    #[test]
    fn a_sparse_file_and_its_filled_copy_have_one_name() {
        let data = noise(1_500_000);
        for size in [9_000_000, 7_500_123, 8 << 20] {
            let parts = [(70_000, &data[..]), (3 << 20, &data[..1 << 20]), (6_000_123, &data[..])];
            let zeros = vec![0; size as usize];
            let filled = [&[(0, &zeros[..])], &parts[..]].concat();
            let (sparse, lengths) = digest_of(size, &parts);
            assert_eq!(sparse, digest_of(size, &filled).0);
            assert_eq!(lengths.iter().sum::<u64>(), size);
            assert!(sparse.hole_bytes > 3_000_000);
        }
    }
}
