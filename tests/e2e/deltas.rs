//! A changed file costs about what changed in it, and a delta never spoils a copy.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::{Folder, KIB, MIB, Network, Shape, noise, until};

fn splice(folder: &Folder, name: &str, at: u64, removed: u64, added: &[u8]) {
    let mut bytes = folder.read(name);
    bytes.splice(at as usize..(at + removed) as usize, added.iter().copied());
    folder.write(name, bytes);
}

/// What the branch's link to its relay carries, both ways, until it has a change.
fn cost(net: &Network, change: impl FnOnce(&Folder)) -> u64 {
    let link = net.link("branch", "regional");
    let before = link.up_bytes() + link.down_bytes();
    change(net.source());
    net.converge(&["branch", "regional"]);
    link.up_bytes() + link.down_bytes() - before
}

#[test]
fn scattered_edits_appends_and_edits_of_small_files_cost_little_at_a_relay_and_behind_it() {
    let net = Network::current_line();
    net.release("image", 16 * MIB);
    (0..20).for_each(|n| net.source().write(format!("notes/{n}"), noise(n, 100 * KIB)));
    net.converge(&["branch", "regional"]);
    let sent = net.sent_by_origin(|| {
        let scattered = cost(&net, |source| {
            let drafts = net.world.place("");
            drafts.write("draft", source.read("image"));
            (1..=10).for_each(|n| splice(&drafts, "draft", n * MIB, n % 3 * 150 * KIB, &noise(n, 100)));
            source.rename(drafts.path("draft"), "image");
        });
        let appended = cost(&net, |source| source.append("image", noise(0, 10 * KIB)));
        let small = cost(&net, |source| {
            (0..20).for_each(|n| splice(source, &format!("notes/{n}"), n * KIB, 5, b"edit"))
        });
        assert!(
            scattered < 160 * KIB && appended < 50 * KIB && small < 120 * KIB,
            "{scattered} {appended} {small}"
        );
    });
    assert!(sent < 200 * KIB, "the origin sent {sent} bytes");
}

#[test]
fn an_old_version_that_changes_between_the_signature_and_the_delta_only_costs_the_chunks() {
    let net = Network::current_line();
    net.source().write("note", noise(1, 200 * KIB));
    net.converge(&["branch", "regional"]);
    // The branch's request waits at the relay until that can fetch again.
    let trunk = net.link("regional", "hq");
    trunk.shape(Shape::CRAWLING);
    trunk.cut_after(30 * KIB);
    splice(net.source(), "note", 50 * KIB, 100 * KIB, &noise(2, 100 * KIB));
    net["hq"].sync();
    trunk.await_cut();
    until("the branch has asked", || net["branch"].peer("regional").blocks_in_flight > 0);
    net.folder("branch").write_at("note", 10 * KIB, "edited here");
    trunk.mend();
    net.converge(&["branch"]);
    assert_eq!(net["branch"].peer("regional").source_problem, None);
}

#[test]
fn random_edits_of_random_files_give_an_equal_mirror() {
    let (net, mut dice) = (Network::current_line(), SmallRng::seed_from_u64(1));
    let names = Vec::from_iter((0..12).map(|n| format!("random/{n}")));
    names
        .iter()
        .for_each(|name| net.source().write(name, noise(dice.random(), 1 << dice.random_range(6..22))));
    for _ in 0..6 {
        net.converge(&["branch"]);
        for _ in 0..20 {
            let name = &names[dice.random_range(0..names.len())];
            let size = net.source().stat(name).len();
            let (at, scale) = (dice.random_range(0..=size), 1 << dice.random_range(0..19));
            let added = match dice.random_range(0..4) {
                0 => vec![0; scale as usize],
                1 => net.source().read(name)[at as usize..size.min(at + scale) as usize].to_vec(),
                _ => noise(dice.random(), dice.random_range(0..scale)),
            };
            splice(net.source(), name, at, dice.random_range(0..=scale.min(size - at)), &added);
        }
    }
    net.converge(&["branch", "regional"]);
}
