//! Sites that write: `hq` publishes a folder that anybody may write to, and the others cache it. All serve NFS.

use std::ops::{Deref, DerefMut};
use std::process::Command;

use super::nfs::Nfs;
use super::{Dial, Folder, MIB, Network, SHARE, World};

pub(crate) struct Offices {
    network: Network,
    /// Without `hq`.
    branches: Vec<&'static str>,
}

impl Offices {
    pub(crate) const ONE: &[Dial] = &[("north", "hq")];
    pub(crate) const TWO: &[Dial] = &[("north", "hq"), ("south", "hq")];

    /// With an empty source, and not yet running. All are writers.
    pub(crate) fn new(dials: &[Dial]) -> Self {
        Self::within(World::new(), dials)
    }

    pub(crate) fn within(world: World, dials: &[Dial]) -> Self {
        let (mut network, mut branches) =
            (Network::within(world, dials), Vec::from_iter(dials.iter().map(|it| it.0)));
        branches.dedup();
        network.source().entries().iter().for_each(|name| network.source().remove(name));
        for &name in branches.iter().chain(&["hq"]) {
            network[name].open_edge();
        }
        branches.iter().for_each(|name| network.only_cache(name, 256 * MIB));
        let mut offices = Self { network, branches };
        offices.publish("");
        offices
    }

    /// Sets the further keys of the origin's table.
    pub(crate) fn publish(&mut self, keys: &str) {
        let writers = format!("writers = {:?}\n", [&self.branches[..], &["hq"]].concat());
        let table = format!(
            "path = '{}'\nto = ['*']\n{}{keys}",
            self.source(),
            if keys.contains("writers") { "" } else { &writers }
        );
        self["hq"].set(&format!("publish.{SHARE}"), table);
    }

    pub(crate) fn publishing(mut self, keys: &str) -> Self {
        self.publish(keys);
        self
    }

    /// Sets the further keys of a branch's table.
    pub(crate) fn subscribe(&mut self, name: &str, keys: &str) {
        self[name].set(&format!("subscribe.{SHARE}"), format!("from = 'hq'\n{keys}"));
    }

    pub(crate) fn subscribing(mut self, keys: &str) -> Self {
        self.subscribe("north", keys);
        self
    }

    /// Fills the source, starts all, and waits for the catalogs.
    #[track_caller]
    pub(crate) fn open(mut self, fill: impl FnOnce(&Folder)) -> Self {
        self.change_source(fill);
        self["hq"].start();
        let branches = self.branches.clone();
        self.start(&branches);
        self.settle();
        self
    }

    /// What it makes is open to all as well.
    pub(crate) fn change_source(&self, change: impl FnOnce(&Folder)) {
        change(self.source());
        let closed = ["!", "-type", "l", "!", "-perm", "-666", "-exec", "chmod", "a+rwX", "{}", "+"];
        assert!(Command::new("find").arg(self.source().root()).args(closed).status().unwrap().success());
    }

    /// All send what they have written, and then learn what the others have.
    #[track_caller]
    pub(crate) fn settle(&self) {
        for name in self.branches.iter().chain(&["hq"]).chain(&self.branches) {
            self[*name].sync();
        }
    }

    #[track_caller]
    pub(crate) fn mount(&self, name: &str) -> Nfs {
        Nfs::mount(&self[name])
    }

    /// Cuts a branch's link to `hq`, and waits until it has noticed.
    #[track_caller]
    pub(crate) fn cut(&self, name: &'static str) {
        self.link(name, "hq").cut();
        self[name].await_mode("disconnected");
    }

    #[track_caller]
    pub(crate) fn mend(&self, name: &'static str) {
        self.link(name, "hq").mend();
        self[name].await_mode("connected");
    }

    /// Without asking any agent to do anything.
    #[track_caller]
    pub(crate) fn await_at_origin(&self, path: &str, content: impl AsRef<[u8]>) {
        let is_there =
            || std::fs::read(self.source().path(path)).is_ok_and(|bytes| bytes == content.as_ref());
        super::until(&format!("the origin has {path}"), is_there);
    }
}

impl Deref for Offices {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}

impl DerefMut for Offices {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.network
    }
}
