//! The bytes that released versions put on the wire, kept in `tests/data/wire/`.
//!
//! A file has the bytes in hexadecimal and, after an empty line, may have what they mean. With `LONGHAUL_ADD_GOLDEN=1`
//! a missing file or meaning is written. None is ever replaced.

use std::fs;
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;

const LINE_BYTES: usize = 48;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../data/wire").join(name)
}

fn may_add() -> bool {
    std::env::var_os("LONGHAUL_ADD_GOLDEN").is_some()
}

fn read(path: &Path) -> (Vec<u8>, String) {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let (digits, meaning) = text.split_once("\n\n").unwrap_or((&text, ""));
    let bytes = HEXLOWER.decode(String::from_iter(digits.split_whitespace()).as_bytes());
    (bytes.expect("it is hexadecimal"), meaning.trim().into())
}

fn write(path: &Path, bytes: &[u8], meaning: &str) {
    let digits = String::from_iter(bytes.chunks(LINE_BYTES).map(|line| HEXLOWER.encode(line) + "\n"));
    fs::write(path, format!("{digits}\n{meaning}").trim().to_owned() + "\n").expect("the folder is writable");
}

fn files(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(path(folder)).expect("there is such a folder");
    let mut paths = Vec::from_iter(entries.map(|entry| entry.expect("the folder is readable").path()));
    paths.sort();
    paths
}

/// The bytes that are kept under a name. `fresh` is what this version makes of the same meaning.
pub fn kept(name: &str, fresh: &[u8]) -> Vec<u8> {
    let path = path(&format!("{name}.hex"));
    if may_add() && !path.exists() {
        write(&path, fresh, "");
    }
    read(&path).0
}

pub fn samples(folder: &str) -> Vec<Vec<u8>> {
    files(folder).iter().map(|path| read(path).0).collect()
}

/// Each sample must be a `T` that reads as its meaning, and that is encoded as the same bytes again.
pub fn messages<T: prost::Message + Default + std::fmt::Debug>(folder: &str) -> Vec<T> {
    let check = |path: &PathBuf| {
        let (bytes, meaning) = read(path);
        let message = T::decode(&bytes[..]).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        assert_eq!(HEXLOWER.encode(&message.encode_to_vec()), HEXLOWER.encode(&bytes), "{}", path.display());
        if may_add() && meaning.is_empty() {
            write(path, &bytes, &format!("{message:?}"));
        } else {
            assert_eq!(format!("{message:?}"), meaning, "{}", path.display());
        }
        message
    };
    files(folder).iter().map(check).collect()
}

/// A sample that is text, and is kept as it is.
pub fn text(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}
