//! The lines of an FTP server's listings.

use longhaul_lar::{Object, ObjectKind};
use suppaftp::list::ListParser;

/// A line of MLSD (RFC 3659). suppaftp would cut a name at a semicolon.
pub(super) fn facts(line: &str) -> Option<(String, Object)> {
    let (facts, name) = line.split_once(' ')?;
    let facts = facts.to_ascii_lowercase();
    let fact = |name: &str| facts.split(';').find_map(|fact| fact.strip_prefix(name)?.strip_prefix('='));
    let time = |digits: &str| {
        jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", digits.get(..14)?)
            .ok()?
            .to_zoned(jiff::tz::TimeZone::UTC)
            .ok()
    };
    let object = match fact("type")? {
        "cdir" | "pdir" => return Some((".".into(), Object::folder())),
        "dir" => Object::folder(),
        "file" => Object {
            size: fact("size")?.parse().ok()?,
            modified: fact("modify").and_then(time).map_or(0, |time| time.timestamp().as_second()),
            ..Object::default()
        },
        _ => Object { kind: ObjectKind::Other, ..Object::default() },
    };
    Some((name.into(), object))
}

/// A line of LIST, as Unix or Windows writes it.
pub(super) fn columns(line: &str) -> Option<(String, Object)> {
    // A device, a FIFO or a socket has its kind first. A file with an access list has a mark after its mode.
    let (is_special, mode) = (line.starts_with(['b', 'c', 'p', 's']), line.get(1..10)?);
    let plain = match line.get(10..)?.strip_prefix(['+', '.', '@']) {
        _ if is_special => {
            return Some((
                line.rsplit(' ').next()?.into(),
                Object { kind: ObjectKind::Other, ..Object::default() },
            ));
        }
        Some(rest) => format!("{}{mode}{rest}", line.get(..1)?),
        None => line.into(),
    };
    let file = ListParser::parse_posix(&plain).or_else(|_| ListParser::parse_dos(line)).ok()?;
    let modified =
        file.modified().duration_since(std::time::UNIX_EPOCH).map_or(0, |time| time.as_secs() as i64);
    let kind = if file.is_file() { ObjectKind::File } else { ObjectKind::Other };
    let object = if file.is_directory() {
        Object::folder()
    } else {
        Object { kind, size: file.size() as u64, modified, tag: None }
    };
    Some((file.name().into(), object))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listings_of_each_style_keep_their_names_and_nonsense_is_no_entry() {
        let brief = |entry: Option<(String, Object)>| {
            entry
                .map(|(name, it)| format!("{name}|{:?}|{}|{}", it.kind, it.size, it.modified))
                .unwrap_or_default()
        };
        assert_eq!(
            brief(facts("Type=file;Size=3;Modify=20010909014640.5;  a;b=c")),
            " a;b=c|File|3|1000000000"
        );
        assert_eq!(brief(facts("type=cdir; /top")), ".|Folder|0|0");
        assert_eq!(brief(facts("type=OS.unix=slink:/x; link")), "link|Other|0|0");
        assert_eq!(brief(columns("-rw-r--r--+  1 ftp ftp   7 Jan 01  2001 .a b")), ".a b|File|7|978307200");
        assert_eq!(brief(columns("01-01-01  12:00AM       <DIR>          d")), "d|Folder|0|0");
        assert_eq!(brief(columns("prw-r--r--   1 ftp ftp   0 Jan 01  2001 pipe")), "pipe|Other|0|0");
        assert!(
            ["", "type=file; a", "-rw-r--r-- 1 ftp"]
                .iter()
                .all(|line| facts(line).or(columns(line)).is_none())
        );
    }
}
