//! Pages that reach a subscriber through relays: late, mixed, and played again.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

struct Site {
    listing: Listing,
    store: Store,
}

impl Site {
    fn new(pair: &Pair, name: usize) -> Self {
        let (listing, store) = Listing::open(&pair.path(&format!("site{name}.db")), "hq").unwrap();
        Self { listing, store }
    }

    /// No page may take the catalog back.
    fn take(&mut self, signed: Vec<u8>, firsthand: bool) -> Result<bool> {
        let (page, before) = (CatalogPage::decode(&signed)?, self.listing.position().cursor);
        let trimmed = self.listing.apply(&page, &Arrival { signed: Some(signed), firsthand, more: false })?;
        assert!(self.listing.position().cursor.map(|it| it.seen()) >= before.map(|it| it.seen()));
        Ok(trimmed)
    }

    fn follow(&mut self, relay: &Store, max_pages: usize) {
        for _ in 0..max_pages {
            let Some(page) = relay.reader().unwrap().logged_page(self.listing.position()).unwrap() else {
                return;
            };
            self.take(page.signed, false).unwrap();
            assert_eq!(self.listing.position(), page.position);
        }
    }
}

type Contents = Vec<Option<Option<Content>>>;

fn contents(store: &Store) -> Contents {
    let reader = store.reader().unwrap();
    (0..12).map(|name| reader.content_at(name.to_string().as_bytes()).unwrap()).collect()
}

fn page_for(pair: &mut Pair, position: Position, max_changes: usize) -> (Vec<u8>, bool) {
    let (page, more) =
        pair.origin().1.reader().unwrap().catalog_page(position.cursor, max_changes).unwrap().unwrap();
    (page.encode().unwrap(), more)
}

#[test]
fn a_settled_catalog_is_the_origins_of_that_moment_whatever_pages_it_was_made_of() {
    for seed in 0..30 {
        let (mut dice, mut pair) = (SmallRng::seed_from_u64(seed), Pair::new());
        let mut sites: Vec<_> = (0..4).map(|name| Site::new(&pair, name)).collect();
        let (mut truths, mut made) = (BTreeMap::<Moment, Contents>::new(), Vec::new());
        for step in 0..300 {
            let (site, name) = (dice.random_range(0..4), format!("source/{}", dice.random_range(0..12)));
            let action = if step == 0 { 0 } else { dice.random_range(0..100) };
            match action {
                0..20 => fs::write(pair.path(&name), "x".repeat(step + 1)).unwrap(),
                20..28 => drop(fs::remove_file(pair.path(&name))),
                28..30 => pair.copy_state("origin.db", "backup.db"),
                30 => pair.copy_state("backup.db", "origin.db"),
                31..50 => {
                    made.push(page_for(&mut pair, sites[site].listing.position(), dice.random_range(1..5)).0);
                    sites[site].take(made[made.len() - 1].clone(), true).unwrap();
                }
                50..70 => {
                    let [site, relay] =
                        sites.get_disjoint_mut([site, (site + dice.random_range(1..4)) % 4]).unwrap();
                    site.follow(&relay.store, dice.random_range(1..6));
                }
                _ => made
                    .iter()
                    .filter(|_| dice.random_ratio(1, 4))
                    .for_each(|old| drop(sites[site].take(old.clone(), false))),
            }
            if action < 31 {
                pair.scan(Scan::Full);
                let (origin, store) = pair.origin();
                truths.insert(origin.summary().unwrap().cursor.unwrap().moment(), contents(store));
            }
            let summary = sites[site].listing.summary().unwrap();
            if let Some(cursor) = summary.cursor.filter(|_| summary.settled) {
                assert_eq!(
                    contents(&sites[site].store),
                    truths[&cursor.moment()],
                    "seed {seed}, step {step}"
                );
            }
        }
    }
}

#[test]
fn a_relay_that_has_forgotten_its_first_pages_serves_a_newcomer_from_a_snapshot() {
    let mut pair = Pair::new();
    let (mut relay, mut newcomer) = (Site::new(&pair, 0), Site::new(&pair, 1));
    let change = |pair: &mut Pair, relay: &mut Site, round: usize| {
        fs::write(pair.path(&format!("source/{}", round % 12)), "x".repeat(round + 1)).unwrap();
        pair.scan(Scan::Full);
        relay.take(page_for(pair, relay.listing.position(), 100).0, true).unwrap()
    };
    assert!((0..200).any(|round| change(&mut pair, &mut relay, round)));
    newcomer.follow(&relay.store, 1000);
    assert_eq!(newcomer.listing.position().cursor, None);

    let (mut position, mut more) = (newcomer.listing.position().afresh(), true);
    while more {
        let signed;
        (signed, more) = page_for(&mut pair, position, 5);
        position = relay
            .listing
            .notebook()
            .keep_snapshot(position, &CatalogPage::decode(&signed).unwrap(), &signed)
            .unwrap();
    }
    change(&mut pair, &mut relay, 500);
    newcomer.follow(&relay.store, 1000);
    assert!(newcomer.listing.summary().unwrap().settled);
    assert_eq!(contents(&newcomer.store), contents(&pair.origin().1));
}

#[test]
fn an_origin_whose_clock_is_behind_goes_past_the_run_that_a_subscriber_knows() {
    let mut pair = Pair::new();
    let head = pair.origin().0.summary().unwrap().cursor.unwrap();
    let mut run_after = |run| pair.origin().0.outrun(&Cursor { run, ..head }).unwrap().cursor.unwrap().run;
    assert_eq!(run_after(u64::MAX), head.run);
    assert!(run_after(head.run + 86_400_000_000) > head.run + 86_400_000_000);
}

#[test]
fn no_page_is_applied_under_a_charter_that_had_been_replaced_before_its_entries() {
    let mut pair = Pair::new();
    let mut relay = Site::new(&pair, 0);
    pair.origin().0.set_charter(b"open").unwrap();
    pair.scan(Scan::Full);
    relay.take(page_for(&mut pair, relay.listing.position(), 100).0, true).unwrap();
    pair.origin().0.set_charter(b"closed").unwrap();
    (0..12).for_each(|name| fs::write(pair.path(&format!("source/{name}")), "secret").unwrap());
    pair.scan(Scan::Full);
    pair.origin().0.set_charter(b"closed, and changed again").unwrap();
    relay.take(page_for(&mut pair, relay.listing.position(), 3).0, true).unwrap();
    assert!(relay.listing.summary().unwrap().charter.starts_with(b"closed"));
}
