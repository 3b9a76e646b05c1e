//! The latest edits that the origin has accepted from this site, which its mirror may not have placed yet.

use std::collections::VecDeque;

use crate::content::Content;

const MAX_FILES: usize = 4096;

#[derive(Default)]
pub(super) struct Accepted {
    /// Of the contents' hashes, the oldest first. A false match only hides an outdated version.
    keys: VecDeque<i64>,
    pub(super) is_unsaved: bool,
}

impl Accepted {
    pub(super) fn from_bytes(bytes: &[u8]) -> Self {
        Self {
            keys: bytes.as_chunks().0.iter().copied().map(i64::from_be_bytes).collect(),
            is_unsaved: false,
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        self.keys.iter().flat_map(|key| key.to_be_bytes()).collect()
    }

    pub(super) fn has(&self, content: Content) -> bool {
        self.keys.contains(&content.hash.key())
    }

    /// A file that is edited again and again takes one place.
    pub(super) fn add(&mut self, former: Content, content: Content) {
        let replaced = self.keys.iter().position(|key| *key == former.hash.key());
        if let Some(place) = replaced.or((self.keys.len() >= MAX_FILES).then_some(0)) {
            self.keys.remove(place);
        }
        self.keys.push_back(content.hash.key());
        self.is_unsaved = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Hash;

    #[test]
    fn it_keeps_the_latest_edit_of_each_of_the_latest_files() {
        let content = |number: usize| Content { hash: Hash::of(&number.to_le_bytes()), size: 8 };
        let mut accepted = Accepted::default();
        (0..=MAX_FILES).for_each(|number| accepted.add(Content::empty(), content(number)));
        accepted.add(content(7), content(2 * MAX_FILES));
        let accepted = Accepted::from_bytes(&accepted.to_bytes());
        let kept = [0, 1, 7, MAX_FILES, 2 * MAX_FILES].map(|number| accepted.has(content(number)));
        assert_eq!(kept, [false, true, false, true, true]);
    }
}
