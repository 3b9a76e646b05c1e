//! Include and exclude patterns, at the origin and at a mirror.

use crate::harness::{MIB, Pair, SHARE, noise, until};

fn filtered(mut pair: Pair) -> Pair {
    for name in
        ["a.txt", "b.tmp", "build/out", "docs/build/c.txt", "docs/d.tmp", "docs/keep.tmp", "src/build"]
    {
        pair.source.write(name, name);
    }
    pair.source.write("large.tmp", noise(1, MIB));
    pair.start();
    pair.hq.sync();
    pair.branch.sync();
    assert!(pair.link.down_bytes() < MIB, "an unwanted file was sent");
    pair
}

/// Demands the same result of `keys` at either end.
#[track_caller]
fn assert_selects(keys: &str, expected: &[&str]) {
    assert_eq!(filtered(Pair::new().publishing(keys)).mirror.names(), expected, "at the origin");
    assert_eq!(filtered(Pair::new().subscribing(keys)).mirror.names(), expected, "at the mirror");
}

#[test]
fn exclude_follows_gitignore_in_anchors_and_exceptions() {
    let expected = ["a.txt", "docs/build/c.txt", "docs/keep.tmp", "src/build"];
    assert_selects("exclude = ['*.tmp', '!keep.tmp', '/build']", &expected);
}

#[test]
fn a_pattern_with_a_trailing_slash_matches_only_folders() {
    assert_selects("exclude = ['build/', '*.tmp']", &["a.txt", "src/build"]);
}

#[test]
fn include_takes_only_what_matches_at_any_depth() {
    assert_selects("include = ['*.txt']", &["a.txt", "docs/build/c.txt"]);
}

#[test]
fn exclude_wins_over_include() {
    assert_selects("include = ['/docs/']\nexclude = ['d.*']", &["docs/build/c.txt", "docs/keep.tmp"]);
}

#[test]
fn a_file_renamed_across_a_pattern_comes_and_goes() {
    let keys = "exclude = ['*.tmp', 'build/']";
    for pair in [Pair::new().publishing(keys), Pair::new().subscribing(keys)].map(filtered) {
        pair.source.rename("a.txt", "a.tmp");
        pair.source.rename("b.tmp", "b.txt");
        pair.source.rename("build", "built");
        pair.source.rename("src", "docs/build/src");
        pair.hq.sync();
        pair.branch.sync();
        assert_eq!(pair.mirror.names(), ["b.txt", "built/out"]);
    }
}

#[test]
fn an_excluded_file_at_a_mirror_is_left_alone() {
    let pair = Pair::new().subscribing("exclude = ['*.tmp']");
    pair.mirror.write("b.tmp", "mine");
    filtered(pair).mirror.assert_holds("b.tmp", "mine");
}

#[test]
fn dropping_a_pattern_brings_what_it_left_out() {
    let mut pair = Pair::new().publishing("exclude = ['/docs']").subscribing("exclude = ['*.bin']");
    let Pair { hq, branch, source, mirror, .. } = &mut pair;
    source.write_sample();
    hq.start();
    branch.start();
    branch.sync();
    assert!(!mirror.has("docs") && !mirror.has("video.bin"));

    hq.publish(SHARE, source, &["*"], "");
    hq.reload();
    until("the origin's pattern is gone", || mirror.has("docs/report.txt"));
    branch.subscribe(SHARE, hq, mirror, "");
    branch.reload();
    mirror.await_copy_of(source);
}

#[test]
fn a_new_pattern_at_a_mirror_deletes_nothing() {
    let mut pair = Pair::new().mirroring(|source| source.write_sample());
    let before = pair.mirror.names();
    pair.branch.stop();
    let mut pair = pair.subscribing("include = ['/nothing']");
    pair.branch.start();
    assert!(pair.branch.sync().noticed_paths().contains(&"docs"));
    assert_eq!(pair.mirror.names(), before);
}
