//! Names and paths within a share. They are bytes, joined by `/`; the top folder's path is empty.

use std::fmt::Write;

/// The folder at a mirror's top that holds its working files. No share may contain it.
pub const WORK_FOLDER: &str = ".longhaul";
/// Begins the name of a file that an origin is about to put in place for a branch.
pub const TEMPORARY_PREFIX: &str = ".longhaul-incoming-";

/// Linux's limit, which holds for the names that longhaul makes or lets a client make.
pub(crate) const MAX_NEW_NAME_BYTES: usize = 255;
/// For names that exist already, since some file systems count 255 UTF-16 units instead.
const MAX_NAME_BYTES: usize = 1024;

/// How many folders deep a share may nest.
pub(crate) const MAX_DEPTH: usize = 256;

/// Why `name` cannot be one step of a path, if it cannot.
pub(crate) fn name_fault(name: &[u8]) -> Option<&'static str> {
    match name {
        b"" => Some("is empty"),
        b"." | b".." => Some("leads to another folder"),
        _ if name.contains(&b'/') => Some("is a path, not a name"),
        _ if name.contains(&0) => Some("holds a NUL byte"),
        _ if name.len() > MAX_NAME_BYTES => Some("is too long"),
        _ => None,
    }
}

/// Whether a path is one that an origin never publishes.
pub(crate) fn is_reserved(path: &[u8]) -> bool {
    path.eq_ignore_ascii_case(WORK_FOLDER.as_bytes())
        || split(path).1.starts_with(TEMPORARY_PREFIX.as_bytes())
}

/// Whether a path lies beneath more folders than a share may nest.
pub(crate) fn is_too_deep(path: &[u8]) -> bool {
    path.iter().filter(|&&byte| byte == b'/').count() >= MAX_DEPTH
}

pub(crate) fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    if folder.is_empty() || name.is_empty() { [folder, name].concat() } else { [folder, b"/", name].concat() }
}

/// The folder's path and the last name.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (b"", path),
    }
}

/// A path as text that is safe to print, and from which its bytes can be recovered.
pub fn escape(path: &[u8]) -> String {
    let mut text = String::with_capacity(path.len());
    for run in path.utf8_chunks() {
        text.push_str(&printable(&run.valid().replace('\\', "\\\\")));
        for byte in run.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Text from a peer, without the characters that could steer a terminal or forge a log line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        let steers = c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if steers { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}

pub(crate) fn shown(path: &std::path::Path) -> String {
    escape(path.as_os_str().as_encoded_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_letters_and_tells_all_paths_apart() {
        assert_eq!(escape("שלום/é %#?*".as_bytes()), "שלום/é %#?*");
        assert_eq!(escape(b"a\nb\xff\x1b"), r"a\nb\xff\u{1b}");
        assert_eq!(escape(br"a\nb\xff"), r"a\\nb\\xff");
    }
}
