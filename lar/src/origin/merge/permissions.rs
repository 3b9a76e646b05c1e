//! Whether the author of a change may make it, by the owners and modes that the origin has now.

use super::{Merge, Snag, Step};
use crate::change::{Author, Body, ENTER, NOBODY, SETUID_AND_SETGID, WRITE};
use crate::state::{Held, Key};

fn denied(why: &str) -> Snag {
    Snag::Denied(format!("at the origin, its author may not {why}"))
}

impl Merge<'_> {
    /// A user's or group's id as it counts here: root is nobody, unless the site is trusted.
    pub(super) fn squashed(&self, id: u32) -> u32 {
        if id == 0 && !self.terms.is_trusted { NOBODY } else { id }
    }

    fn author(&self, author: &Author) -> Author {
        Author {
            uid: self.squashed(author.uid),
            gids: author.gids.iter().map(|gid| self.squashed(*gid)).collect(),
        }
    }

    /// An owner could have changed the mode and changed it back, which a batch would not show.
    pub(super) fn check_folder(&self, author: &Author, folder: Key) -> Step {
        let (author, attributes) = (self.author(author), self.held(folder)?.node.attributes);
        let is_allowed = self.made.contains(&folder)
            || author.owns(attributes.uid)
            || author.may(WRITE | ENTER, &attributes);
        if is_allowed { Ok(()) } else { Err(denied("write to its folder")) }
    }

    pub(super) fn check_unlink(&self, author: &Author, held: &Held) -> Step {
        self.check_folder(author, held.parent)?;
        let folder = self.held(held.parent)?.node.attributes;
        let is_allowed = self.author(author).may_unlink(&folder, held.node.attributes.uid);
        if is_allowed { Ok(()) } else { Err(denied("take it out of its folder")) }
    }

    /// As with Linux's protected_hardlinks.
    pub(super) fn check_link(&self, author: &Author, twin: &Held) -> Step {
        let (author, attributes) = (self.author(author), &twin.node.attributes);
        let is_allowed = author.owns(attributes.uid)
            || (author.may(WRITE, attributes) && attributes.mode & SETUID_AND_SETGID == 0);
        if is_allowed { Ok(()) } else { Err(denied("link to it")) }
    }

    pub(super) fn check_body(&self, body: &Body, held: &Held) -> Step {
        let (attributes, nobody) = (&held.node.attributes, Author { uid: NOBODY, gids: Vec::new() });
        let [writer, keeper] =
            [&body.writer, &body.keeper].map(|it| self.author(it.as_ref().unwrap_or(&nobody)));
        let is_written =
            body.draft != 0 || (body.writer.is_some() && body.traits.modified != body.base.modified);
        let is_kept = (body.traits.mode, body.traits.gid) != (body.base.mode, body.base.gid);
        let has_group =
            body.traits.gid == body.base.gid || keeper.uid == 0 || keeper.gids.contains(&body.traits.gid);
        if is_kept && !(keeper.owns(attributes.uid) && has_group) {
            return Err(denied("change its mode or its group"));
        }
        let may_write = is_kept || writer.owns(attributes.uid) || writer.may(WRITE, attributes);
        if is_written && !may_write { Err(denied("write to it")) } else { Ok(()) }
    }
}
