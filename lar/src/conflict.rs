//! The names under which the losers of conflicts are kept. They are the only record of a conflict, so any site can
//! list them, and whoever removes or renames one has resolved it.

use crate::path::MAX_NEW_NAME_BYTES;

pub(crate) const MARK: &[u8] = b".conflict-";
/// A longer ending is no extension.
const MAX_EXTENSION_BYTES: usize = 32;

/// What a name such as `plan.conflict-haifa-2.txt` says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    /// The name that was fought over.
    pub original: Vec<u8>,
    /// Whose version this is.
    pub site: String,
    pub count: u32,
}

impl Conflict {
    pub(crate) fn name(&self, is_folder: bool) -> Vec<u8> {
        let dot = self.original.iter().rposition(|&byte| byte == b'.');
        let dot = dot.filter(|&at| !is_folder && at > 0 && self.original.len() - at <= MAX_EXTENSION_BYTES);
        let (stem, extension) = self.original.split_at(dot.unwrap_or(self.original.len()));
        let middle = [MARK, format!("{}-{}", self.site, self.count).as_bytes()].concat();
        let mut kept = stem.len().min(MAX_NEW_NAME_BYTES.saturating_sub(middle.len() + extension.len()));
        // Not in the middle of a character.
        while kept > 0 && stem.get(kept).is_some_and(|byte| byte & 0xc0 == 0x80) {
            kept -= 1;
        }
        [&stem[..kept], &middle, extension].concat()
    }

    pub fn parse(name: &[u8]) -> Option<Self> {
        let at = name.windows(MARK.len()).rposition(|window| window == MARK)?;
        let (stem, rest) = (&name[..at], &name[at + MARK.len()..]);
        let ends = rest.iter().rposition(|&byte| byte == b'.').into_iter().chain([rest.len()]);
        ends.into_iter().find_map(|end| {
            let (site, count) = std::str::from_utf8(&rest[..end]).ok()?.rsplit_once('-')?;
            let is_site =
                !site.is_empty() && site.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            let count = count.parse().ok().filter(|_| is_site && !stem.is_empty())?;
            Some(Self { original: [stem, &rest[end..]].concat(), site: site.into(), count })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_extension_and_says_what_it_was() {
        for (original, site, is_folder, name) in [
            ("plan.txt", "haifa", false, "plan.conflict-haifa-2.txt"),
            ("a.tar.gz", "eu-west.1", false, "a.tar.conflict-eu-west.1-2.gz"),
            (".profile", "eu.west", false, ".profile.conflict-eu.west-2"),
            ("v1.2", "hq", true, "v1.2.conflict-hq-2"),
            ("a.conflict-hq-1.txt", "hq", false, "a.conflict-hq-1.conflict-hq-2.txt"),
        ] {
            let conflict = Conflict { original: original.into(), site: site.into(), count: 2 };
            assert_eq!(conflict.name(is_folder), name.as_bytes());
            assert_eq!(Conflict::parse(name.as_bytes()), Some(conflict));
        }
        assert_eq!(Conflict::parse(b"notes.conflict-resolution.txt"), None);
    }

    #[test]
    fn a_long_name_is_cut_between_characters() {
        let original = format!("{}.txt", "é".repeat(125)).into();
        let name = String::from_utf8(Conflict { original, site: "hq".into(), count: 1 }.name(false)).unwrap();
        assert!(name.len() <= MAX_NEW_NAME_BYTES && name.ends_with("é.conflict-hq-1.txt"), "{name}");
    }
}
