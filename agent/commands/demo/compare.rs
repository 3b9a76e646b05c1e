//! Compares a copy with its original by reading both, and by none of the code that made the copy.

use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use longhaul_engine::PathReport;
use longhaul_lar::{WORK_FOLDER, escape};
use walkdir::{DirEntry, WalkDir};

/// A mirror drops setuid and setgid unless it is told otherwise.
const COMPARED_MODE_BITS: u32 = 0o1777;
const BUFFER_BYTES: usize = 256 << 10;

/// Every path that is missing from the copy, is only in the copy, or differs. Special files, which are
/// never distributed, do not count.
pub(super) fn differences(original: &Path, copy: &Path) -> Vec<PathReport> {
    let mut found = Vec::new();
    walk(original, &mut found, |path| difference(&original.join(path), &copy.join(path)));
    walk(copy, &mut found, |path| {
        Ok(original.join(path).symlink_metadata().err().map(|_| "only in the copy"))
    });
    found
}

fn walk(root: &Path, found: &mut Vec<PathReport>, judge: impl Fn(&Path) -> io::Result<Option<&'static str>>) {
    let relative = |path: &Path| path.strip_prefix(root).unwrap_or(path).to_owned();
    let is_content = |entry: &DirEntry| {
        let kind = entry.file_type();
        (kind.is_file() || kind.is_dir() || kind.is_symlink())
            && !(entry.depth() == 1 && entry.file_name() == WORK_FOLDER)
    };
    for entry in WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().filter_entry(is_content) {
        let (path, verdict) = match entry {
            Ok(entry) => (relative(entry.path()), judge(&relative(entry.path()))),
            Err(error) => (relative(error.path().unwrap_or(root)), Err(error.into())),
        };
        let reason = verdict.map_or_else(|error| Some(error.to_string()), |reason| reason.map(str::to_owned));
        found.extend(reason.map(|reason| PathReport { path: escape(path.as_os_str().as_bytes()), reason }));
    }
}

fn difference(original: &Path, copy: &Path) -> io::Result<Option<&'static str>> {
    let ours = original.symlink_metadata()?;
    let theirs = match copy.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some("missing from the copy")),
        found => found?,
    };
    let mode = |found: &Metadata| found.mode() & COMPARED_MODE_BITS;
    Ok(if ours.file_type() != theirs.file_type() {
        Some("another type")
    } else if ours.is_symlink() && fs::read_link(original)?.as_os_str() != fs::read_link(copy)?.as_os_str() {
        Some("another link target")
    } else if ours.is_file() && !same_content(original, copy)? {
        Some("other content")
    } else if mode(&ours) != mode(&theirs) {
        Some("another mode")
    } else if ours.modified()? != theirs.modified()? {
        Some("another modification time")
    } else {
        None
    })
}

fn same_content(a: &Path, b: &Path) -> io::Result<bool> {
    let open = |path| File::open(path).map(|file| BufReader::with_capacity(BUFFER_BYTES, file));
    let (mut a, mut b) = (open(a)?, open(b)?);
    loop {
        let (left, right) = (a.fill_buf()?, b.fill_buf()?);
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return Ok(left.is_empty() && right.is_empty());
        }
        a.consume(length);
        b.consume(length);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    fn write(path: &Path, content: &[u8], nanoseconds: u64) {
        fs::write(path, content).unwrap();
        File::open(path).unwrap().set_modified(UNIX_EPOCH + Duration::from_nanos(nanoseconds)).unwrap();
    }

    #[test]
    fn every_kind_of_difference_is_found_and_nothing_else() {
        let (original, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (original, copy) = (original.path(), copy.path());
        let long = vec![7; BUFFER_BYTES + 1];
        for name in ["content", "length", "missing", "mode", "same", "time", "type"] {
            write(&original.join(name), &long, 1);
        }
        for name in ["extra", "mode", "same"] {
            write(&copy.join(name), &long, 1);
        }
        write(&copy.join("content"), &[&long[1..], &[8]].concat(), 1);
        write(&copy.join("length"), &long[1..], 1);
        write(&copy.join("time"), &long, 2);
        fs::set_permissions(copy.join("mode"), fs::Permissions::from_mode(0o751)).unwrap();
        fs::create_dir(copy.join("type")).unwrap();
        fs::create_dir(copy.join(WORK_FOLDER)).unwrap();
        symlink("a", original.join("link")).unwrap();
        symlink("a/", copy.join("link")).unwrap();
        let found: Vec<_> =
            differences(original, copy).iter().map(|one| format!("{}: {}", one.path, one.reason)).collect();
        assert_eq!(
            found,
            [
                "content: other content",
                "length: other content",
                "link: another link target",
                "missing: missing from the copy",
                "mode: another mode",
                "time: another modification time",
                "type: another type",
                "extra: only in the copy",
            ]
        );
    }
}
