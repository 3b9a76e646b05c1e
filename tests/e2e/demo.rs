//! `demo` works anywhere, on anything, and leaves nothing behind.

use std::fs;

use crate::harness::World;

#[track_caller]
fn assert_no_trace(world: &World) {
    assert_eq!(fs::read_dir(world.path("tmp")).unwrap().count(), 0);
    assert!(!world.path("user").exists());
}

#[test]
fn the_demo_distributes_generated_files_and_reports_each_link() {
    let world = World::new();
    world.run(&["demo"]).exits(0).prints("Every copy equals the original").prints("What crossed each link");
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
