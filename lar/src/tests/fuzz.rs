//! Mutations of what a peer sends. What is accepted is then used.

use std::os::unix::fs::PermissionsExt;

use longhaul_fuzz::{Fuzzer, Shape, golden};
use prost::Message;

use super::samples::{catalog_page, entry, file, manifest_page};
use super::*;
use crate::entry::Kind;
use crate::position::Span;

fn plain(page: &CatalogPage) -> Vec<u8> {
    zstd::decode_all(&page.encode().unwrap()[1..]).unwrap()
}

fn decoded(plain: &[u8]) -> Option<CatalogPage> {
    CatalogPage::decode(&[&[1], &zstd::bulk::compress(plain, 1).unwrap()[..]].concat()).ok()
}

fn comes_back(page: CatalogPage) -> bool {
    assert_eq!(CatalogPage::decode(&page.encode().unwrap()).unwrap(), page);
    true
}

#[test]
fn a_catalog_page_that_is_accepted_comes_back_the_same() {
    Fuzzer::new(Shape::Protobuf, [plain(&catalog_page())])
        .run(3000, |it| decoded(it).is_some_and(comes_back));
}

#[test]
fn so_does_one_with_a_damaged_frame() {
    let sample = catalog_page().encode().unwrap();
    Fuzzer::new(Shape::Binary, [sample]).run(2000, |it| CatalogPage::decode(it).is_ok_and(comes_back));
}

#[test]
fn a_mirror_takes_or_refuses_any_page_and_can_begin_again_afterwards() {
    let next = catalog_page();
    let first = CatalogPage {
        span: Span { from: None, to: next.span.from.unwrap(), ancestors: Vec::new() },
        settled: true,
        entries: vec![
            entry(2, 1, "out", Kind::Symlink("../source".into())),
            entry(3, 4, "empty", Kind::File(file(b""))),
            entry(4, 1, "gone", Kind::Folder),
            entry(5, 4, "too", Kind::File(file(b""))),
        ],
        ..CatalogPage::default()
    };
    let afresh = CatalogPage { span: Span { from: None, ..next.span.clone() }, ..next.clone() };
    let apply = |pair: &mut Pair, page: &CatalogPage| {
        pair.mirror()?.apply(page, &Arrival { signed: Some(b"signed".into()), ..FIRSTHAND })?;
        pair.check_entries()?;
        pair.fetch(usize::MAX)?;
        pair.tidy()?;
        pair.mirror()?.summary()
    };
    Fuzzer::new(Shape::Protobuf, [plain(&next), plain(&afresh)]).run(120, |bytes| {
        let Some(page) = decoded(bytes) else { return false };
        let mut pair = Pair::new();
        apply(&mut pair, &first).unwrap();
        let result = apply(&mut pair, &page);
        assert!(matches!(result, Ok(_) | Err(Error::BadCatalog(_))), "{result:?}");
        assert_eq!(paths_under(&pair.path("source")).len(), 1, "it has written through the symlink");
        apply(&mut pair, &first).unwrap();
        assert!(pair.path("mirror/gone/too").is_file());
        result.is_ok()
    });
}

#[test]
fn a_walk_of_any_manifest_page_covers_its_length_without_a_gap() {
    let leaf = manifest_page();
    let mut above = vec![1, 1];
    for _ in 0..2 {
        prost::encoding::encode_varint(leaf.length() << 1, &mut above);
        above.extend(leaf.hash().0);
    }
    Fuzzer::new(Shape::Binary, [leaf.bytes().to_vec(), above]).run(10_000, |bytes| {
        let Ok(page) = Page::decode(bytes.to_vec().into()) else { return false };
        let content = Content { hash: page.hash(), size: page.length() };
        let (mut walk, mut end) = (Walk::new(content, 0), 0);
        loop {
            match walk.next(|hash| Ok([&page, &leaf].into_iter().find(|it| it.hash() == hash).cloned())) {
                Ok(Step::Extent(Extent { offset, length, hash })) => {
                    assert!(offset == end && length > 0 && (hash.is_none() || length <= MAX_CHUNK_BYTES));
                    end += length;
                }
                Ok(Step::End) => break assert_eq!(end, content.size),
                Ok(Step::Missing) | Err(_) => break,
            }
        }
        true
    });
}

fn versions() -> [Vec<u8>; 2] {
    let old = Vec::from_iter((0..40_u8).flat_map(|n| Hash::of(&[n]).0));
    let new = [&old[..500], b"new", &old[500..]].concat();
    [old, new]
}

#[test]
fn any_signature_gives_a_shorter_delta_or_none() {
    let [old, new] = versions();
    Fuzzer::new(Shape::Xdr, delta::signature(&old)).run(2000, |signature| {
        delta::delta(signature, &new).inspect(|delta| assert!(delta.len() < new.len())).is_some()
    });
}

#[test]
fn any_delta_gives_the_length_asked_for_or_nothing() {
    let [old, new] = versions();
    Fuzzer::new(Shape::Binary, delta::delta(&delta::signature(&old).unwrap(), &new)).run(10_000, |delta| {
        delta::patch(&old, delta, new.len()).inspect(|bytes| assert_eq!(bytes.len(), new.len())).is_some()
    });
}

#[test]
fn a_copy_of_a_table_stays_within_its_bounds() {
    let (mut table, mut copy) = (Table::new(1), TableCopy::default());
    let contents = [b"a", b"b"].map(|name| Content { hash: Hash::of(name), size: 1 << 30 });
    for (content, start) in contents.into_iter().cycle().zip([0, 50, 900, 7000]) {
        table.change(content, |it| (it.coming, ()) = (true, it.add(start..start + 20)));
    }
    table.set_complete(Some(catalog_page().cursor()));
    Fuzzer::new(Shape::Protobuf, table.delta(Mark::default()).map(|it| it.encode_to_vec())).run(
        3000,
        |bytes| {
            let Ok(delta) = Delta::decode(bytes) else { return false };
            copy.apply(&delta);
            for holding in contents.into_iter().filter_map(|content| copy.holding(content)) {
                assert!(holding.ranges.len() <= 512 && holding.bytes() >= holding.ranges.len() as u64);
            }
            assert_eq!(copy.mark(), delta.mark());
            table.delta(delta.mark()).inspect(|own| assert_eq!(own.mark(), table.mark()));
            true
        },
    );
}

#[test]
fn an_origin_answers_any_sound_batch_and_still_has_a_catalog_that_mirrors_take() {
    Fuzzer::new(Shape::Protobuf, golden::samples("batches")).run(100, |bytes| {
        let Some(mut batch) = Batch::decode(bytes).ok().filter(Batch::is_sound) else { return false };
        let mut pair = Pair::new();
        fs::set_permissions(pair.path("source"), fs::Permissions::from_mode(0o777)).unwrap();
        fs::write(pair.path("source/small"), "a small file").unwrap();
        pair.scan(Scan::Full);
        let (inbox, content) = (Inbox::new(&pair.path("inbox")), file(b"new").content);
        let (origin, store) = pair.origin();
        let slice = Slice { content, range: 0..3, bytes: b"new", basis: None };
        inbox.put(&mut store.reader().unwrap(), "key", &[slice]).unwrap();
        // The sample's generation stands for the origin's.
        batch.generation ^= 11 ^ store.reader().unwrap().head(None).unwrap().unwrap().generation;
        let (site_name, own_name, policy) = ("north", "hq", Policy::Newest);
        let terms =
            MergeTerms { inbox: &inbox, site_key: "key", site_name, own_name, policy, is_trusted: false };
        let settlement = origin.merge(&terms, &batch, |_| {}).unwrap();
        assert!(settlement.is_void() || settlement.fates.len() == batch.names.len());
        pair.scan(Scan::Full);
        assert_eq!(pair.sync().notes.outstanding.count, 0);
        pair.assert_equal();
        !settlement.is_void()
    });
}
