//! A site's byte-range locks on a file at the origin. They are the kernel's own, so they hold against programs there
//! as they do against other sites, and end when the file is closed.

use std::fs::File;
use std::io;
use std::ops::Range;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use rangemap::RangeSet;

/// The kernel's offsets are signed. A range that reaches this runs to any end that the file may come to have.
const END: u64 = i64::MAX as u64;

/// A lock on a range of bytes.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub struct Claim {
    #[prost(uint64, tag = "1")]
    pub start: u64,
    #[prost(uint64, tag = "2")]
    pub end: u64,
    #[prost(bool, tag = "3")]
    pub is_exclusive: bool,
}

impl Claim {
    /// A length of 0 has no end.
    pub fn new(start: u64, length: u64, is_exclusive: bool) -> Self {
        let end = if length == 0 { END } else { start.saturating_add(length).min(END) };
        Self { start: start.min(END - 1), end, is_exclusive }
    }

    /// As [`new`](Self::new) takes it.
    pub fn length(&self) -> u64 {
        if self.end >= END { 0 } else { self.end - self.start }
    }

    pub fn is_sound(&self) -> bool {
        self.start < self.end && self.end <= END
    }

    pub fn conflicts_with(&self, other: &Self) -> bool {
        (self.is_exclusive || other.is_exclusive) && self.start < other.end && other.start < self.end
    }

    /// The fewest claims that come to the same, in order.
    pub fn union(claims: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut union = rangemap::RangeMap::new();
        let (exclusive, shared): (Vec<_>, Vec<_>) = claims.into_iter().partition(|claim| claim.is_exclusive);
        shared
            .iter()
            .chain(&exclusive)
            .for_each(|claim| union.insert(claim.start..claim.end, claim.is_exclusive));
        union
            .into_iter()
            .map(|(Range { start, end }, is_exclusive)| Self { start, end, is_exclusive })
            .collect()
    }
}

/// An open file, with all that one site has locked of it.
#[derive(Debug)]
pub struct ClaimedFile {
    file: File,
    claims: Vec<Claim>,
}

impl ClaimedFile {
    pub(crate) fn new(file: File) -> Self {
        Self { file, claims: Vec::new() }
    }

    pub fn claims(&self) -> &[Claim] {
        &self.claims
    }

    /// Comes to hold just these sound claims, or else changes nothing and returns what is in the way.
    pub fn hold(&mut self, claims: &[Claim]) -> io::Result<Option<Claim>> {
        let wanted = Claim::union(claims.iter().copied());
        // Nothing is given up before all is had.
        for claim in Claim::union(wanted.iter().chain(&self.claims).copied()) {
            let is_free = self.set(claim, false);
            if !matches!(is_free, Ok(true)) {
                self.narrow_to(&self.claims)?;
                return Ok(Some(is_free.and_then(|_| self.obstacle(claim))?.unwrap_or(claim)));
            }
        }
        self.claims = wanted;
        self.narrow_to(&self.claims).map(|()| None)
    }

    pub fn obstacle(&self, claim: Claim) -> io::Result<Option<Claim>> {
        let mut lock = flock(claim, false);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock))?;
        let kind = i32::from(lock.l_type);
        Ok((kind != libc::F_UNLCK)
            .then(|| Claim::new(lock.l_start as u64, lock.l_len as u64, kind == libc::F_WRLCK)))
    }

    fn narrow_to(&self, claims: &[Claim]) -> io::Result<()> {
        for Range { start, end } in
            RangeSet::from_iter(claims.iter().map(|it| it.start..it.end)).gaps(&(0..END))
        {
            self.set(Claim { start, end, is_exclusive: false }, true)?;
        }
        claims
            .iter()
            .filter(|claim| !claim.is_exclusive)
            .try_for_each(|claim| self.set(*claim, false).map(drop))
    }

    fn set(&self, claim: Claim, unlocks: bool) -> io::Result<bool> {
        match fcntl(&self.file, FcntlArg::F_OFD_SETLK(&flock(claim, unlocks))) {
            Err(Errno::EAGAIN | Errno::EACCES) => Ok(false),
            result => Ok(result.map(|_| true)?),
        }
    }
}

fn flock(claim: Claim, unlocks: bool) -> libc::flock {
    let kind = if claim.is_exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
    libc::flock {
        l_type: if unlocks { libc::F_UNLCK } else { kind } as _,
        l_whence: libc::SEEK_SET as _,
        l_start: claim.start as _,
        l_len: claim.length() as _,
        l_pid: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_change_leaves_what_was_held_and_a_granted_one_frees_the_rest() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [mut one, mut other] = [(); 2].map(|()| ClaimedFile::new(file.reopen().unwrap()));
        let (start, tail) = (Claim::new(0, 10, false), Claim::new(100, 0, true));
        assert_eq!(one.hold(&[start]).unwrap(), None);
        assert_eq!(other.hold(&[tail]).unwrap(), None);
        assert_eq!(one.hold(&[Claim::new(5, 20, true), Claim::new(200, 1, false)]).unwrap(), Some(tail));
        assert_eq!(other.obstacle(Claim::new(0, 100, true)).unwrap(), Some(start));
        assert_eq!(other.obstacle(Claim::new(0, 100, false)).unwrap(), None);
        assert_eq!(one.hold(&[Claim::new(20, 5, true)]).unwrap(), None);
        assert_eq!(other.obstacle(Claim::new(0, 20, true)).unwrap(), None);
    }
}
