//! A file as text, however an editor saved it, and that text as TOML.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use toml::Spanned;
use toml::de::DeTable;

use super::table::Problem;

const MAX_FILE_BYTES: u64 = 8 << 20;
/// How much of a line that is not TOML is quoted.
const MAX_QUOTED_CHARS: usize = 100;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TextError {
    #[error("there is no such file")]
    Missing,
    #[error("cannot read it: {0}")]
    Unreadable(io::Error),
    #[error("it is larger than {} MiB, so it is not a configuration", MAX_FILE_BYTES >> 20)]
    TooLarge,
    #[error("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding { line: Option<usize> },
}

impl TextError {
    pub(super) fn line(&self) -> Option<usize> {
        match self {
            Self::Encoding { line } => *line,
            _ => None,
        }
    }
}

pub(crate) fn read(path: &Path) -> Result<String, TextError> {
    decode(&read_bytes(path)?)
}

pub(crate) fn read_from(source: impl Read) -> Result<String, TextError> {
    decode(&take(source)?)
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, TextError> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(TextError::Missing),
        file => take(file.map_err(TextError::Unreadable)?),
    }
}

fn take(source: impl Read) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    let length = source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(TextError::Unreadable)?;
    if length as u64 > MAX_FILE_BYTES { Err(TextError::TooLarge) } else { Ok(bytes) }
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match as_utf16(bytes) {
        Some(text) => text?,
        None => String::from_utf8(bytes.to_vec()).map_err(|error| TextError::Encoding {
            line: Some(line_at(bytes, error.utf8_error().valid_up_to())),
        })?,
    };
    if let Some(offset) = text.find('\0') {
        return Err(TextError::Encoding { line: Some(line_at(text.as_bytes(), offset)) });
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// `text` in the encoding of `model`, and with its mark and its line ends.
pub(super) fn encode_like(model: &[u8], text: &str) -> Vec<u8> {
    let old = as_utf16(model).and_then(Result::ok).unwrap_or_else(|| String::from_utf8_lossy(model).into());
    let mark = if old.starts_with('\u{feff}') { "\u{feff}" } else { "" };
    let text = mark.to_owned() + &text.replace('\n', if old.contains("\r\n") { "\r\n" } else { "\n" });
    match model {
        _ if as_utf16(model).is_none() => text.into(),
        [0xfe | 0, ..] => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    }
}

/// `None` if the bytes are not meant as UTF-16. Text that starts with an ASCII character, as TOML does,
/// shows that even without a byte-order mark.
pub(crate) fn as_utf16(bytes: &[u8]) -> Option<Result<String, TextError>> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(utf16(bytes, u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(utf16(bytes, u16::from_be_bytes)),
        _ => None,
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, []) = bytes.as_chunks() else { return Err(TextError::Encoding { line: None }) };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| TextError::Encoding { line: None })
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

pub(super) fn document(text: &str) -> Result<DeTable<'_>, Problem> {
    DeTable::parse(text).map(Spanned::into_inner).map_err(|error| syntax_problem(text, &error))
}

/// Quotes the line that is not TOML, and points out characters that only look right.
fn syntax_problem(text: &str, error: &toml::de::Error) -> Problem {
    let offset = error.span().map(|span| span.start);
    let line = offset.and_then(|offset| text.lines().nth(line_at(text.as_bytes(), offset) - 1)).unwrap_or("");
    let mut message = error.message().to_owned();
    if !line.trim().is_empty() {
        let quoted: String = line.trim().chars().take(MAX_QUOTED_CHARS).filter(|c| !c.is_control()).collect();
        message += &format!(", in `{quoted}`");
    }
    if line.contains(['“', '”', '‘', '’', '„']) {
        message += "; replace the curly quotes with straight ones";
    } else if line.split_once('=').is_some_and(|(_, value)| is_bare_quantity(value)) {
        message += "; put the value in quotes";
    } else if let Some(odd) =
        line.chars().find(|c| matches!(c, '\u{a0}' | '\u{2000}'..='\u{200f}' | '\u{feff}'))
    {
        message +=
            &format!("; the line holds the invisible character U+{:04X}, so type it again", u32::from(odd));
    }
    Problem { offset, message }
}

/// Such as `8:00` or `20 Mbit/s`.
fn is_bare_quantity(value: &str) -> bool {
    let value = value.split('#').next().unwrap_or(value).trim();
    value.starts_with(|c: char| c.is_ascii_digit()) && value.parse::<toml::Value>().is_err()
}
