//! `where` says which sites hold a file, and how much of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::harness::{Agent, Holds, MIB, Network, Process, Shape, Whereabouts, eventually};

#[track_caller]
fn locate(agent: &Agent, path: &str) -> Whereabouts {
    agent.run(&["where", &format!("data/{path}"), "--json"]).exits(0).json()
}

#[test]
fn a_branch_finds_every_holder_of_a_large_or_small_file_even_behind_its_relay() {
    let net = Network::current_line();
    net.source().write("blank", "");
    net.converge(&["branch", "regional"]);
    for (path, bytes) in [("video.bin", 2 * MIB), ("readme.txt", 15), ("blank", 0)] {
        let found = locate(&net["branch"], path);
        assert_eq!((found.path.as_str(), found.bytes, found.sites.len()), (path, bytes, 3), "{found:#?}");
        assert_eq!(found.sites[0].name, "branch");
        for (name, via) in [("branch", None), ("regional", None), ("hq", Some("regional"))] {
            let site = found.site(name);
            assert_eq!(
                (site.holds, site.held_bytes, site.via.as_deref()),
                (Holds::All, bytes, via),
                "{found:#?}"
            );
            assert_eq!((&site.id, site.is_origin), (&net[name].id, name == "hq"));
        }
    }
    net["branch"]
        .run(&["where", "data//./video.bin"])
        .exits(0)
        .prints("data/video.bin: 2.0 MiB")
        .prints("origin, via regional");
}

#[test]
fn the_origin_finds_branches_that_are_not_its_peers() {
    let mut net = Network::new(Network::FORK);
    net.subscribe("south", "exclude = '*.bin'");
    net.start(&["hq", "regional", "north", "south"]);
    net.converge(&["north"]);
    net["south"].sync();
    let found = locate(&net["hq"], "video.bin");
    let (north, south) = (found.site("north"), found.site("south"));
    assert_eq!((north.holds, north.via.as_deref()), (Holds::All, Some("regional")));
    assert_eq!((south.holds, south.held_bytes), (Holds::Nothing, 0));
}

#[test]
fn a_file_on_its_way_is_shown_with_what_has_arrived() {
    let net = Network::current_line();
    net.link("regional", "hq").shape(Shape::CRAWLING);
    net.release("image", 24 * MIB);
    eventually("both have a part", || {
        let answer = net["branch"].run(&["where", "data/image", "--json"]);
        let has_part = |name| {
            let found: Whereabouts = answer.json();
            found.site(name).holds == Holds::Fetching
                && (1..found.bytes).contains(&found.site(name).held_bytes)
        };
        if answer.code == Some(0) && has_part("branch") && has_part("regional") {
            Ok(())
        } else {
            Err(answer)
        }
    });
}

#[test]
fn a_cache_is_shown_with_the_part_that_it_has_kept() {
    let mut net = Network::new(Network::LINE);
    net.only_cache("regional", 4 * MIB);
    net.start(&["hq", "regional", "branch"]);
    net.converge(&["branch"]);
    net.release("image", 8 * MIB);
    net.converge(&["branch"]);
    let found = locate(&net["branch"], "image");
    let cache = found.site("regional");
    assert!(cache.holds == Holds::Part && (1..=4 * MIB).contains(&cache.held_bytes), "{found:#?}");
}

#[test]
fn a_site_that_does_not_answer_is_unknown_and_keeps_nobody_waiting_for_ever() {
    let mut net = Network::current_line();
    net["hq"].process().pause();
    let found = locate(&net["branch"], "video.bin");
    assert_eq!([found.site("regional").holds, found.site("hq").holds], [Holds::All, Holds::Unknown]);
}

#[test]
fn a_name_that_is_not_utf8_is_found_and_escaped() {
    let net = Network::current_line();
    net.source().write(OsStr::from_bytes(b"caf\xe9\n"), "menu");
    net.converge(&["branch"]);
    let mut command = net.world.command();
    command
        .arg("--home")
        .arg(net["branch"].home.root())
        .arg("where")
        .arg(OsStr::from_bytes(b"data/caf\xe9\n"));
    Process::spawn(&mut command).finish().exits(0).prints(r"data/caf\xe9\n: 4 B");
}

#[test]
fn what_is_not_a_file_of_a_share_is_refused_with_the_reason() {
    let net = Network::current_line();
    for name in ["hq", "branch"] {
        let ask = |target| net[name].run(&["where", target]);
        ask("data/missing").exits(1).complains("missing");
        ask("data/photos").exits(1).complains("folder");
        ask("data/latest").exits(1).complains("latest");
        ask("data").exits(2).complains("name a file");
        ask("data/../video.bin").exits(2).complains("`..`");
        ask("/srv/data/video.bin").exits(2).complains("the share's name");
        ask("other/video.bin").exits(2).complains("it has: data");
    }
}
