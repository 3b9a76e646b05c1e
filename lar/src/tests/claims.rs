//! The order in which a mirror asks for content, and what it leaves alone.

use super::*;

fn pair_with(ranking: Ranking) -> Pair {
    let mut pair = Pair::new();
    fs::create_dir(pair.path("source/sub")).unwrap();
    for name in ["a.iso", "b.pdf", "sub/c.iso", "sub/d.pdf"] {
        fs::write(pair.path("source").join(name), name).unwrap();
    }
    pair.scan(Scan::Full);
    pair.mirror().unwrap().set_ranking(ranking).unwrap();
    while pair.pass_page(100).unwrap().1 {}
    pair
}

fn claim(pair: &mut Pair, id: ClaimId, path: &str, rank: u8) -> Claimed {
    let (mirror, paths) = (pair.mirror().unwrap(), vec![path.into()]);
    let claimed = mirror.claim(id, &Selection { paths, ..Selection::default() }, Scope::All).unwrap();
    mirror.rank_claim(id, Some(Rank(rank))).unwrap();
    claimed
}

fn asked_for(pair: &mut Pair) -> Vec<String> {
    pair.mirror().unwrap().rerank(|_, _| {}).unwrap();
    pair.check_entries().unwrap();
    pair.needs.iter().map(|need| need.path.clone()).collect()
}

#[test]
fn a_claim_goes_before_the_rules_and_the_rules_before_the_rest() {
    let rules = vec![(Filter::new(&["*.pdf".into()], &[]).unwrap(), Rank(5))];
    let mut pair = pair_with(Ranking { rules, otherwise: Rank(9), only_claimed: false });
    claim(&mut pair, ClaimId(1), "sub/c.iso", 1);
    let order = asked_for(&mut pair);
    assert_eq!((order.len(), &*order[0], &*order[3]), (4, "sub/c.iso", "a.iso"));
}

#[test]
fn only_what_is_claimed_is_fetched_and_ending_the_claim_calls_it_off() {
    let mut pair = pair_with(Ranking { only_claimed: true, ..Ranking::default() });
    assert_eq!(asked_for(&mut pair), [""; 0]);
    assert_eq!(claim(&mut pair, ClaimId(1), "nonesuch", 1).missing.count, 1);
    assert_eq!(claim(&mut pair, ClaimId(2), "sub", 1).files, 2);
    assert_eq!(asked_for(&mut pair).len(), 2);
    pair.fetch(1).unwrap();

    let (mirror, mut changes) = (pair.mirror().unwrap(), Vec::new());
    assert_eq!(mirror.left_of(ClaimId(2)).unwrap(), [1, 9]);
    mirror.end_claim(ClaimId(2)).unwrap();
    mirror.rerank(|_, standing| changes.push(standing)).unwrap();
    assert_eq!(changes, [None]);
    assert_eq!(mirror.summary().unwrap().pending_files, 3);
}
