//! Catalogs that no honest origin would sign.

use super::*;
use crate::entry::{Attributes, Entry, EntryId, File, Kind, Node};
use crate::position::Span;

fn entry(id: u64, parent: u64, name: &str, kind: Kind) -> Entry {
    let node = Node { kind, attributes: Attributes { mode: 0o755, ..Attributes::default() } };
    Entry { id: EntryId(id), parent: EntryId(parent), name: name.into(), node }
}

fn empty_file() -> Kind {
    Kind::File(File::plain(Content::empty(), 0))
}

fn offer(pair: &mut Pair, entries: Vec<Entry>, removed: &[u64], settled: bool) -> Result<()> {
    let from = pair.mirror()?.cursor();
    let to = Cursor { version: from.map_or(1, |from| from.version + 1), ..Cursor::default() };
    let removed = removed.iter().copied().map(EntryId).collect();
    let span = Span { from, to, ancestors: Vec::new() };
    pair.mirror()?
        .apply(&CatalogPage { span, settled, entries, removed, ..CatalogPage::default() }, &FIRSTHAND)?;
    pair.check_entries()?;
    pair.tidy()
}

#[test]
fn a_catalog_that_is_not_a_tree_is_refused_and_writes_nothing_outside() {
    for case in 0..6 {
        for settled_at_once in [true, false] {
            let mut pair = Pair::new();
            let outside = pair.path("outside");
            fs::create_dir(&outside).unwrap();
            let link = || Kind::Symlink(outside.as_os_str().as_encoded_bytes().to_vec());
            let honest = vec![
                entry(2, 1, "link", link()),
                entry(3, 1, "folder", Kind::Folder),
                entry(4, 3, "file", empty_file()),
            ];
            offer(&mut pair, honest, &[], true).unwrap();
            let (entries, removed, fault) = match case {
                0 => (vec![entry(9, 2, "through", empty_file())], &[][..], "beneath a symlink"),
                1 => (
                    vec![entry(8, 1, "link", Kind::Folder), entry(9, 8, "through", empty_file())],
                    &[][..],
                    "twice",
                ),
                2 => (vec![entry(3, 1, "folder", link())], &[][..], "changes its kind"),
                3 => (
                    vec![entry(3, 1, "folder", link()), entry(9, 3, "through", empty_file())],
                    &[][..],
                    "changes its kind",
                ),
                4 => (
                    vec![entry(8, 9, "a", Kind::Folder), entry(9, 8, "b", Kind::Folder)],
                    &[][..],
                    "does not lead up",
                ),
                _ => (vec![], &[3][..], "beneath a symlink, a file or nothing"),
            };
            let refusal = offer(&mut pair, entries, removed, settled_at_once)
                .and_then(|()| offer(&mut pair, vec![], &[], true));
            assert!(
                refusal.as_ref().is_err_and(|error| error.to_string().contains(fault)),
                "{case}: {refusal:?}"
            );
            assert_eq!(paths_under(&outside).len(), 1);
            assert!(pair.path("mirror/folder/file").is_file());
        }
    }
}

#[test]
fn a_folder_replaced_by_a_symlink_in_later_pages_is_not_written_through() {
    let mut pair = Pair::new();
    let outside = pair.path("outside");
    fs::create_dir(&outside).unwrap();
    let link = Kind::Symlink(outside.as_os_str().as_encoded_bytes().to_vec());
    offer(&mut pair, vec![entry(3, 1, "x", Kind::Folder)], &[], true).unwrap();
    offer(&mut pair, vec![], &[3], false).unwrap();
    offer(&mut pair, vec![entry(3, 1, "x", link), entry(4, 3, "through", empty_file())], &[], false).unwrap();
    assert!(pair.path("mirror/x").is_symlink());
    assert_eq!(paths_under(&outside).len(), 1);
}

#[test]
fn a_page_out_of_order_is_refused() {
    let mut pair = Pair::new();
    offer(&mut pair, vec![], &[], true).unwrap();
    offer(&mut pair, vec![], &[], true).unwrap();
    let at = |version| Cursor { version, ..Cursor::default() };
    for (from, to) in [(1, 2), (2, 1), (3, 4)] {
        let span = Span { from: Some(at(from)), to: at(to), ancestors: vec![] };
        let page = CatalogPage { span, settled: true, ..CatalogPage::default() };
        assert!(
            matches!(pair.mirror().unwrap().apply(&page, &FIRSTHAND), Err(Error::BadCatalog(_))),
            "{from} to {to}"
        );
    }
}
