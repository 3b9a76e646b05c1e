//! `invite`, `join`, `publish`, `subscribe` and `revoke`.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use rustix::process::Signal;

use crate::harness::{Agent, Finished, Folder, MIB, Network, SHARE, World, eventually, until};

fn configuration(agent: &Agent) -> String {
    String::from_utf8(agent.home.read("longhaul.toml")).unwrap()
}

/// Publishes the sample to those that `to` names.
fn headquarters(world: &World, to: &[&str]) -> (Agent, Folder) {
    let (mut hq, source) = (world.agent("hq"), world.folder("source"));
    source.write_sample();
    hq.publish(SHARE, &source, to, "# ours");
    hq.start();
    hq.sync();
    (hq, source)
}

#[track_caller]
fn invite(inviter: &Agent, arguments: &[&str]) -> String {
    inviter.run(&[&["invite"], arguments].concat()).exits(0).stdout.trim().into()
}

/// From a home that does not exist yet.
fn join(world: &World, home: &str, token: &str) -> Finished {
    world.run(&["--home", home, "join", token])
}

fn running(world: &World, name: &str) -> Agent {
    let mut agent = world.agent(name);
    agent.start();
    agent
}

#[test]
fn a_site_that_joins_is_paired_subscribed_and_managed_with_no_file_edited_by_hand() {
    let world = World::new();
    let ((hq, source), branch) = (headquarters(&world, &[]), running(&world, "unnamed"));
    let token = invite(&hq, &["haifa", "--share", SHARE, "--write"]);
    branch.run(&["join", &token, "--into", "copies"]).exits(0).prints("Joined hq as haifa");
    assert!(branch.sync().writing.unwrap().may_write);
    world.place("copies/data").assert_copy_of(&source);
    assert_eq!(branch.status_json()["name"], "haifa");
    hq.await_site("haifa", |site| site["state"] == "current");
    assert!(configuration(&hq).contains("# ours"));
}

#[test]
fn join_creates_the_home_and_a_token_works_for_one_key_only() {
    let world = World::new();
    let (hq, _) = headquarters(&world, &["*"]);
    let token = invite(&hq, &["haifa"]);
    join(&world, "first", &token).exits(0).prints("data is mirrored in").prints("Start the agent");
    let written = fs::read_to_string(world.path("first/longhaul.toml")).unwrap();
    assert!(written.contains("name = \"haifa\"") && written.contains("#listen ="), "{written}");
    world.run(&["--home", "first", "check"]).exits(0).prints("[subscribe.data]");
    join(&world, "second", &token).exits(1).complains("has been used already");
    // One that was cut off can be repeated.
    join(&world, "first", &token).exits(0);
    assert_eq!(fs::read_to_string(world.path("first/longhaul.toml")).unwrap(), written);
    assert_eq!(hq.peer("haifa").id, world.run(&["--home", "first", "id"]).stdout.trim());
    hq.run(&["invite", "haifa"]).exits(2).complains("revoke it first");
}

#[test]
fn a_token_outlasts_a_restart_but_not_its_time_its_successor_or_its_withdrawal() {
    let world = World::with_clock("clock");
    let (mut hq, _) = headquarters(&world, &["*"]);
    let [brief, replaced, withdrawn, good] = [["a", "1h"], ["b", "9h"], ["c", "9h"], ["b", "9h"]]
        .map(|[name, life]| invite(&hq, &[name, "--expires", life]));
    hq.run(&["revoke", "c"]).exits(0).prints("withdrawn");
    hq.kill();
    hq.start();
    fs::write(world.path("clock"), (Timestamp::now() + SignedDuration::from_hours(2)).to_string()).unwrap();
    join(&world, "a", &brief).exits(1).complains("has expired");
    for token in [replaced, withdrawn] {
        join(&world, "c", &token).exits(1).complains("withdrawn or replaced");
    }
    join(&world, "b", &good).exits(0);
    assert_eq!(hq.status().peers.len(), 1);
}

#[test]
fn a_token_is_not_a_ticket_and_a_damaged_one_is_noticed_without_being_shown() {
    let world = World::new();
    let (hq, _) = headquarters(&world, &["*"]);
    let token = invite(&hq, &["haifa"]);
    world.run(&["get", &token, "copy"]).exits(2).complains("give it to `longhaul join`");
    let refusal = join(&world, "haifa", &token[..token.len() - 3]).exits(2).complains("damaged");
    assert!(!refusal.stderr.contains(&token[10..40]) && !world.path("haifa").exists());
    hq.run(&["invite", "x", "--share", "nothing"]).exits(2).complains("no share");
}

#[test]
fn a_site_invited_by_a_regional_office_is_served_through_it_and_managed_by_headquarters() {
    let world = World::new();
    let ((hq, source), [regional, branch]) =
        (headquarters(&world, &["*"]), ["regional", "branch"].map(|it| running(&world, it)));
    regional.run(&["join", &invite(&hq, &["regional"]), "--cache"]).exits(0).prints("cached on demand");
    regional.sync();
    regional.run(&["invite", "branch", "--write"]).exits(2).complains("invite it there");
    branch.run(&["join", &invite(&regional, &["branch"])]).exits(0).prints("hq manages this site");
    branch.sync();
    Folder::at(branch.home.path("shares/data")).assert_copy_of(&source);
    assert_eq!(hq.await_site("branch", |site| site["state"] == "current")["hops"], 2);
    until("hq is not missed", || {
        branch.run(&["status"]).stdout.contains("peer hq: reached through regional")
    });
    let report = branch.run(&["doctor", "hq"]).exits(0).prints("it is reached through regional");
    assert!(!report.stdout.contains("warning"), "{report}");
    hq.run(&["invite", "branch"]).exits(2).complains("there is a site called branch");
}

#[test]
fn an_office_that_lacks_a_catalog_waits_for_it_before_it_invites_or_says_that_it_lacks_it() {
    let world = World::new();
    let ((mut hq, _), office) = (headquarters(&world, &["*"]), world.agent("office"));
    office.write_configuration();
    office.run(&["join", &invite(&hq, &["office"])]).exits(0);
    hq.process().pause();
    let _running = office.spawn(&["run"]);
    until("the office answers", || office.run(&["status"]).code == Some(0));
    let refusal = office.run(&["invite", "haifa"]).exits(1).complains("the catalog of data has not arrived");
    assert_eq!(refusal.stdout, "");
    hq.process().signal(Signal::CONT);
    let invited = eventually("the office invites", || {
        let attempt = office.run(&["invite", "haifa"]);
        if attempt.code == Some(0) { Ok(attempt) } else { Err(attempt) }
    });
    invited.complains("It subscribes to data.");
}

#[test]
fn a_folder_that_cannot_be_written_is_refused_before_the_token_is_spent() {
    let (world, branch) = (World::new(), World::unprivileged());
    let (hq, _) = headquarters(&world, &["*"]);
    let token = invite(&hq, &["haifa"]);
    branch.folder("shut").chmod("", 0o555);
    branch.place("").write("file", "");
    for folder in ["shut", "shut/new/deeper", "file"] {
        branch
            .run(&["--home", "first", "join", &token, "--into", folder])
            .exits(2)
            .complains("cannot write in");
    }
    branch.run(&["--home", "second", "join", &token, "--into", "new/deeper"]).exits(0);
    let subscribe = ["--home", "second", "subscribe", "other", "--mirror", "shut/other"];
    branch.run(&subscribe).exits(2).complains("cannot write in");
}

#[test]
fn a_join_that_meets_a_broken_configuration_changes_nothing_and_can_be_repeated() {
    let world = World::new();
    let (hq, _) = headquarters(&world, &["*"]);
    let (token, good) = (invite(&hq, &["haifa"]), configuration(&hq));
    hq.home.write("longhaul.toml", format!("{good}[half"));
    join(&world, "haifa", &token).exits(1).complains("the inviter cannot change its configuration");
    assert_eq!(configuration(&hq), format!("{good}[half"));
    hq.home.write("longhaul.toml", good);
    join(&world, "haifa", &token).exits(0);
}

#[test]
fn publish_and_subscribe_keep_the_file_as_it_was_saved_and_take_effect_at_once() {
    let world = World::new();
    let (mut hq, mut branch, source) = (world.agent("hq"), world.agent("branch"), world.folder("my files"));
    source.write_sample();
    let text = format!(
        "\u{feff}# Ours\r\nname = 'hq'   # here\r\nlisten = '{}'\r\n\r\n[peers.branch]\r\nid = '{}'\r\n#cost = 1\r\n",
        hq.listen, branch.id
    );
    hq.home.rename("longhaul.toml", world.path("real.toml"));
    hq.home.symlink("longhaul.toml", world.path("real.toml"));
    hq.start_with(&text);
    world.place("").chmod("real.toml", 0o640);
    branch.dial(&hq, hq.listen);
    branch.start();
    hq.run(&["publish", SHARE, "my files", "--to", "branch", "--exclude", "*.tmp"])
        .exits(0)
        .prints("reloaded");
    branch.run(&["subscribe", SHARE, "--mirror", "mirror"]).exits(0).prints("comes from hq");
    hq.sync();
    branch.sync();
    world.place("mirror").assert_copy_of(&source);
    hq.run(&["publish", SHARE, "--writers", "branch"]).exits(0);
    let added = format!(
        "\n[publish.data]\npath = \"{source}\"\nto = [\"branch\"]\nexclude = [\"*.tmp\"]\nwriters = [\"branch\"]\n"
    );
    assert_eq!(fs::read_to_string(world.path("real.toml")).unwrap(), text + &added.replace('\n', "\r\n"));
    assert_eq!(world.place("").mode("real.toml"), 0o640);
}

#[test]
fn an_edit_that_would_be_wrong_is_refused_and_leaves_the_file_alone() {
    let world = World::new();
    let (hq, _) = headquarters(&world, &["*"]);
    let before = configuration(&hq);
    for (arguments, words) in [
        (&["publish", "new", "missing", "--to", "*"][..], "cannot publish"),
        (&["publish", "new", "tmp"], "--to"),
        (&["publish", "new", "tmp", "--to", "nobody"], "there is no peer"),
        (&["publish", "new", ".", "--to", "*"], "private key"),
        (&["publish", SHARE, "tmp"], "to move it"),
        (&["publish", "new", "s3://archive/video", "--to", "*"], "give [publish.new] a `url`"),
        (&["subscribe", "other"], "--from"),
        (&["subscribe", "other", "--mirror", "s3://archive/video"], "a local folder"),
    ] {
        hq.run(arguments).exits(2).complains(words);
    }
    assert_eq!(configuration(&hq), before);
}

#[test]
fn a_revoked_site_loses_every_connection_at_once_and_gets_nothing_more_until_that_is_undone() {
    let mut net = Network::managed(Network::FORK);
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["north", "south"]);
    net["hq"].run(&["revoke", "north"]).exits(0).prints("cut off");
    until("north is told", || net["north"].peer("regional").error.is_some_and(|why| why.contains("revoked")));
    net.release("secret", MIB);
    net.converge(&["south"]);
    // With no way to hear of it again.
    net["hq"].kill();
    net["regional"].kill();
    net.start(&["regional"]);
    net["north"].stop();
    net.start(&["north"]);
    net["north"]
        .await_share("it says why", |share| share.reason.as_ref().is_some_and(|why| why.contains("revoked")));
    assert!(!net.folder("north").has("secret"));
    net.start(&["hq"]);
    net["hq"].await_site("north", |site| site["presence"] == "revoked");
    net["regional"].run(&["revoke", "north", "--undo"]).exits(2).complains("undo it there");
    net["hq"].run(&["revoke", "north", "--undo"]).exits(0);
    until("the relay has heard", || {
        net["regional"].peer("north").error.is_none_or(|why| !why.contains("been revoked"))
    });
    net["north"].stop();
    net.start(&["north"]);
    net.await_copies(&["north"]);
}

#[test]
fn even_a_relay_that_is_not_managed_withholds_a_share_from_a_site_that_its_origin_has_revoked() {
    let net = Network::current_line();
    net["hq"].run(&["revoke", &net["branch"].id]).exits(0);
    net.release("secret", MIB);
    net.converge(&["regional"]);
    net["branch"].run(&["sync", SHARE, "--timeout", "2s"]).exits(1);
    assert!(net["branch"].peer("regional").connected && !net.folder("branch").has("secret"));
}

#[test]
fn a_revoked_name_can_be_given_to_a_new_key_and_the_old_key_stays_out() {
    let world = World::new();
    let (hq, _) = headquarters(&world, &["*"]);
    join(&world, "stolen", &invite(&hq, &["haifa"])).exits(0);
    hq.run(&["revoke", "haifa"]).exits(0);
    let token = invite(&hq, &["haifa"]);
    join(&world, "stolen", &token).exits(1).complains("has been revoked");
    join(&world, "new", &token).exits(0);
    assert_eq!(hq.peer("haifa").id, world.run(&["--home", "new", "id"]).stdout.trim());
    hq.run(&["revoke", "haifa", "--undo"]).exits(2).complains("has a new key");
    hq.run(&["sites"]).exits(0).prints("haifa~");
    hq.run(&["revoke", "hq"]).exits(2).complains("this agent itself");
    hq.run(&["revoke", "nobody"]).exits(2).complains("there is no site");
}

#[test]
fn the_sites_behind_a_relay_come_back_when_its_revocation_is_undone() {
    let mut net = Network::managed(Network::LINE);
    net.start(&["hq", "regional", "branch"]);
    net["hq"].await_site("branch", |site| site["state"] == "current");
    net["hq"].run(&["revoke", "regional"]).exits(0).prints("need another link: branch");
    net["branch"].await_share("it is cut off", |share| share.stale_seconds.is_some());
    net["hq"].run(&["revoke", "regional", "--undo"]).exits(0);
    net.release("news", MIB);
    net.await_copies(&["branch"]);
}
