//! One site's choices. The simulation tests many together.

use super::*;

const ORIGIN: PeerId = id(0);
const OWN: PeerId = id(5);

const fn id(number: u8) -> PeerId {
    PeerId::from_bytes([number; 32])
}

fn at(version: u64) -> Option<Moment> {
    Some(Moment { run: 1, version })
}

/// It follows the origin, has many neighbours, and is at version 1.
fn peer(id: PeerId, rtt_ms: u64, change: impl FnOnce(&mut Headline)) -> Sighting {
    let seniority = Seniority { neighbours: 3, ..Seniority::default() };
    let mut headline =
        Headline { route: Some(Route::default()), seniority, stamp: at(1), ..Headline::default() };
    change(&mut headline);
    let (rtt, word) = (Duration::from_millis(rtt_ms), Word::Offered(headline));
    Sighting { id, cost: 0, policy: SourcePolicy::Auto, rtt, is_troubled: false, is_paused: false, word }
}

fn origin() -> Sighting {
    peer(ORIGIN, 150, |_| {})
}

struct Bench(Router, Instant);

impl Bench {
    fn new() -> Self {
        Self(Router::new(OWN, ORIGIN), Instant::now())
    }

    fn after(&mut self, seconds: u64, sightings: &[Sighting]) -> Bearings {
        self.1 += Duration::from_secs(seconds);
        self.0.decide(
            self.1,
            &Situation { sightings: sightings.to_vec(), stamp: at(1), ..Situation::default() },
        )
    }
}

#[test]
fn the_origin_is_given_up_only_for_a_cheaper_neighbour_or_a_near_senior_one() {
    let dear = Sighting { cost: 1, ..origin() };
    let junior = |it: &mut Headline| it.seniority.is_indirect = true;
    let cases = [
        (origin(), peer(id(1), 10, |_| {}), id(1)),
        (origin(), peer(id(1), 300, |_| {}), ORIGIN),
        (origin(), peer(id(1), 10, junior), ORIGIN),
        (origin(), peer(id(1), 10, |it| it.route = None), ORIGIN),
        (origin(), Sighting { cost: 1, ..peer(id(1), 10, |_| {}) }, ORIGIN),
        (origin(), Sighting { is_troubled: true, ..peer(id(1), 10, |_| {}) }, ORIGIN),
        (dear.clone(), peer(id(1), 300, junior), id(1)),
        (
            dear,
            peer(id(1), 10, |it| {
                it.route = Some(Route::default().extended(Some(OWN), Duration::ZERO, false))
            }),
            ORIGIN,
        ),
    ];
    for (origin, other, upstream) in cases {
        assert_eq!(
            Bench::new().after(0, &[origin, other.clone()]).guidance.upstream,
            Some(upstream),
            "{other:?}"
        );
    }
}

#[test]
fn a_far_neighbour_is_followed_while_the_origin_is_too_slow_for_both() {
    let (mut router, now) = (Router::new(OWN, ORIGIN), Instant::now());
    let sightings = vec![origin(), peer(id(1), 300, |it| it.fetching = true)];
    let upstreams =
        [(true, false), (true, true), (true, false), (false, false)].map(|(fetching, is_backlogged)| {
            let situation =
                Situation { sightings: sightings.clone(), fetching, is_backlogged, ..Situation::default() };
            router.decide(now, &situation).guidance.upstream
        });
    assert_eq!(upstreams, [ORIGIN, id(1), id(1), ORIGIN].map(Some));
}

#[test]
fn a_peer_that_has_not_spoken_and_a_fallback_are_each_waited_for_briefly() {
    let mut bench = Bench::new();
    let sightings = [origin(), Sighting { word: Word::Awaited(bench.1), ..peer(id(1), 10, |_| {}) }];
    assert_eq!(
        [1, 1].map(|seconds| bench.after(seconds, &sightings).guidance.upstream),
        [None, Some(ORIGIN)]
    );
    let fallback = [Sighting { policy: SourcePolicy::Fallback, ..origin() }];
    assert_eq!([0, 3].map(|seconds| bench.after(seconds, &fallback).guidance.upstream), [None, Some(ORIGIN)]);
}

#[test]
fn a_relay_that_holds_the_catalog_back_is_gone_round() {
    let newer = peer(ORIGIN, 150, |it| it.stamp = at(2));
    // It may admit that it is behind, or say that it is not and send nothing.
    for (claim, patience) in [(1, 4), (2, 59)] {
        let (mut bench, sightings) =
            (Bench::new(), [newer.clone(), peer(id(1), 10, |it| it.stamp = at(claim))]);
        assert_eq!(
            [0, patience, 2].map(|seconds| bench.after(seconds, &sightings).followed),
            [id(1), id(1), ORIGIN]
        );
    }
}

#[test]
fn a_neighbour_that_boasts_of_a_newer_catalog_does_not_keep_us_from_real_news() {
    let (mut bench, boaster) = (Bench::new(), peer(id(1), 300, |it| it.stamp = at(99)));
    assert_eq!(
        [0, 6].map(|seconds| bench.after(seconds, &[origin(), boaster.clone()]).followed),
        [ORIGIN, id(1)]
    );
    assert_eq!(bench.after(0, &[peer(ORIGIN, 150, |it| it.stamp = at(2)), boaster]).followed, ORIGIN);
}
