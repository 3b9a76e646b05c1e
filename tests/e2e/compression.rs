//! Small files travel packed and compressed, and are compressed once for all branches.

use std::time::Duration;

use crate::harness::{Folder, KIB, MIB, Pair, SHARE, Shape, TIMEOUT, noise, prose};

fn write_documents(source: &Folder) {
    (0..1500).for_each(|n| source.write(format!("letters/{}/{n}", n / 100), prose(n, 4 * KIB)));
    source.write("ledger", prose(9999, 18 * MIB));
}

#[test]
fn small_files_are_compressed_together() {
    // None of them shrinks on its own.
    let form = noise(0, 4 * KIB);
    let pair = Pair::new();
    pair.link.shape(Shape { delay: Duration::from_millis(25), ..Shape::at_mbit(20) });
    let pair = pair.mirroring(|source| {
        (0..1000).for_each(|n| source.write(format!("forms/{n}"), [&form[..], &noise(n + 1, 16)].concat()));
    });
    assert!(pair.link.down_bytes() < MIB * 3 / 2, "{} bytes", pair.link.down_bytes());
}

#[test]
fn a_block_is_compressed_once_for_many_branches() {
    let mut pair = Pair::new();
    let mut others = ["north", "south", "east"].map(|name| pair.add_branch(name));
    // Until a branch has seen that the content compresses, it cuts blocks by its own link.
    pair.source.write("first", prose(9998, 8 * MIB));
    pair.start();
    others.iter_mut().for_each(|(agent, _)| agent.start());
    let converge = |pair: &Pair| {
        pair.converge();
        for (agent, mirror) in &others {
            agent.sync();
            mirror.assert_copy_of(&pair.source);
        }
        pair.hq.share()
    };
    let before = converge(&pair);
    pair.hq.paused(|| write_documents(&pair.source));
    let after = converge(&pair);
    let bytes = after.bytes - before.bytes;
    assert!(after.counters.served_bytes - before.counters.served_bytes >= 4 * bytes);
    let compressed = after.counters.compressed_bytes - before.counters.compressed_bytes;
    assert!(compressed < 2 * bytes, "{compressed} for {bytes}");
}

#[test]
fn sync_says_what_was_reused_compressed_away_and_sent() {
    let mut pair = Pair::new().subscribing("automatic = false");
    pair.source.write("image", noise(1, 8 * MIB));
    pair.link.shape(Shape::STEADY);
    pair.start();
    pair.converge();
    pair.source.write("longer", [noise(1, 8 * MIB), prose(1, 16 * MIB)].concat());
    pair.hq.sync();
    let said = pair.branch.run(&["sync", SHARE, "--timeout", TIMEOUT]).exits(0).stdout;
    let mib = |words: &str| {
        let (_, rest) = said.split_once(words).unwrap_or_else(|| panic!("{said}"));
        rest.split_once(" MiB").unwrap().0.parse::<f64>().unwrap()
    };
    let [reused, saved, sent] = ["reused ", "compressed away ", "sent "].map(mib);
    assert!(
        (7.5..8.1).contains(&reused) && sent < saved && (reused + saved + sent - 24.0).abs() < 0.3,
        "{said}"
    );
}
