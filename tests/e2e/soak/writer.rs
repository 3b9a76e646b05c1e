//! Writes over NFS at one site, to files that nobody else changes, and remembers what it is owed.
//!
//! A change that fails may or may not have been made, so a file can be in several states until the next one succeeds.

use std::collections::BTreeSet;
use std::path::PathBuf;

use nfs3_client::nfs3_types::nfs3::stable_how;
use rand::Rng;
use rand::rngs::StdRng;

use super::client::{Client, Outcome, Trouble};
use super::editions::{LEDGER_ENTRY_BYTES, assert_edition, assert_ledger, edition, ledger};
use super::tally::{Event, Tally};
use crate::harness::nfs::Status;
use crate::harness::{Agent, Folder};

pub(super) const FILES: usize = 5;
const ABSENT: Trouble = Trouble::Refused(Status::NFS3ERR_NOENT);

pub(super) fn path(site: &str, file: usize) -> String {
    format!("{site}/{site}-{file}")
}

pub(super) fn ledger_path(site: &str) -> String {
    format!("{site}/{site}-ledger")
}

pub(super) struct Writer<'a> {
    site: &'static str,
    home: PathBuf,
    client: Client,
    /// The editions that each file may hold. `None` is no file.
    states: [BTreeSet<Option<u64>>; FILES],
    editions: u64,
    /// As far as it has been acknowledged.
    ledger_bytes: u64,
    dice: StdRng,
    tally: &'a Tally,
}

impl<'a> Writer<'a> {
    /// It begins its ledger at once, so that the origin is owed that however few changes succeed later.
    pub(super) fn open(site: &'static str, agent: &Agent, dice: StdRng, tally: &'a Tally) -> Self {
        let mut writer = Self {
            site,
            home: agent.home.root().into(),
            client: Client::of(agent),
            states: [(); FILES].map(|()| [None].into()),
            editions: 0,
            ledger_bytes: 0,
            dice,
            tally,
        };
        writer.append(stable_how::FILE_SYNC).expect("no fault has begun");
        writer
    }

    pub(super) fn step(&mut self) {
        let file = self.dice.random_range(0..FILES);
        let stable = if self.dice.random() { stable_how::FILE_SYNC } else { stable_how::UNSTABLE };
        let (event, outcome) = match self.dice.random_range(0..10) {
            0..2 if self.states[file] != [None].into() => (Event::Removal, self.remove(file)),
            0..4 => (Event::Save, self.save(file, stable)),
            4..7 => (Event::Append, self.append(stable)),
            _ => (Event::NfsRead, self.read_back(file)),
        };
        self.tally.note(match outcome {
            Ok(()) => event,
            Err(Trouble::Broken) => Event::BrokenConnection,
            Err(Trouble::Refused(Status::NFS3ERR_NOSPC)) => Event::NoSpace,
            // The index may feel it before the journal does, and then the share fails as a whole.
            Err(Trouble::Refused(Status::NFS3ERR_IO)) if self.is_home_full() => Event::NoSpace,
            Err(Trouble::Refused(_)) => Event::FailedWrite,
        });
    }

    fn is_home_full(&self) -> bool {
        rustix::fs::statvfs(&self.home).unwrap().f_bavail == 0
    }

    fn change(&mut self, file: usize, state: Option<u64>, outcome: Outcome<()>) -> Outcome<()> {
        if outcome.is_ok() {
            self.states[file].clear();
        }
        self.states[file].insert(state);
        outcome
    }

    /// As an editor does, so that a reader never sees a part.
    fn save(&mut self, file: usize, stable: stable_how) -> Outcome<()> {
        let (path, temporary) = (path(self.site, file), format!("{}/saving", self.site));
        self.editions += 1;
        let handle = self.client.create(&temporary, Some(0))?;
        self.client.write(&handle, 0, &edition(&path, self.editions), stable)?;
        let outcome = self.client.rename(&temporary, &path);
        self.change(file, Some(self.editions), outcome)
    }

    fn remove(&mut self, file: usize) -> Outcome<()> {
        let outcome = self.client.remove(&path(self.site, file));
        self.change(file, None, outcome)
    }

    /// An entry that fails is written again, so the ledger has no gaps.
    fn append(&mut self, stable: stable_how) -> Outcome<()> {
        let (path, start) = (ledger_path(self.site), self.ledger_bytes);
        let handle = if start == 0 { self.client.create(&path, None) } else { self.client.open(&path) };
        assert!(start == 0 || handle != Err(ABSENT), "{path} is gone");
        self.client.write(
            &handle?,
            start,
            &ledger(&path, start + LEDGER_ENTRY_BYTES)[start as usize..],
            stable,
        )?;
        self.ledger_bytes += LEDGER_ENTRY_BYTES;
        Ok(())
    }

    /// A lost save shows here, before the next one can cover it up.
    fn read_back(&mut self, file: usize) -> Outcome<()> {
        let bytes = match self.client.cat(&path(self.site, file)) {
            Err(ABSENT) => None,
            bytes => Some(bytes?),
        };
        self.assert_state(file, bytes, self.site);
        Ok(())
    }

    fn assert_state(&self, file: usize, bytes: Option<Vec<u8>>, place: &str) {
        let (path, states) = (path(self.site, file), &self.states[file]);
        let found = bytes.map(|bytes| assert_edition(&path, &bytes));
        assert!(states.contains(&found), "at {place}, {path} is {found:?} and none of {states:?}");
    }

    pub(super) fn assert_kept(&self, source: &Folder) {
        for (file, path) in (0..FILES).map(|file| (file, path(self.site, file))) {
            self.assert_state(file, source.has(&path).then(|| source.read(&path)), "the origin");
        }
        let path = ledger_path(self.site);
        assert_ledger(&path, &source.read(&path));
        assert!(
            source.stat(&path).len() >= self.ledger_bytes,
            "{path} lacks some of its {} bytes",
            self.ledger_bytes
        );
    }
}
