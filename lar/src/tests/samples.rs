//! A catalog page and a manifest page with all that they can hold, and the golden bytes of each.

use longhaul_fuzz::golden;

use crate::catalog::Charter;
use crate::entry::{Attributes, Entry, EntryId, File, Kept, Kind, Node, Time};
use crate::manifest::Builder;
use crate::position::Span;
use crate::*;

pub(super) fn file(bytes: &[u8]) -> File {
    File::plain(Content { hash: Hash::of(bytes), size: bytes.len() as u64 }, 0)
}

pub(super) fn entry(id: u64, parent: u64, name: &str, kind: Kind) -> Entry {
    let modified = Time { seconds: 1_700_000_000 - id as i64, nanos: 5 };
    let node = Node { kind, attributes: Attributes { mode: 0o750, uid: 1000, gid: 100, modified } };
    Entry { id: EntryId(id), parent: EntryId(parent), name: name.into(), node }
}

pub(super) fn catalog_page() -> CatalogPage {
    let cursor = |version| Cursor { generation: 11, run: 12, version, base: 3, horizon: version };
    let kept = Some(Kept { version: 21, number: 22 });
    let mut notes = Notes { frozen: Some("held".into()), ..Notes::default() };
    notes.outstanding.add("busy", "it keeps changing");
    notes.notices.add("fifo", "it is not a file");
    CatalogPage {
        span: Span { from: Some(cursor(9)), to: cursor(20), ancestors: vec![Moment { run: 10, version: 2 }] },
        settled: true,
        entries: vec![
            entry(1, 0, "", Kind::Folder),
            entry(7, 1, "folder", Kind::Folder),
            entry(3, 7, "empty", Kind::File(file(b""))),
            entry(8, 7, "link", Kind::Symlink("empty".into())),
            entry(
                9,
                1,
                "f\u{ee}le",
                Kind::File(File { hole_bytes: 2, link: 4, unannounced: true, kept, ..file(b"abc") }),
            ),
        ],
        removed: vec![EntryId(5), EntryId(4)],
        notes: Some(notes),
        charter: Some(Charter { version: 15, text: "charter".into() }),
    }
}

/// Two chunks around a hole.
pub(super) fn manifest_page() -> Page {
    let mut top = None;
    let mut builder = Builder::new(|page: &Page| {
        top = Some(page.clone());
        Ok(())
    });
    for (length, hash) in [(200_000, Some(Hash::of(b"a"))), (1 << 20, None), (17, Some(Hash::of(b"b")))] {
        builder.push(length, hash).unwrap();
    }
    builder.finish().unwrap();
    top.unwrap()
}

#[test]
fn the_golden_catalog_page_means_what_it_did() {
    let fresh = catalog_page().encode().unwrap();
    let kept = golden::kept("catalog-page", &fresh);
    assert_eq!(CatalogPage::decode(&kept).unwrap(), catalog_page());
    // Another release of zstd may pack it otherwise.
    let [kept, fresh] = [kept, fresh].map(|page| (page[0], zstd::decode_all(&page[1..]).unwrap()));
    assert_eq!(kept, fresh);
}

#[test]
fn the_golden_manifest_page_has_its_extents_and_its_hash() {
    let fresh = manifest_page();
    let kept = Page::decode(golden::kept("manifest-page", fresh.bytes()).into()).unwrap();
    assert_eq!((kept.bytes(), kept.items()), (fresh.bytes(), fresh.items()));
    assert_eq!(golden::kept("manifest-page-hash", &fresh.hash().0), kept.hash().0);
}

#[test]
fn the_golden_signature_and_delta_lead_to_the_new_bytes() {
    let old = Vec::from_iter((0..20_u8).flat_map(|n| Hash::of(&[n]).0));
    let (new, fresh) = ([b"new", &old[..]].concat(), delta::signature(&old).unwrap());
    assert_eq!(golden::kept("signature", &fresh), fresh);
    let kept = golden::kept("delta", &delta::delta(&fresh, &new).unwrap());
    assert_eq!(delta::patch(&old, &kept, new.len()), Some(new));
}

#[test]
fn the_golden_batch_means_what_it_did() {
    assert!(golden::messages::<Batch>("batches").iter().all(Batch::is_sound));
}
