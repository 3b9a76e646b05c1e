//! A real subscriber, whose origin or relay is a [`Liar`].

use std::sync::atomic::Ordering::Relaxed;

use longhaul_transport::{Allowance, Limit};
use tokio::task::JoinSet;

use super::liar::{Liar, Lie, scanned};
use super::*;

/// A frame, and what the stream's window lets a sender be ahead by.
const MAX_ANSWER_BYTES: u64 = (5 + 16 + 1) << 20;

async fn as_origin(lie: Lie, complaint: &str) {
    let scratch = scratch_with_source();
    let (path, (_origin, store)) = (|name: &str| scratch.path().join(name), scanned(&scratch));
    let (liar, address) = Liar::start(&origin_key(), &store, lie);
    let settings = settings(
        &[("hq", origin_key().id(), Some(address))],
        vec![(SHARE, subscribing(Some(path("mirror"))))],
    );
    let branch = Engine::start(honest_key(), loopback(), &path("state"), settings).await.unwrap();

    let said = format!("{:?}", soon(&format!("{lie:?} is noticed"), branch.sync(SHARE, false)).await);
    assert!(said.contains(complaint), "{lie:?}: {said}");
    let is_named = branch.status().peers[0].source_problem.is_some();
    let is_corrupt = matches!(lie, Lie::FlippedByte | Lie::LongBlock | Lie::EndlessBlock | Lie::ZstdBomb);
    assert_eq!(is_named, is_corrupt, "{lie:?}");
    if lie != Lie::OldHead {
        let spares_small = matches!(lie, Lie::OtherManifest | Lie::LongManifest);
        assert!(!path("mirror/large").exists() && path("mirror/small").exists() == spares_small, "{lie:?}");
    }
    assert!(liar.longest_answer_bytes.load(Relaxed) <= MAX_ANSWER_BYTES, "{lie:?}");

    liar.repentant.store(true, Relaxed);
    // A last lie may be on its way.
    let is_current = async || branch.sync(SHARE, false).await.is_ok_and(|it| it.share.outstanding_count == 0);
    soon(&format!("the truth is taken after {lie:?}"), async { while !is_current().await {} }).await;
    assert!(has_files(&path("mirror")));
    branch.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_lie_of_a_source_reaches_the_mirror_and_the_truth_is_taken_afterwards() {
    let lies = [
        (Lie::SignedByAnother, "signature"),
        (Lie::SignedForAnotherShare, "signature"),
        (Lie::CatalogBomb, "too small"),
        (Lie::EndlessFrame, "a frame is too long"),
        (Lie::FlippedByte, "does not match its hash"),
        (Lie::LongBlock, "not of the size asked for"),
        (Lie::EndlessBlock, "an answer is too long"),
        (Lie::ZstdBomb, "does not decompress to the size"),
        (Lie::OtherManifest, "cannot be read there"),
        (Lie::LongManifest, "too many manifest pages"),
        (Lie::OldHead, "signature"),
    ];
    for (lie, complaint) in lies {
        as_origin(lie, complaint).await;
    }
}

/// The origin comes within reach only once the relay has been asked for content.
async fn as_relay(lie: Lie) {
    let scratch = scratch_with_source();
    let (path, (_origin, store)) = (|name: &str| scratch.path().join(name), scanned(&scratch));
    let [(origin, direct), (relay, address)] =
        [origin_key(), site_key()].map(|key| Liar::start(&key, &store, lie));
    origin.repentant.store(true, Relaxed);
    let with_origin = |direct| {
        let peers = [("hq", origin_key().id(), direct), ("relay", site_key().id(), Some(address))];
        let mut settings = settings(&peers, vec![(SHARE, subscribing(Some(path("mirror"))))]);
        // With a limit to divide, it asks its sources for their usage.
        let down = Limit::from_bits_per_second((lie == Lie::ExtremeNumbers).then_some(10_000_000));
        settings.bandwidth.otherwise = Allowance { down, ..Allowance::default() };
        settings
    };
    let branch = Engine::start(honest_key(), loopback(), &path("state"), with_origin(None)).await.unwrap();
    until(&format!("{lie:?} is told"), || relay.blocks_asked.load(Relaxed) > 0).await;
    branch.reconfigure(with_origin(Some(direct))).await;
    until(&format!("the mirror is whole despite {lie:?}"), || has_files(&path("mirror"))).await;
    assert!(relay.longest_answer_bytes.load(Relaxed) <= MAX_ANSWER_BYTES, "{lie:?}");
    until("nothing is outstanding", || branch.status().shares[0].outstanding_count == 0).await;
    branch.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_relay_withholds_or_spoils_comes_from_the_origin() {
    longhaul_fuzz::assert_no_background_panic();
    let lies =
        [Lie::Stall, Lie::Trickle, Lie::FlippedByte, Lie::EndlessBlock, Lie::ZstdBomb, Lie::ExtremeNumbers];
    JoinSet::from_iter(lies.map(as_relay)).join_all().await;
    longhaul_fuzz::assert_no_background_panic();
}
