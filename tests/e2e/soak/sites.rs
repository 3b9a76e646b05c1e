//! The five agents, each with a small disk for its home and another for its folder.
//!
//! `regional` mirrors `hq` and relays for the others, of which `south` has no other way. `south` has a mirror too, and
//! `north` and `east` have caches that are too small for the share.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::harness::{Dial, MIB, Mount, Network, SHARE, Shape, World};

pub(super) const SITES: [&str; 5] = ["hq", "regional", "north", "south", "east"];
pub(super) const MIRRORS: [&str; 2] = ["regional", "south"];
pub(super) const CACHES: [&str; 2] = ["north", "east"];
pub(super) const WRITERS: [&str; 2] = ["north", "south"];
pub(super) const DIALS: &[Dial] = &[
    ("regional", "hq"),
    ("north", "regional"),
    ("north", "hq"),
    ("south", "regional"),
    ("east", "regional"),
    ("east", "hq"),
];
const DISK_BYTES: u64 = 128 * MIB;
const CACHE_BYTES: u64 = 6 * MIB;
const LONG_LINK: Shape =
    Shape { delay: Duration::from_millis(5), bits_per_second: Some(200_000_000), loss: 0.005 };

pub(super) struct Sites {
    // First, so that the agents end before their disks go.
    network: Network,
    _mounts: Vec<Mount>,
}

impl Sites {
    /// With an empty source, and not yet running.
    pub(super) fn new() -> Self {
        let world = World::in_memory();
        let folder = |site: &str| if site == "hq" { "source".into() } else { format!("{site}.mirror") };
        let places = SITES.iter().flat_map(|site| [format!("{site}.home"), folder(site)]);
        let mounts = places.map(|place| Mount::tmpfs(&world, &world.folder(&place), DISK_BYTES)).collect();
        let mut network = Network::within(world, DIALS);
        let source = network.world.place("source");
        source.entries().iter().for_each(|name| source.remove(name));
        let keys = format!("writers = {WRITERS:?}\nlease = '2s'\nmax_deletion = '100%'");
        network["hq"].publish(SHARE, &source, &["*"], &keys);
        network.know("hq", "south");
        SITES.into_iter().for_each(|site| network[site].open_edge());
        CACHES.into_iter().for_each(|site| network.only_cache(site, CACHE_BYTES));
        DIALS.iter().filter(|it| it.1 == "hq").for_each(|it| network.link(it.0, it.1).shape(LONG_LINK));
        Self { network, _mounts: mounts }
    }

    pub(super) fn open(&mut self) {
        for site in WRITERS {
            self.source().make_folder(site);
            self.source().chmod(site, 0o777);
        }
        self.start(&SITES);
        SITES.into_iter().for_each(|site| drop(self[site].sync()));
    }
}

impl Deref for Sites {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}

impl DerefMut for Sites {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.network
    }
}
