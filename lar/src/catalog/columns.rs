//! A page's entries as they travel: like beside like, and each number as its difference from the entry before.
//! Little more than the hashes is then left after compression.

use prost::Message;

use crate::entry::{Entry, EntryMessage};

const MAX_ENTRIES: usize = 64 << 10;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Columns {
    /// Each followed by a NUL.
    #[prost(bytes = "vec", tag = "1")]
    names: Vec<u8>,
    /// The rest of each entry after its length. Decoding them one by one stops at the first bad one, where a
    /// repeated field would first allocate for all that a page claims.
    #[prost(bytes = "vec", tag = "2")]
    entries: Vec<u8>,
    /// Of the files.
    #[prost(bytes = "vec", tag = "3")]
    hashes: Vec<u8>,
}

/// The numbers that run on from one entry to the next.
fn numbers(entry: &mut EntryMessage) -> [&mut u64; 2] {
    [&mut entry.id, &mut entry.parent]
}

/// Makes small differences small numbers, whatever their sign.
fn zigzag(difference: u64) -> u64 {
    difference << 1 ^ ((difference as i64) >> 63) as u64
}

fn unzigzag(code: u64) -> u64 {
    code >> 1 ^ (code & 1).wrapping_neg()
}

impl Columns {
    pub(super) fn pack(entries: &[Entry]) -> Self {
        let (mut columns, mut last, mut last_seconds) = (Self::default(), [0; 2], 0);
        for entry in entries {
            let mut message = EntryMessage::from(entry);
            columns.names.extend(message.name.drain(..).chain([0]));
            if message.node.is_file() {
                columns.hashes.append(&mut message.node.value);
            }
            for (number, last) in numbers(&mut message).into_iter().zip(&mut last) {
                *number = zigzag(number.wrapping_sub(std::mem::replace(last, *number)));
            }
            let seconds = message.node.seconds;
            message.node.seconds = seconds.wrapping_sub(std::mem::replace(&mut last_seconds, seconds));
            columns.entries.extend(message.encode_length_delimited_to_vec());
        }
        columns
    }

    pub(super) fn unpack(&self) -> Result<Vec<Entry>, String> {
        let (mut entries, mut rest, mut last, mut last_seconds) =
            (Vec::new(), &self.entries[..], [0u64; 2], 0i64);
        let (mut names, mut hashes) = (self.names.split(|&byte| byte == 0), self.hashes.chunks(32));
        while !rest.is_empty() {
            if entries.len() == MAX_ENTRIES {
                return Err("a page has too many entries".into());
            }
            let mut message =
                EntryMessage::decode_length_delimited(&mut rest).map_err(|error| error.to_string())?;
            message.name = names.next().unwrap_or_default().to_vec();
            if message.node.is_file() {
                message.node.value = hashes.next().unwrap_or_default().to_vec();
            }
            for (number, last) in numbers(&mut message).into_iter().zip(&mut last) {
                *last = last.wrapping_add(unzigzag(*number));
                *number = *last;
            }
            last_seconds = last_seconds.wrapping_add(message.node.seconds);
            message.node.seconds = last_seconds;
            entries.push(Entry::try_from(message)?);
        }
        let is_used_up =
            names.next().is_none_or(<[u8]>::is_empty) && names.next().is_none() && hashes.next().is_none();
        if is_used_up { Ok(entries) } else { Err("a page has more names or hashes than entries".into()) }
    }
}
