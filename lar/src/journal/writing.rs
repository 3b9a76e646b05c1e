//! The edits that change a file's bytes and attributes.

use std::time::Instant;

use super::edit::{Result, attributes, require};
use super::records::{Age, BodyRecord};
use super::{Draft, Edited, Journal, Lens, Refusal, Setting, now};
use crate::browse::{Form, Inode};
use crate::change::{Author, Body, Traits, WRITE, mode_for};
use crate::content::Content;
use crate::entry::MAX_FILE_BYTES;
use crate::error::Error;

/// The start of a file, in a draft that waits for the write which needs it.
pub(super) struct OfferedCopy {
    of: Content,
    draft: Draft,
    pub(super) offered: Instant,
}

impl Journal {
    /// `draft` is synced, and holds the start of what the inode with that number had when it was `of`.
    pub fn offer_copy(&mut self, number: u64, of: Content, draft: Draft) {
        self.copies.insert(number, OfferedCopy { of, draft, offered: Instant::now() });
    }

    /// Notes that all writes to a file are about to be made stable, and gives its draft for that.
    pub fn stabilise(&mut self, number: u64) -> Option<Draft> {
        let record = self.records.bodies.get_mut(&number)?;
        record.is_unstable = false;
        record.draft.clone()
    }

    pub(super) fn set(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        inode: Inode,
        setting: &Setting,
    ) -> Result<Edited> {
        let (owns, is_folder) = (author.owns(inode.uid), inode.form == Form::Folder);
        let mode = setting
            .mode
            .filter(|_| !matches!(inode.form, Form::Symlink(_)))
            .map(|it| mode_for(is_folder, it));
        let gid = setting.gid.filter(|&gid| gid != inode.gid);
        require(setting.uid.is_none_or(|uid| uid == inode.uid), Refusal::NotOwner)?;
        require(owns || (mode, gid, setting.modified.flatten()) == (None, None, None), Refusal::NotOwner)?;
        require(gid.is_none_or(|gid| author.uid == 0 || author.gids.contains(&gid)), Refusal::NotOwner)?;
        let size = setting.size.filter(|&size| Some(size) != inode.content().map(|it| it.size));
        if let Some(size) = setting.size {
            Self::check_writable(author, &inode, size)?;
        }
        let modified = setting.modified.or(size.map(|_| None)).map(|time| time.unwrap_or_else(now));
        require(modified.is_none() || owns || author.may(WRITE, &attributes(&inode)), Refusal::Denied)?;
        if (mode, gid, modified) == (None, None, None) {
            return Ok(Edited::Done(inode.id));
        }
        self.check_room(0)?;
        let draft = match size.map(|size| self.writable(&inode, size, 0)).transpose()? {
            Some(Err(bytes)) => return Ok(Edited::NeedsCopy(inode, bytes)),
            draft => draft.and_then(Result::ok),
        };
        self.change_body(lens, &inode, draft, |record| {
            let Body { traits, writer, keeper, .. } = &mut record.body;
            (traits.mode, traits.gid) = (mode.unwrap_or(traits.mode), gid.unwrap_or(traits.gid));
            traits.modified = modified.unwrap_or(traits.modified);
            *writer = modified.map(|_| author.clone()).or(writer.take());
            *keeper = mode.or(gid).map(|_| author.clone()).or(keeper.take());
            match size.zip(record.draft.as_ref()) {
                // Emptying a file is mostly the start of saving it.
                Some((size, draft)) => {
                    draft.resize(size).and(draft.sync()).map(|()| record.is_unstable |= size == 0)
                }
                None => Ok(()),
            }
        })
    }

    pub(super) fn write(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        inode: Inode,
        offset: u64,
        bytes: &[u8],
    ) -> Result<Edited> {
        let end = offset.saturating_add(bytes.len() as u64);
        Self::check_writable(author, &inode, end)?;
        if bytes.is_empty() {
            return Ok(Edited::Done(inode.id));
        }
        let Form::File { content, data_bytes, .. } = inode.form else { return Err(Refusal::Invalid) };
        // What is about to be overwritten whole need not be fetched.
        let kept = if offset == 0 && end >= content.size && inode.draft.is_none() { 0 } else { content.size };
        // In a file with holes, any write may take more room.
        let is_all_new = kept == 0 || data_bytes < content.size;
        let growth =
            if is_all_new { bytes.len() as u64 } else { end.saturating_sub(content.size.max(offset)) };
        let draft = match self.writable(&inode, kept, growth)? {
            Ok(draft) => draft,
            Err(bytes) => return Ok(Edited::NeedsCopy(inode, bytes)),
        };
        if kept < content.size {
            // Or a crash could leave the file empty.
            draft.write(offset, bytes).and_then(|()| draft.sync())?;
        }
        self.change_body(lens, &inode, Some(draft.clone()), |record| {
            let Body { traits, writer, .. } = &mut record.body;
            (traits.modified, *writer, record.is_unstable) = (now(), Some(author.clone()), true);
            draft.write(offset, bytes)
        })
    }

    pub(super) fn fill(
        &mut self,
        lens: &Lens<'_>,
        author: &Author,
        inode: &Inode,
        draft: &Draft,
        modified: Option<i64>,
    ) -> Result<Edited> {
        Self::check_writable(author, inode, draft.size())?;
        self.check_draft(draft, inode.draft.as_ref())?;
        self.change_body(lens, inode, Some(draft.clone()), |record| {
            (record.body.traits.modified, record.body.writer) =
                (modified.unwrap_or_else(now), Some(author.clone()));
            record.is_unstable = false;
            Ok(())
        })
    }

    /// An owner may have opened the file before it was made read-only, and the server cannot know (RFC 1813, 4.4).
    fn check_writable(author: &Author, inode: &Inode, end: u64) -> Result<()> {
        require(inode.form != Form::Folder, Refusal::IsFolder)?;
        require(inode.content().is_some(), Refusal::Invalid)?;
        require(author.owns(inode.uid) || author.may(WRITE, &attributes(inode)), Refusal::Denied)?;
        require(end <= MAX_FILE_BYTES, Refusal::TooLarge)
    }

    /// A draft that has a file's first `bytes` and may take `growth` more, or else how many must be copied for one.
    fn writable(&mut self, inode: &Inode, bytes: u64, growth: u64) -> Result<Result<Draft, u64>> {
        let Form::File { content, data_bytes, .. } = inode.form else { return Err(Refusal::Invalid) };
        let bytes = bytes.min(content.size);
        self.check_room(growth + if inode.draft.is_none() { bytes.min(data_bytes) } else { 0 })?;
        if let Some(draft) = inode.draft.clone().filter(|draft| !draft.is_frozen()) {
            return Ok(Ok(draft));
        }
        Ok(match self.copies.remove(&inode.number) {
            _ if bytes == 0 => Ok(self.new_draft()?),
            Some(OfferedCopy { of, draft, .. }) if of == content && draft.size() == bytes => Ok(draft),
            _ => Err(bytes),
        })
    }

    fn change_body(
        &mut self,
        lens: &Lens<'_>,
        inode: &Inode,
        draft: Option<Draft>,
        change: impl FnOnce(&mut BodyRecord) -> Result<(), Error>,
    ) -> Result<Edited> {
        self.anchor(lens, inode)?;
        let (seen, age) = (Traits::of(inode), Age::new(self.serial));
        let mut record = self.records.take_body(inode.number).unwrap_or_else(|| {
            let body =
                Body { number: inode.number, base: seen.clone(), traits: seen.clone(), ..Body::default() };
            BodyRecord::new(body, None, self.serial)
        });
        if draft.is_some() && record.draft != draft {
            if record.draft.is_none() {
                record.body.base.set_content(seen.content());
                self.records.change_name(inode.id, |record| record.name.version = inode.version);
            }
            self.records.retired.extend(std::mem::replace(&mut record.draft, draft));
        }
        (record.age, record.changed) = (record.age.and(age), now());
        let changed = change(&mut record);
        self.records.put_body(record);
        Ok(changed.map(|()| Edited::Done(inode.id))?)
    }
}
