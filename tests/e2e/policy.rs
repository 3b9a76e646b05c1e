//! A manager's policy reaches its sites, within their bounds, and their reports come back.

use serde_json::{Value, json};

use crate::harness::{Agent, MIB, Network, Offices, SHARE, noise, until};

fn limit(agent: &Agent) -> Value {
    agent.status_json()["bandwidth"]["down_bits_per_second"].take()
}

fn rate(rate: &str) -> String {
    format!("[all.bandwidth]\nrate = '{rate}'\n")
}

/// A line in which the manager has heard from both sites.
fn line() -> Network {
    let mut net = Network::managed(Network::LINE);
    net.start(&["hq", "regional", "branch"]);
    for name in ["regional", "branch"] {
        net["hq"].await_site(name, |site| site["state"] == "current");
    }
    net
}

#[test]
fn a_policy_passes_a_relay_and_gives_each_site_its_own_part() {
    let mut net = Network::managed(Network::FORK);
    net["regional"].unset("manager");
    ["north", "south"].into_iter().for_each(|name| net[name].unset("subscribe.data"));
    net.start(&["hq", "regional", "north", "south"]);
    let text = "[groups]\nbranches = ['north', 'south']\n[group.branches.subscribe.data]\nmirror = 'data'\n\
                [group.branches.bandwidth]\nrate = '80 Mbit/s'\n[site.south.bandwidth]\nrate = '60 Mbit/s'\n\
                [[site.north.job]]\nname = 'nightly'\nshare = 'data'\ncron = '0 2 * * *'\n\
                [site.north.peers.regional]\ncost = 4\n";
    net["hq"].policy("apply", text).exits(0);
    for (name, bits) in [("north", 80_000_000), ("south", 60_000_000)] {
        net.world.place(&format!("{name}.shares/data")).await_copy_of(net.source());
        assert_eq!(limit(&net[name]), bits);
        let site =
            net["hq"].await_site(name, |site| site["state"] == "current" && site["policy"]["applied"] == 1);
        assert_eq!(
            (&site["groups"], &site["hops"], &site["shares"][0]["is_current"]),
            (&json!(["branches"]), &json!(2), &json!(true))
        );
    }
    net["north"].run(&["jobs"]).exits(0).prints("nightly");
    assert_eq!(net["north"].run(&["policy", "show"]).exits(0).stdout, text);
    assert_eq!([limit(&net["regional"]), limit(&net["hq"])], [Value::Null, Value::Null]);
    net["hq"].await_site("regional", |site| site["presence"] == "unmanaged");
}

#[test]
fn a_policy_outlasts_a_restart_with_no_link_and_a_site_that_was_away_gets_the_newest_from_its_relay() {
    let mut net = line();
    net["hq"].policy("apply", &rate("10 Mbit/s")).exits(0);
    net["branch"].await_policy(1);
    net["branch"].kill();
    net["hq"].policy("apply", &rate("20 Mbit/s")).exits(0);
    net["regional"].await_policy(2);
    ["hq", "regional"].into_iter().for_each(|name| net[name].kill());
    assert_eq!(
        net["branch"].run(&["schedule", "--json"]).exits(0).json::<Value>()["bits_per_second"],
        10_000_000
    );
    net.start(&["branch"]);
    assert_eq!(limit(&net["branch"]), 10_000_000);
    net.start(&["regional"]);
    net["branch"].await_policy(2);
    assert_eq!(limit(&net["branch"]), 20_000_000);
}

#[test]
fn a_policy_that_oversteps_is_foreseen_refused_whole_and_can_be_rolled_back() {
    let mut net = line();
    net["hq"].policy("apply", &rate("10 Mbit/s")).exits(0).prints("branch, regional:\n  + bandwidth.rate");
    net["branch"].await_policy(1);
    let outside = net.world.place("outside");
    let text = format!("{}[site.branch.subscribe.more]\nmirror = '{outside}'\n", rate("20 Mbit/s"));
    net["hq"]
        .policy("preview", &text)
        .exits(3)
        .prints("refuses it: line 4")
        .prints("Nothing has been applied");
    assert_eq!(net["hq"].run(&["policy", "show"]).stdout, rate("10 Mbit/s"));
    net["hq"].policy("apply", &text).exits(3);
    assert_eq!([&net["branch"], &net["regional"]].map(|it| it.await_policy(2)["applied"].take()), [1, 2]);
    net["branch"].kill();
    net.start(&["branch"]);
    assert_eq!([limit(&net["branch"]), limit(&net["regional"])], [10_000_000, 20_000_000]);
    assert!(!outside.root().exists());
    net["hq"].await_site("branch", |site| site["state"] == "failed");
    net["hq"].run(&["sites"]).exits(0).prints("not directly in a folder that this site allows");
    net["hq"].run(&["policy", "rollback"]).exits(0);
    assert_eq!(net["branch"].await_policy(3), json!({ "applied": 3, "received": 3, "error": null }));
    net["regional"].await_policy(3);
    assert_eq!(limit(&net["regional"]), 10_000_000);
    net["hq"].run(&["policy", "history"]).exits(0).prints("back to version 1");
}

#[test]
fn a_policy_with_a_mistake_or_that_would_publish_is_never_signed() {
    let mut net = Network::managed(Network::LINE);
    net.start(&["hq"]);
    net["hq"]
        .policy("apply", "[all.publish.etc]\npath = '/etc'")
        .exits(2)
        .complains("cannot be set by policy");
    net["hq"].policy("apply", &rate("fast")).exits(2).complains("line 2");
    net["hq"].run(&["policy", "rollback"]).exits(2).complains("no policy");
    let saved = "\u{feff}[site.brnach.cache]\r\nsize = '2 GiB'\r\n";
    net["hq"].policy("apply", saved).exits(0).prints("version 1").complains("no site called brnach");
    net["hq"].policy("apply", saved).exits(0).prints("version 1");
}

#[test]
fn a_site_follows_only_the_manager_that_it_names_and_only_while_it_does() {
    let mut net = line();
    net["regional"].policy("apply", &rate("1 Mbit/s")).exits(0);
    net["hq"].policy("apply", &rate("10 Mbit/s")).exits(0);
    net["branch"].await_policy(1);
    assert_eq!(limit(&net["branch"]), 10_000_000);
    net["branch"].set("manager", "peer = 'regional'");
    net["branch"].reconfigure();
    until("it follows its new manager", || limit(&net["branch"]) == 1_000_000);
    net["regional"].await_site("branch", |site| site["policy"]["applied"] == 1);
    net["branch"].unset("manager");
    net["branch"].reconfigure();
    assert_eq!(limit(&net["branch"]), Value::Null);
}

#[test]
fn a_policy_arrives_while_the_site_s_file_is_half_edited() {
    let net = line();
    net["branch"].home.append("longhaul.toml", "[half");
    net["branch"].run(&["reload"]).exits(2).complains("line");
    net["hq"].policy("apply", &rate("10 Mbit/s")).exits(0);
    net["branch"].await_policy(1);
    assert_eq!(limit(&net["branch"]), 10_000_000);
    net["hq"].await_site("branch", |site| site["reasons"].to_string().contains("the reload failed"));
}

#[test]
fn a_manager_that_is_restored_from_a_backup_takes_its_later_decisions_back_from_its_sites() {
    let mut net = line();
    net["hq"].policy("apply", &rate("10 Mbit/s")).exits(0);
    let backup = net["hq"].home.read("fleet.json");
    net["hq"].run(&["revoke", "branch"]).exits(0);
    net["hq"].policy("apply", &rate("20 Mbit/s")).exits(0);
    net["regional"].await_policy(2);
    net["hq"].stop();
    net["hq"].home.write("fleet.json", backup);
    net.start(&["hq"]);
    net["hq"].await_site("branch", |site| site["presence"] == "revoked");
    assert_eq!(net["hq"].run(&["policy", "show"]).stdout, rate("20 Mbit/s"));
}

#[test]
fn the_manager_says_why_a_site_does_not_have_it_yet() {
    let mut net = line();
    net["branch"].run(&["pause"]).exits(0);
    net.release("film", MIB);
    let site = net["hq"]
        .await_site("branch", |site| site["state"] == "waiting" && site["shares"][0]["pending_files"] == 1);
    assert!(site["reasons"][0].as_str().unwrap().contains("1 file, 1.0 MiB left"), "{site}");
    net["branch"].run(&["resume"]).exits(0);
    let site = net["hq"].await_site("branch", |site| site["state"] == "current");
    assert!(site["usage"]["received_bytes"].as_u64().unwrap() > MIB, "{site}");
    net["regional"].stop();
    net["hq"].await_site("branch", |site| site["presence"] == "offline");
    net.release("sequel", MIB);
    net["hq"].stop();
    net.start(&["hq"]);
    net["hq"].sync();
    let listed = net["hq"].run(&["sites", "branch"]).exits(0).prints("offline").prints("no link to it works");
    listed.prints(&format!("{SHARE}: it has version"));
    net.start(&["regional"]);
    net["hq"].await_site("branch", |site| site["state"] == "current");
}

#[test]
fn a_preview_warns_of_what_would_have_no_effect_and_a_policy_leaves_room_for_revocations() {
    let net = line();
    let text =
        "[all.subscribe.data]\nmirror = 'elsewhere'\n[all.subscribe.dtaa]\n[all.peers.nobody]\ncost = 1";
    let preview = net["hq"].policy("preview", text).exits(0).complains("subscribe.data.mirror has no effect");
    assert!(
        !preview.complains("share called dtaa").complains("peer called nobody").stdout.contains("elsewhere")
    );
    let comment = String::from_iter(noise(1, 300_000).iter().map(|byte| char::from(b'0' + byte % 64)));
    net["hq"].policy("preview", &format!("#{comment}")).exits(2).complains("at most 192 KiB");
}

#[test]
fn an_origin_that_only_policy_names_cannot_connect() {
    let mut net = Network::managed(&[("north", "hq"), ("south", "hq")]);
    let north = format!("id = '{}'\naddress = '{}'", net["north"].id, net["north"].listen);
    net.start(&["hq", "north"]);
    net["hq"].policy("apply", "[site.north.subscribe.anything]\nfrom = 'south'").exits(0);
    assert_eq!(net["north"].await_policy(1)["applied"], 1);
    net["south"].set("peers.north", north);
    net.start(&["south"]);
    until("it is refused", || {
        net["south"].peer("north").error.is_some_and(|why| why.contains("not among its peers"))
    });
}

#[test]
fn subscribe_takes_a_policy_s_subscription_over_as_it_is() {
    let mut net = Network::managed(Network::LINE);
    net["branch"].unset("subscribe.data");
    net.start(&["hq", "regional", "branch"]);
    net["hq"].policy("apply", "[site.branch.subscribe.data]\nmirror = 'data'").exits(0);
    net["branch"].await_policy(1);
    net["branch"].run(&["subscribe", SHARE, "--from", "regional"]).exits(2).complains("comes from hq");
    net["branch"].run(&["subscribe", SHARE, "--exclude", "*.iso"]).exits(0).prints("branch.shares/data");
}

#[test]
fn a_site_with_changes_that_a_dropped_subscription_has_left_unsent_is_not_current() {
    let mut offices = Offices::new(Offices::ONE);
    offices["north"].set("manager", "peer = 'hq'");
    offices["north"].unset("subscribe.data");
    offices.change_source(|_| {});
    offices.start(&["hq", "north"]);
    offices["hq"].policy("apply", "[all.subscribe.data]\nweak = true").exits(0);
    offices["north"].await_policy(1);
    offices.settle();
    offices.mount("north").save("draft", "text").unwrap();
    offices["hq"].await_site("north", |site| {
        site["state"] == "waiting" && site["shares"][0]["writing"]["unsent_bytes"] == 4
    });
    offices["hq"].run(&["policy", "rollback"]).exits(0).complains("are unsent");
    offices["hq"].await_site("north", |site| {
        site["state"] == "failed" && site["reasons"].to_string().contains("unsent changes")
    });
}
