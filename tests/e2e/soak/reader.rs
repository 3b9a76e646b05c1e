//! Reads at one site, over NFS and HTTP. A read may fail, but every byte that comes has to be right.

use std::net::TcpStream;
use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::client::{Client, Outcome, Trouble};
use super::editions::{HEADER_BYTES, assert_edition, assert_ledger, edition, number_in};
use super::sites::WRITERS;
use super::tally::{Event, Tally};
use super::{press, writer};
use crate::harness::nfs::Status;
use crate::harness::{SHARE, http};

const HTTP_PATIENCE: Duration = Duration::from_secs(60);
const MAX_RANGE_BYTES: usize = 100_000;

pub(super) struct Reader<'a> {
    client: Client,
    dice: StdRng,
    tally: &'a Tally,
}

impl<'a> Reader<'a> {
    pub(super) fn new(client: Client, dice: StdRng, tally: &'a Tally) -> Self {
        Self { client, dice, tally }
    }

    pub(super) fn step(&mut self) {
        let writer = WRITERS.choose(&mut self.dice).unwrap();
        let path = match self.dice.random_bool(0.9) {
            true => press::path(
                self.dice.random_range(0..press::FOLDERS.len()),
                self.dice.random_range(0..press::FILES),
            ),
            false => writer::path(writer, self.dice.random_range(0..writer::FILES)),
        };
        let (event, checked) = match self.dice.random_range(0..20) {
            0 => (Event::LedgerRead, self.ledger(&writer::ledger_path(writer))),
            1..6 => (Event::HttpRead, self.download(&path)),
            6..12 => (Event::NfsRangeRead, self.range(&path)),
            _ => (Event::NfsRead, self.whole(&path)),
        };
        match checked {
            Ok(bytes) => {
                self.tally.note(event);
                self.tally.add(Event::CheckedBytes, bytes);
            }
            Err(Trouble::Refused(Status::NFS3ERR_NOENT)) => {}
            Err(Trouble::Refused(_)) => self.tally.note(Event::FailedRead),
            Err(Trouble::Broken) => self.tally.note(Event::BrokenConnection),
        }
    }

    fn whole(&mut self, path: &str) -> Outcome<usize> {
        let bytes = self.client.cat(path)?;
        assert_edition(&format!("at {}, {path}", self.client.site), &bytes);
        Ok(bytes.len())
    }

    fn ledger(&mut self, path: &str) -> Outcome<usize> {
        let bytes = self.client.cat(path)?;
        assert_ledger(&format!("at {}, {path}", self.client.site), &bytes);
        Ok(bytes.len())
    }

    /// One handle never gives two editions.
    fn range(&mut self, path: &str) -> Outcome<usize> {
        let (file, named) = (self.client.open(path)?, format!("at {}, {path}", self.client.site));
        let whole = edition(path, number_in(&named, &self.client.read(&file, 0, HEADER_BYTES)?.0));
        let (offset, count) =
            (self.dice.random_range(0..whole.len()), self.dice.random_range(1..MAX_RANGE_BYTES));
        let (bytes, _) = self.client.read(&file, offset, count)?;
        let is_right = !bytes.is_empty() && whole[offset..].starts_with(&bytes);
        assert!(is_right, "{named} has wrong bytes from {offset}");
        Ok(bytes.len())
    }

    fn download(&mut self, path: &str) -> Outcome<usize> {
        let stream = TcpStream::connect(self.client.http_address).map_err(|_| Trouble::Broken)?;
        stream.set_read_timeout(Some(HTTP_PATIENCE)).unwrap();
        let response = http::exchange(stream, &format!("GET /{SHARE}/{path}"), &[]).ok_or(Trouble::Broken)?;
        let (named, body) = (format!("over HTTP at {}, {path}", self.client.site), &response.body);
        match response.status {
            200 if !response.is_cut_short => drop(assert_edition(&named, body)),
            200 if body.len() >= HEADER_BYTES => {
                assert!(
                    edition(path, number_in(&named, body)).starts_with(body),
                    "{named} begins with wrong bytes"
                );
            }
            404 => return Err(Trouble::Refused(Status::NFS3ERR_NOENT)),
            _ => return Err(Trouble::Refused(Status::NFS3ERR_IO)),
        }
        Ok(body.len())
    }
}
