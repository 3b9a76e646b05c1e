//! Who gets nothing, and is told why. Wrong tickets are in `tickets`.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::process::Command;

use crate::harness::{Folder, KIB, Pair, Process, SHARE, Shape, State, World, until};

/// Demands that `sync` and `status` at the branch both give a reason with these words.
#[track_caller]
fn assert_told(pair: &Pair, words: &str) {
    pair.branch.try_sync().fails_at_once().complains(words);
    pair.branch
        .await_share("status says why", |share| share.state == State::Waiting && share.reason_has(words));
    pair.branch.run(&["status"]).exits(0).prints(words);
}

#[track_caller]
fn assert_refused(pair: &mut Pair, words: &str) {
    pair.source.write_sample();
    pair.start();
    pair.hq.sync();
    assert_told(pair, words);
    assert_eq!(pair.mirror.names(), [""; 0]);
    assert_eq!((pair.branch.share().files, pair.hq.share().counters.served_bytes), (0, 0));
    assert!(pair.link.down_bytes() < 200 * KIB);
}

#[test]
fn an_unlisted_key_gets_nothing_until_it_is_listed() {
    let mut pair = Pair::new();
    let _listed = pair.add_branch("listed");
    pair.hq.unset("peers.branch");
    assert_refused(&mut pair, "refused");
    until("status blames the peer", || {
        pair.branch.peer("hq").error.is_some_and(|why| why.contains("refused"))
    });
    until("the origin logs the key", || pair.hq.process().stderr().contains(&pair.branch.id));

    pair.hq.know(&pair.branch);
    pair.hq.reload();
    until("the origin lists the branch", || pair.hq.status().peers.len() == 2);
    pair.converge();
}

#[test]
fn a_peer_outside_to_gets_nothing_while_one_inside_gets_all() {
    let mut pair = Pair::new();
    let (mut reader, readers_mirror) = pair.add_branch("reader");
    pair.hq.publish(SHARE, &pair.source, &["reader"], "");
    assert_refused(&mut pair, "`to`");
    reader.start();
    readers_mirror.await_copy_of(&pair.source);
    assert_eq!(pair.mirror.names(), [""; 0]);
}

#[test]
fn a_peer_taken_out_of_to_gets_nothing_more_and_keeps_what_it_has() {
    let mut pair = Pair::new();
    let _reader = pair.add_branch("reader");
    let mut pair = pair.mirroring(Folder::write_sample);
    let before = pair.mirror.snapshot();
    pair.hq.publish(SHARE, &pair.source, &["reader"], "");
    pair.hq.reload();
    until("the reload takes effect", || pair.branch.try_sync().code == Some(1));
    pair.source.write("secret", "for readers only");
    pair.hq.sync();
    assert_told(&pair, "`to`");
    pair.mirror.snapshot().assert_copy_of(&before);
}

#[test]
fn a_peer_that_is_no_longer_listed_loses_its_open_connection() {
    let mut pair = Pair::new().mirroring(Folder::write_sample);
    pair.hq.unset("peers.branch");
    pair.hq.reload();
    until("the branch is cut off", || !pair.branch.peer("hq").connected);
    pair.source.write("secret", "for peers only");
    pair.hq.sync();
    assert_told(&pair, "refused");
    assert!(!pair.mirror.has("secret"));
}

#[test]
fn an_origin_with_another_key_than_expected_is_not_believed() {
    let mut pair = Pair::new();
    let expected = pair.world.agent("expected");
    pair.branch.set("peers.hq", format!("id = '{}'\naddress = '{}'", expected.id, pair.link.address()));
    let presented = pair.hq.id.clone();
    assert_refused(&mut pair, &presented);
}

#[test]
fn a_share_that_the_origin_does_not_publish_is_refused_by_name() {
    let mut pair = Pair::new();
    pair.branch.subscribe("misspelt", &pair.hq, &pair.world.place("other"), "");
    let pair = pair.mirroring(Folder::write_sample);
    pair.branch.job(&["sync", "misspelt"]).fails_at_once().complains("misspelt");
}

#[test]
fn the_home_the_key_and_the_socket_are_private_whatever_the_umask() {
    let world = World::new();
    let home = world.place("home");
    let lax = |arguments: &[&str]| {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"umask 0 && exec "$@""#, "sh"]).arg(world.command().get_program());
        Process::spawn(shell.arg("--home").arg(home.root()).args(arguments))
    };
    lax(&["init", "--name", "hq"]).finish().exits(0);
    home.write("longhaul.toml", "name = 'hq'\nlisten = '127.0.0.1:0'\n");
    let _agent = lax(&["run"]);
    until("the agent answers", || lax(&["status"]).finish().code == Some(0));

    let entries = fs::read_dir(home.root()).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
    let sockets: Vec<_> =
        entries.filter(|stat| stat.file_type().is_socket()).map(|stat| stat.mode()).collect();
    assert!(matches!(sockets[..], [mode] if mode & 0o077 == 0), "{sockets:?}");
    assert_eq!([home.mode(""), home.mode("key"), home.mode("state")], [0o700, 0o600, 0o700]);
}

#[test]
fn a_key_that_others_can_read_is_refused_with_the_remedy() {
    let agent = World::new().agent("hq");
    agent.write_configuration();
    agent.home.chmod("key", 0o644);
    agent.run(&["run"]).exits(1).complains("chmod 600");
}

#[test]
fn a_sync_fails_when_the_origin_unlists_its_agent_midway() {
    let mut pair = Pair::new();
    pair.source.write("image", crate::harness::noise(1, 16 << 20));
    pair.link.shape(Shape { bits_per_second: Some(4_000_000), ..Shape::STEADY });
    pair.start();
    let sync = pair.branch.spawn(&["sync", SHARE]);
    pair.branch.await_share("the transfer has begun", |share| share.counters.fetched_bytes > 1 << 19);
    pair.hq.unset("peers.branch");
    pair.hq.reload();
    sync.finish().exits(1).complains("not among its peers");
}
