//! What travels for a change, and what happens when the origin's history is lost or rewound.

use super::*;

fn filled(files: usize) -> Pair {
    let mut pair = Pair::new();
    fs::create_dir(pair.path("source/folder")).unwrap();
    (0..files)
        .for_each(|n| fs::write(pair.path(&format!("source/folder/{n}")), format!("text {n}")).unwrap());
    pair.scan(Scan::Full);
    pair.sync();
    pair.fetched_bytes = 0;
    pair
}

#[test]
fn a_renamed_folder_keeps_its_id_and_its_files_do_not_travel() {
    let mut pair = filled(50);
    let (whole, _) = pair.origin().1.reader().unwrap().catalog_page(None, 100).unwrap().unwrap();
    let id_of = |page: &CatalogPage, name: &str| {
        page.entries.iter().find(|entry| entry.name == name.as_bytes()).unwrap().id
    };
    fs::rename(pair.path("source/folder"), pair.path("source/moved")).unwrap();
    pair.scan(Scan::Known);
    let (page, _) = pair.pass_page(100).unwrap();
    assert_eq!((page.entries.len(), page.removed.len()), (2, 0), "the folder, and the top folder's time");
    assert_eq!(id_of(&page, "moved"), id_of(&whole, "folder"));
    pair.sync();
    pair.assert_equal();
    assert_eq!(pair.fetched_bytes, 0);
}

#[test]
fn a_restarted_origin_reads_nothing_and_sends_nothing() {
    let mut pair = filled(20);
    pair.origin = None;
    pair.scan(Scan::Full);
    let (page, _) = pair.pass_page(100).unwrap();
    assert!(!page.starts_over() && page.settled && page.entries.is_empty());
}

#[test]
fn an_origin_restored_from_a_backup_starts_over_and_destroys_nothing() {
    let mut pair = filled(20);
    pair.copy_state("origin.db", "backup.db");
    fs::write(pair.path("source/folder/1"), "newer").unwrap();
    fs::write(pair.path("source/later"), "only after the backup").unwrap();
    pair.scan(Scan::Full);
    pair.sync();

    pair.copy_state("backup.db", "origin.db");
    let cursor = pair.mirror().unwrap().cursor();
    assert_eq!(
        pair.origin().1.reader().unwrap().catalog_page(cursor, 100).unwrap(),
        None,
        "before its first scan"
    );
    fs::write(pair.path("source/folder/1"), "text 1").unwrap();
    fs::remove_file(pair.path("source/later")).unwrap();
    (0..9).for_each(|n| fs::write(pair.path(&format!("source/new {n}")), "").unwrap());
    pair.scan(Scan::Full);
    pair.fetched_bytes = 0;
    let aside: Vec<_> = pair.sync().notes.notices.listed.into_iter().map(|report| report.path).collect();
    pair.assert_equal();
    assert!(
        aside.len() == 2 && aside.contains(&"later".into()) && aside.contains(&"folder/1".into()),
        "{aside:?}"
    );
    assert_eq!(pair.fetched_bytes, 6);
}

#[test]
fn an_origin_that_lost_its_state_and_its_files_wipes_no_mirror() {
    let mut pair = filled(3);
    pair.origin = None;
    discard_state(&pair.path("origin.db")).unwrap();
    fs::rename(pair.path("source/folder"), pair.path("away")).unwrap();
    pair.scan(Scan::Full);
    assert!(pair.sync().held.unwrap().contains("lacks 3 of the 3 files"));
    assert!(pair.path("mirror/folder/2").is_file());

    fs::rename(pair.path("away"), pair.path("source/folder")).unwrap();
    pair.scan(Scan::Full);
    assert_eq!(pair.sync().held, None);
    pair.assert_equal();
    assert_eq!(pair.fetched_bytes, 0);
}

#[test]
fn the_manifests_of_replaced_versions_are_collected_and_the_rest_kept() {
    let mut pair = Pair::new();
    let write = |pair: &Pair, name: usize, version: usize| {
        let file = fs::File::create(pair.path(&format!("source/{name}"))).unwrap();
        file.set_len((1 << 20) + (name * 100 + version) as u64).unwrap();
    };
    for version in 0..12 {
        (0..200).for_each(|name| write(&pair, name, version));
        pair.scan(Scan::Full);
    }
    let index = crate::state::Index::open_reader(&pair.path("origin.db")).unwrap();
    assert!(index.numbers::<1>("SELECT count(*) FROM pages", []).unwrap()[0] < 1300);
    let mut reader = pair.origin().1.reader().unwrap();
    let contents: Vec<Content> = reader.catalog_page(None, 1000).unwrap().unwrap().0.contents().collect();
    assert_eq!(contents.len(), 200);
    assert!(contents.iter().all(|content| reader.manifest(*content, 0, 1000).unwrap().len() == 1));
}

#[test]
fn files_are_placed_while_the_origin_still_hashes_and_before_the_rest_of_the_catalog() {
    let mut pair = Pair::new();
    (0..5000).for_each(|n| fs::write(pair.path(&format!("source/{n}")), format!("text {n}")).unwrap());
    pair.origin();
    let (mut origin, store) = pair.origin.take().unwrap();
    let mut placed_early = 0;
    let on_commit = |summary: Summary| {
        if placed_early > 0 || !(1..5000).contains(&summary.files) {
            return;
        }
        let mut reader = store.reader().unwrap();
        let (page, more) = reader.catalog_page(None, 100).unwrap().unwrap();
        assert!(more && !page.settled);
        pair.mirror().unwrap().apply(&page, &FIRSTHAND).unwrap();
        pair.check_entries().unwrap();
        let contents = Vec::from_iter(pair.needs.drain(..).map(|need| need.content));
        for &content in &contents {
            let mut bytes = Vec::new();
            assert!(reader.read(content.hash, 0, content.size, &mut bytes).unwrap());
            pair.mirror().unwrap().staging().put(content, &bytes).unwrap();
        }
        pair.mirror().unwrap().place(&contents).unwrap();
        placed_early = paths_under(&pair.path("mirror")).len() - 1;
    };
    origin.scan(Scan::Full, on_commit).unwrap();
    assert!(placed_early > 90, "{placed_early}");
}

#[test]
fn what_was_placed_before_a_power_cut_is_recovered_though_nothing_says_that_it_was_being_fetched() {
    let mut pair = Pair::new();
    fs::write(pair.path("source/brief"), "soon gone").unwrap();
    pair.scan(Scan::Full);
    while pair.pass_page(1000).unwrap().1 {}
    let settings = pair.mirror_settings();
    (pair.mirror, pair.mirror_store) = (None, None);
    fs::write(pair.path("mirror/brief"), "soon gone").unwrap();
    fs::remove_file(pair.path("source/brief")).unwrap();
    pair.scan(Scan::Full);

    let (mut mirror, store) = Mirror::open(&pair.path("mirror.db"), settings, Default::default()).unwrap();
    mirror.first_audit().unwrap();
    while mirror.is_recovering().unwrap() {
        mirror.step(|| false, |_, _| {}).unwrap();
    }
    (pair.mirror, pair.mirror_store) = (Some(mirror), Some(store));
    pair.sync();
    pair.assert_equal();
}

#[test]
fn a_file_that_was_moved_and_linked_just_before_a_crash_is_known_by_both_its_names() {
    for names in [["p/one", "p/other"], ["p/one", "q/other"]] {
        let mut pair = Pair::new();
        ["source/p", "source/q"].iter().for_each(|folder| fs::create_dir(pair.path(folder)).unwrap());
        fs::write(pair.path("source/old"), "text").unwrap();
        pair.scan(Scan::Full);
        pair.sync();
        let relink = |top: PathBuf| {
            names.iter().for_each(|name| fs::hard_link(top.join("old"), top.join(name)).unwrap());
            fs::remove_file(top.join("old")).unwrap();
        };
        relink(pair.path("source"));
        pair.scan(Scan::Full);
        while pair.pass_page(1000).unwrap().1 {}
        (pair.mirror, pair.mirror_store) = (None, None);
        relink(pair.path("mirror"));
        assert_eq!(pair.sync().notes.notices, Reports::default(), "{names:?}");
        pair.assert_equal();
    }
}
