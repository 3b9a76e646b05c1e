//! The parts by which programs open ZIP, PDF and media files, fetched along with a file's first read.

use std::ops::Range;

use bytes::Bytes;
use longhaul_lar::Content;
use tokio::task::JoinSet;

use super::Volume;
use crate::class::Class;
use crate::subscription::STEP_BYTES;

const HEAD_BYTES: u64 = 64 << 10;
/// It holds a ZIP file's last record, whatever its comment.
const TAIL_BYTES: u64 = 128 << 10;
const MEDIA_TAIL_BYTES: u64 = 512 << 10;
const MAX_INDEX_BYTES: u64 = 16 << 20;
const MAX_BOXES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Format {
    Zip,
    Pdf,
    /// MP4 and QuickTime.
    Boxes,
    Media,
}

const EXTENSIONS: [(Format, &str); 4] = [
    (Format::Zip, "zip jar war apk whl epub docx xlsx pptx docm xlsm pptm odt ods odp odg"),
    (Format::Pdf, "pdf"),
    (Format::Boxes, "mp4 m4v m4a m4b mov 3gp"),
    (Format::Media, "mkv webm avi wmv asf mpg mpeg mxf mp3 flac ogg opus wav"),
];

fn by_name(name: &[u8]) -> Option<Format> {
    let extension = &name[name.iter().rposition(|&byte| byte == b'.')? + 1..];
    let has = |list: &str| list.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(extension));
    EXTENSIONS.iter().find(|(_, list)| has(list)).map(|(format, _)| *format)
}

fn by_magic(head: &[u8]) -> Option<Format> {
    match head {
        [b'P', b'K', 3, 4, ..] => Some(Format::Zip),
        [b'%', b'P', b'D', b'F', ..] => Some(Format::Pdf),
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => Some(Format::Boxes),
        [0x1a, 0x45, 0xdf, 0xa3, ..] | [b'R', b'I', b'F', b'F', ..] | [b'O', b'g', b'g', b'S', ..] => {
            Some(Format::Media)
        }
        _ => None,
    }
}

fn last(bytes: &[u8], mark: &[u8]) -> Option<usize> {
    bytes.windows(mark.len()).rposition(|window| window == mark)
}

/// Where a ZIP file's central directory begins, by its last record or the 64-bit form of that (APPNOTE 4.3.14, 4.3.16).
fn directory_offset(tail: &[u8]) -> Option<u64> {
    let wide = || Some(u64::from_le_bytes(*tail.get(last(tail, b"PK\x06\x06")? + 48..)?.first_chunk()?));
    match u32::from_le_bytes(*tail.get(last(tail, b"PK\x05\x06")? + 16..)?.first_chunk()?) {
        u32::MAX => wide(),
        offset => Some(offset.into()),
    }
}

/// Where a PDF file's last cross-reference section begins.
fn xref_offset(tail: &[u8]) -> Option<u64> {
    let rest = tail[last(tail, b"startxref")? + b"startxref".len()..].trim_ascii_start();
    str::from_utf8(rest.split(|byte| !byte.is_ascii_digit()).next()?).ok()?.parse().ok()
}

/// A box's length, unless it runs to the end of the file.
fn box_length(header: &[u8]) -> Option<u64> {
    match u32::from_be_bytes(*header.first_chunk()?) {
        1 => Some(u64::from_be_bytes(*header.get(8..)?.first_chunk()?)),
        length => Some(length.into()),
    }
    .filter(|&length| length >= 8)
}

impl Volume {
    /// A name that says nothing is made up for by the first bytes, if those are being read anyway.
    pub(super) async fn fetch_opening_parts(
        self,
        name: Vec<u8>,
        content: Content,
        reads_head: bool,
    ) -> Option<()> {
        if self.subscription()?.open_session().await.ok()?.is_mirrored(content).await.ok()? {
            return None;
        }
        let format = match by_name(&name) {
            None if reads_head => by_magic(&self.part(content, 0..8).await?)?,
            known => known?,
        };
        let tail =
            content.size.saturating_sub(if format == Format::Media { MEDIA_TAIL_BYTES } else { TAIL_BYTES });
        let (_, end) =
            tokio::join!(self.part(content, 0..HEAD_BYTES), self.part(content, tail..content.size));
        let index = match format {
            Format::Zip => directory_offset(&end?)?..tail,
            // One near the start belongs to a file that is made to be read in order.
            Format::Pdf => xref_offset(&end?).filter(|&offset| offset > HEAD_BYTES)?..tail,
            Format::Boxes => self.find_movie_box(content).await?,
            Format::Media => return None,
        };
        let end = index.end.min(index.start.saturating_add(MAX_INDEX_BYTES));
        let fetch = |start: u64| {
            let volume = self.clone();
            async move { volume.part(content, start..end.min(start + STEP_BYTES)).await.map(drop) }
        };
        JoinSet::from_iter((index.start..end).step_by(STEP_BYTES as usize).map(fetch))
            .join_all()
            .await
            .into_iter()
            .collect()
    }

    async fn find_movie_box(&self, content: Content) -> Option<Range<u64>> {
        let mut start = 0_u64;
        for _ in 0..MAX_BOXES {
            let header = self.part(content, start..start.checked_add(16)?).await?;
            let end = start.checked_add(box_length(&header)?)?;
            if header.get(4..8)? == b"moov" {
                return Some(start..end.min(content.size));
            }
            start = end;
        }
        None
    }

    async fn part(&self, content: Content, range: Range<u64>) -> Option<Bytes> {
        let range = Some(range.start..range.end.min(content.size)).filter(|range| !range.is_empty())?;
        self.obtain(content, range, Class::Urgent, false).await.ok()?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_is_found_in_sound_tails_and_nothing_in_cut_ones() {
        let record = |offset: u32| [&b"PK\x05\x06"[..], &[0; 12], &offset.to_le_bytes(), &[0; 2]].concat();
        let wide = [&b"PK\x06\x06"[..], &[0; 44], &(5_u64 << 32).to_le_bytes(), &record(u32::MAX)].concat();
        assert_eq!(
            [&record(77), &wide, &record(77)[..18], &record(u32::MAX)].map(directory_offset),
            [Some(77), Some(5 << 32), None, None]
        );
        assert_eq!(
            [&b"startxref\n1\nstartxref\r\n905\r\n%%EOF"[..], b"startxref"].map(xref_offset),
            [Some(905), None]
        );
        assert_eq!(
            [&b"\0\0\0\x01mdat\0\0\0\0\0\0\x01\0"[..], b"\0\0\0\0mdat", b"\0"].map(box_length),
            [Some(256), None, None]
        );
        assert_eq!([&b"Q3.XLSX"[..], b"zip", b"a.iso"].map(by_name), [Some(Format::Zip), None, None]);
    }
}
