//! A company of any size in three tiers: headquarters, regional offices, and branches that each know their own office,
//! a farther one, and headquarters.

use std::time::Instant;

use rand::Rng;

use super::{ORIGIN, World, file};

const SITES_PER_REGION: usize = 25;
const FILES: u64 = 8;

/// What one release costs.
#[derive(Debug)]
struct Cost {
    seconds: u32,
    /// All that headquarters sends, over the size of the release and the number of regions.
    copies_per_region: f64,
    messages_per_site: f64,
}

/// The offices are the sites from 1 on.
fn company(sites: usize) -> World {
    let (mut world, regions) = (World::new(1, sites), sites / SITES_PER_REGION);
    for site in 1..sites {
        let distance = world.dice.random_range(120..200);
        world.link(site, ORIGIN, distance, if site <= regions { 50.0 } else { 20.0 }, 0);
        if site > regions {
            let near = world.dice.random_range(5..30);
            world.link(site, 1 + site % regions, near, 50.0, 0);
            world.link(site, 1 + (site + 1) % regions, near + 50, 20.0, 0);
        }
    }
    world.run(3);
    world
}

/// With `loses_offices`, every fourth office crashes a second in, and is back ten seconds later.
fn release(world: &mut World, loses_offices: bool) -> Cost {
    let (sites, before) = (world.sites.len(), (world.origin_bytes, world.messages_sent));
    let (regions, mut seconds) = (sites / SITES_PER_REGION, 0);
    (0..FILES).for_each(|_| world.sites[ORIGIN].release());
    if loses_offices {
        world.run(1);
        (1..=regions).step_by(4).for_each(|office| world.sites[office].crash(&mut world.dice));
        world.run(10);
        world.heal();
        seconds = 11;
    }
    Cost {
        seconds: seconds + world.converge(120).expect("every site gets everything"),
        copies_per_region: (world.origin_bytes - before.0) as f64
            / (FILES * file(0).size * regions as u64) as f64,
        messages_per_site: (world.messages_sent - before.1) as f64 / sites as f64,
    }
}

#[test]
fn each_region_of_a_hundred_sites_takes_about_one_copy_from_headquarters() {
    let cost = release(&mut company(100), false);
    assert!(cost.copies_per_region < 1.1, "{cost:?}");
}

#[test]
#[ignore = "a benchmark: see docs/performance.md"]
fn a_thousand_sites_cost_each_no_more_than_a_hundred_do() {
    for loses_offices in [false, true] {
        let [few, many] = [100, 1000].map(|sites| {
            let (mut world, began) = (company(sites), Instant::now());
            let cost = release(&mut world, loses_offices);
            let work = began.elapsed() / sites as u32;
            println!("{sites} sites, offices lost: {loses_offices}, {cost:.2?}, {work:.1?} of work for each");
            cost
        });
        assert!(many.seconds <= few.seconds + 2, "{few:?} {many:?}");
        assert!(many.copies_per_region < 1.2 * few.copies_per_region, "{few:?} {many:?}");
        assert!(many.messages_per_site < 1.2 * few.messages_per_site, "{few:?} {many:?}");
    }
}
