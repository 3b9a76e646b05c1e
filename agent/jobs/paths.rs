//! Paths within a share as people give them, singly or in a list file. They need not be UTF-8.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use longhaul_lar::escape;
use serde::{Deserialize, Serialize};

use crate::config::text;

const MAX_LIST_BYTES: u64 = 8 << 20;
const MAX_LIST_PATHS: usize = 100_000;

/// Names joined by single slashes. The top folder's is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Spelling", into = "Spelling")]
pub(crate) struct SharePath(Vec<u8>);

/// Bytes in JSON: as text where they are that.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Spelling {
    Text(String),
    Bytes(Vec<u8>),
}

impl SharePath {
    pub(crate) fn new(given: &[u8]) -> Result<Self, String> {
        let names: Vec<&[u8]> =
            given.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
        if given.contains(&0) {
            return Err("a path cannot hold a NUL byte; put one path on each line".to_owned());
        }
        if names.contains(&&b".."[..]) {
            return Err(format!(
                "`{}` has `..` in it; write the path from the top of the share",
                escape(given)
            ));
        }
        Ok(Self(names.join(&b'/')))
    }

    /// Takes `SHARE[/PATH]` apart.
    pub(crate) fn with_share(target: &OsStr) -> Result<(String, Self), String> {
        let mut parts = target.as_encoded_bytes().splitn(2, |&byte| byte == b'/');
        let share = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        if matches!(share.as_str(), "" | "." | "..") {
            return Err(
                "begin with the share's name, as in `media/video/intro.mp4`, and not with its folder"
                    .to_owned(),
            );
        }
        Ok((share, Self::new(parts.next().unwrap_or_default())?))
    }

    pub(crate) fn is_top(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it is that folder, or beneath it.
    pub(crate) fn is_within(&self, folder: &Self) -> bool {
        folder.is_top()
            || self.0.strip_prefix(&folder.0[..]).is_some_and(|rest| rest.is_empty() || rest[0] == b'/')
    }

    pub(crate) fn as_text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.0)
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl fmt::Display for SharePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(&self.0))
    }
}

impl From<Vec<u8>> for Spelling {
    fn from(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or_else(|error| Self::Bytes(error.into_bytes()), Self::Text)
    }
}

impl From<Spelling> for Vec<u8> {
    fn from(spelling: Spelling) -> Self {
        match spelling {
            Spelling::Text(text) => text.into_bytes(),
            Spelling::Bytes(bytes) => bytes,
        }
    }
}

impl From<SharePath> for Spelling {
    fn from(path: SharePath) -> Self {
        path.0.into()
    }
}

impl TryFrom<Spelling> for SharePath {
    type Error = String;

    fn try_from(spelling: Spelling) -> Result<Self, String> {
        Self::new(&Vec::from(spelling))
    }
}

pub(crate) fn read_list(file: &Path) -> Result<Vec<SharePath>, String> {
    read_lines(file, SharePath::new)
}

pub(crate) fn read_urls(file: &Path) -> Result<Vec<String>, String> {
    read_lines(file, |line| {
        crate::edge::Url::parse(&String::from_utf8_lossy(line.trim_ascii())).map(|url| url.to_string())
    })
}

fn read_lines<T>(file: &Path, parse: fn(&[u8]) -> Result<T, String>) -> Result<Vec<T>, String> {
    let mut bytes = Vec::new();
    match File::open(file).and_then(|file| file.take(MAX_LIST_BYTES + 1).read_to_end(&mut bytes)) {
        Ok(length) if length as u64 > MAX_LIST_BYTES => {
            Err(format!("it is larger than {} MiB; name folders, or use patterns", MAX_LIST_BYTES >> 20))
        }
        Ok(_) => parse_lines(&bytes, parse),
        Err(error) => Err(error.to_string()),
    }
    .map_err(|why| format!("cannot use the list {}: {why}", escape(file.as_os_str().as_encoded_bytes())))
}

fn parse_lines<T>(bytes: &[u8], parse: fn(&[u8]) -> Result<T, String>) -> Result<Vec<T>, String> {
    let wide = text::as_utf16(bytes).transpose().map_err(|error| error.to_string())?;
    let bytes = wide.as_ref().map_or(bytes, String::as_bytes);
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines = bytes.split(|&byte| byte == end).map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    let mut paths = Vec::new();
    for (number, line) in (1..).zip(lines).filter(|(_, line)| !matches!(line.trim_ascii(), [] | [b'#', ..])) {
        if paths.len() == MAX_LIST_PATHS {
            return Err(format!("it has more than {MAX_LIST_PATHS} paths; name folders, or use patterns"));
        }
        paths.push(parse(line).map_err(|why| format!("line {number}: {why}"))?);
    }
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_list(bytes: &[u8]) -> Result<Vec<SharePath>, String> {
        parse_lines(bytes, SharePath::new)
    }

    #[test]
    fn a_list_saved_on_windows_reads_like_a_clean_one() {
        let clean = parse_list("é/a b\nc\n".as_bytes()).unwrap();
        let windows = "\u{feff}./é//a b\r\n  \r\n# c\r\n/c/";
        let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [
            windows.into(),
            windows.replace('\n', "").into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(parse_list(&bytes).unwrap(), clean);
        }
    }

    #[test]
    fn a_name_that_is_not_utf8_survives_json() {
        let paths = parse_list(b"caf\xe9\n./#x\n").unwrap();
        assert_eq!(paths, [SharePath(b"caf\xe9".into()), SharePath(b"#x".into())]);
        assert_eq!(
            serde_json::from_str::<Vec<SharePath>>(&serde_json::to_string(&paths).unwrap()).unwrap(),
            paths
        );
    }

    #[test]
    fn a_bad_list_is_refused_with_its_line() {
        assert!(parse_list(b"ab\n../b").unwrap_err().contains("line 2"));
        assert!(parse_list(b"ab\0cd\0").unwrap_err().contains("NUL"));
        assert!(parse_list(&b"a\n".repeat(MAX_LIST_PATHS + 1)).unwrap_err().contains("more than"));
    }
}
