//! What an agent that is not root may not read or write.

use crate::harness::{Folder, Pair, State, World, noise};
use crate::mass_deletion::assert_survives;

fn unprivileged_pair() -> Pair {
    Pair::within(World::unprivileged())
}

#[test]
fn a_read_only_folder_is_still_updated_and_ends_with_its_mode() {
    const FOLDERS: [&str; 3] = ["", "locked", "locked/inner"];
    let mut pair = unprivileged_pair().mirroring(|source| {
        for name in ["edited", "removed", "renamed", "inner/file", "doomed/file", "moved/file"] {
            source.write(format!("locked/{name}"), name);
            source.chmod(format!("locked/{name}"), 0o444);
        }
        FOLDERS.iter().chain(&["locked/doomed", "locked/moved"]).for_each(|name| source.chmod(name, 0o555));
    });
    let source = &pair.source;
    pair.hq.paused(|| {
        FOLDERS.iter().chain(&["locked/doomed", "locked/moved"]).for_each(|name| source.chmod(name, 0o755));
        source.chmod("locked/edited", 0o644);
        source.append("locked/edited", ", again");
        source.chmod("locked/edited", 0o444);
        source.remove("locked/removed");
        source.remove("locked/doomed");
        source.rename("locked/renamed", "locked/inner/renamed");
        source.rename("locked/moved", "locked/inner/moved");
        source.write("locked/inner/new", "new");
        source.write("new", "at the top");
        FOLDERS.iter().chain(&["locked/inner/moved"]).for_each(|name| source.chmod(name, 0o555));
    });
    pair.converge();
    assert_eq!(pair.mirror.mode("locked"), 0o555);
    pair.mirror.assert_tidy();
}

#[test]
fn an_unreadable_file_is_listed_at_both_ends_with_exit_status_3() {
    let mut pair = unprivileged_pair();
    pair.source.write_sample();
    pair.source.write("docs/secret", "secret");
    pair.source.chmod("docs/secret", 0);
    pair.start();
    for agent in [&pair.hq, &pair.branch] {
        let share = agent.sync_except(&["docs/secret"]);
        assert_eq!(share.state, State::Incomplete);
        assert!(share.outstanding[0].reason.contains("ermission denied"), "{share:#?}");
        agent.run(&["status"]).exits(0).prints("docs/secret");
    }
    pair.mirror.snapshot().assert_copy_of(&pair.source.snapshot_except(&["docs/secret"]));

    pair.source.chmod("docs/secret", 0o644);
    pair.converge();
}

#[test]
fn a_file_that_turns_unreadable_keeps_its_last_version_at_the_mirror() {
    let mut pair = unprivileged_pair().mirroring(|source| source.write("file", noise(1, 1000)));
    pair.hq.paused(|| {
        pair.source.write("file", noise(2, 1000));
        pair.source.chmod("file", 0);
    });
    pair.hq.sync_except(&["file"]);
    pair.branch.sync_except(&["file"]);
    pair.mirror.assert_holds("file", noise(1, 1000));
}

#[test]
fn a_subfolder_that_turns_unreadable_deletes_nothing_and_holds_nothing_else_up() {
    // The second can be listed, but nothing in it can be looked at.
    for mode in [0, 0o444] {
        let mut pair = unprivileged_pair().mirroring(Folder::write_sample);
        pair.source.chmod("photos", mode);
        pair.source.write("docs/new", "new");
        for agent in [&pair.hq, &pair.branch] {
            agent.try_sync().exits(3);
            let share = agent.share();
            assert!(share.outstanding.iter().all(|report| report.path.starts_with("photos")), "{share:#?}");
            assert!(share.outstanding[0].reason.contains("ermission denied"), "{share:#?}");
        }
        pair.mirror.assert_holds("docs/new", "new");
        assert_eq!(pair.mirror.names().iter().filter(|name| name.starts_with("photos/")).count(), 12);
        pair.converge_without_fetching(|source| source.chmod("photos", 0o755));
    }
}

#[test]
fn a_published_folder_that_turns_unreadable_deletes_nothing() {
    let loss = |pair: &mut Pair| {
        pair.source.chmod("", 0);
        pair.hq.try_sync().fails_at_once().complains("ermission denied");
    };
    let mut pair = unprivileged_pair().mirroring(Folder::write_sample);
    assert_survives(&mut pair, loss, |source| source.chmod("", 0o755));
}

#[test]
fn a_mirror_that_cannot_be_created_says_why_and_recovers() {
    let mut pair = unprivileged_pair();
    let closed = pair.world.folder("closed");
    closed.chmod("", 0o555);
    pair.mirror = pair.world.place("closed/mirror");
    let mut pair = pair.subscribing("");
    pair.source.write_sample();
    pair.start();
    pair.branch.try_sync().fails_at_once().complains("closed/mirror").complains("ermission denied");
    closed.chmod("", 0o777);
    pair.converge();
}
