//! `demo` works anywhere, on anything, and leaves nothing behind.

use std::fs;

use crate::harness::World;

#[track_caller]
fn assert_no_trace(world: &World) {
    assert_eq!(fs::read_dir(world.path("tmp")).unwrap().count(), 0);
    assert!(!world.path("user").exists());
}

#[test]
fn the_demo_distributes_generated_files_through_the_regional_office_and_reports_each_link() {
    let world = World::new();
    let demo = world.run(&["demo"]).exits(0).prints("Every copy equals the original");
    let demo = demo.prints("What crossed each link").prints("the regional office the rest");
    // The first line for a link is that of the first copy.
    let carried_mib = |link: &str| {
        let line = demo.stdout.lines().find_map(|line| line.trim().strip_prefix(link));
        match Vec::from_iter(line.unwrap_or_else(|| panic!("no {link}: {demo}")).split_whitespace())[..] {
            [number, "MiB", ..] => number.parse().unwrap(),
            _ => 0.0,
        }
    };
    assert!(carried_mib("hq -> regional") > 24.0, "{demo}");
    for branch in ["haifa", "lisbon"] {
        assert!(carried_mib(&format!("regional -> {branch}")) > 20.0, "{demo}");
        assert!(carried_mib(&format!("hq -> {branch}")) < 4.0, "{demo}");
    }
    assert_no_trace(&world);
}

#[test]
fn the_demo_distributes_a_given_folder_without_touching_it() {
    let world = World::unprivileged();
    let source = world.folder("my files");
    source.write_sample();
    source.chmod("docs", 0o555);
    let untouched = source.snapshot();
    world.run(&["demo", "my files"]).exits(0).prints("16 files").prints("Every copy equals the original");
    source.snapshot().assert_copy_of(&untouched);
    assert_no_trace(&world);
}

#[test]
fn the_demo_of_a_missing_folder_is_wrong_usage() {
    World::new().run(&["demo", "missing"]).exits(2).complains("missing");
}
