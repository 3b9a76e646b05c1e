//! Any number of sites: `hq` publishes its folder, and every other one mirrors it, whether or not it can
//! reach `hq`. Each connection has a [`Link`] of its own.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use super::{Agent, Folder, Link, SHARE, Share, World, noise, until};

const ORIGIN: &str = "hq";

/// A site, and a site that it dials.
pub(crate) type Dial = (&'static str, &'static str);

pub(crate) struct Network {
    agents: BTreeMap<&'static str, Agent>,
    links: BTreeMap<Dial, Link>,
    /// The published folder, and the mirrors.
    folders: BTreeMap<&'static str, Folder>,
    pub(crate) world: World,
}

impl Network {
    /// One branch, whose only way to `hq` is through the regional office.
    pub(crate) const LINE: &[Dial] = &[("regional", "hq"), ("branch", "regional")];
    /// Two such branches.
    pub(crate) const FORK: &[Dial] = &[("regional", "hq"), ("north", "regional"), ("south", "regional")];
    /// Two branches that can reach `hq` as well.
    pub(crate) const REGION: &[Dial] =
        &[("regional", "hq"), ("north", "regional"), ("south", "regional"), ("north", "hq"), ("south", "hq")];

    /// Configured, with the sample in the source, and not yet running.
    pub(crate) fn new(dials: &[Dial]) -> Self {
        Self::within(World::new(), dials)
    }

    /// A [line](Self::LINE) that is running, and up to date.
    #[track_caller]
    pub(crate) fn current_line() -> Self {
        let mut net = Self::new(Self::LINE);
        net.start(&["hq", "regional", "branch"]);
        net.converge(&["branch", "regional"]);
        net
    }

    pub(crate) fn within(world: World, dials: &[Dial]) -> Self {
        let (mut hq, source) = (world.agent(ORIGIN), world.folder("source"));
        source.write_sample();
        hq.publish(SHARE, &source, &["*"], "");
        let (agents, folders) = ([(ORIGIN, hq)].into(), [(ORIGIN, source)].into());
        let mut network = Self { agents, links: BTreeMap::new(), folders, world };
        for &(dialler, target) in dials {
            network.add(dialler);
            network.add(target);
            let link = Link::to(network[target].listen);
            network.with(dialler, target, |dialler, target| dialler.dial(target, link.address()));
            if !network.links.contains_key(&(target, dialler)) {
                network.with(target, dialler, Agent::know);
            }
            network.links.insert((dialler, target), link);
        }
        network
    }

    fn add(&mut self, name: &'static str) {
        if !self.agents.contains_key(name) {
            self.agents.insert(name, self.world.agent(name));
            self.folders.insert(name, self.world.place(&format!("{name}.mirror")));
            self.know(name, ORIGIN);
            self.subscribe(name, "");
        }
    }

    /// Changes one agent with another at hand.
    fn with(&mut self, name: &'static str, other: &str, change: impl FnOnce(&mut Agent, &Agent)) {
        let mut agent = self.agents.remove(name).expect("there is such a site");
        change(&mut agent, &self[other]);
        self.agents.insert(name, agent);
    }

    /// Has a site list another, with no way to reach it.
    pub(crate) fn know(&mut self, name: &'static str, other: &str) {
        self.with(name, other, Agent::know);
    }

    /// Sets the further keys of a site's table for a peer that it dials.
    pub(crate) fn regard(&mut self, name: &'static str, peer: &'static str, keys: &str) {
        let address = self.link(name, peer).address();
        let table = format!("id = '{}'\naddress = '{address}'\n{keys}", self[peer].id);
        self[name].set(&format!("peers.{peer}"), table);
    }

    pub(crate) fn publish_to(&mut self, readers: &[&str]) {
        self.agents.get_mut(ORIGIN).unwrap().publish(SHARE, &self.folders[ORIGIN], readers, "");
    }

    /// Sets the further keys of a mirror's table.
    pub(crate) fn subscribe(&mut self, name: &'static str, keys: &str) {
        let table = format!("from = '{ORIGIN}'\nmirror = '{}'\n{keys}", self.folder(name));
        self[name].set(&format!("subscribe.{SHARE}"), table);
    }

    /// Gives a site a cache in place of its mirror, in the same folder.
    pub(crate) fn only_cache(&mut self, name: &'static str, size_bytes: u64) {
        let table = format!("size = {size_bytes}\npath = '{}'", self.folder(name));
        self[name].set("cache", table);
        self[name].set(&format!("subscribe.{SHARE}"), format!("from = '{ORIGIN}'"));
    }

    pub(crate) fn source(&self) -> &Folder {
        self.folder(ORIGIN)
    }

    pub(crate) fn folder(&self, name: &str) -> &Folder {
        &self.folders[name]
    }

    pub(crate) fn link(&self, dialler: &'static str, target: &'static str) -> &Link {
        &self.links[&(dialler, target)]
    }

    #[track_caller]
    pub(crate) fn start(&mut self, names: &[&str]) {
        for name in names {
            self[name].start();
        }
    }

    /// Publishes a new file of noise, which no agent sees before it is whole.
    #[track_caller]
    pub(crate) fn release(&self, name: &str, bytes: u64) {
        let seed = u64::from_le_bytes(*blake3::hash(name.as_bytes()).as_bytes().first_chunk().unwrap());
        self.world.place("").write("draft", noise(seed, bytes));
        self.source().rename(self.world.path("draft"), name);
        self[ORIGIN].sync();
    }

    /// One `sync` at `hq` and then at each of these mirrors, which must then be equal.
    #[track_caller]
    pub(crate) fn converge(&self, names: &[&str]) {
        self[ORIGIN].sync();
        for name in names {
            self[name].sync();
            self.folder(name).assert_copy_of(self.source());
        }
    }

    /// Waits for these mirrors to be equal, without asking any agent to do anything.
    #[track_caller]
    pub(crate) fn await_copies(&self, names: &[&str]) {
        for name in names {
            self.folder(name).await_copy_of(self.source());
        }
    }

    /// Waits until the site is connected to every site that it dials.
    #[track_caller]
    pub(crate) fn await_connections(&self, name: &str) {
        for (_, target) in self.links.keys().filter(|(dialler, _)| *dialler == name) {
            until(&format!("{name} is connected to {target}"), || self[name].peer(target).connected);
        }
    }

    #[track_caller]
    pub(crate) fn await_upstream(&self, name: &str, upstream: &str) -> Share {
        let what = format!("{name} follows {upstream}");
        self[name].await_share(&what, |share| share.upstream.as_deref() == Some(upstream))
    }

    /// The content that `source` has supplied to a site since that started.
    #[track_caller]
    pub(crate) fn supplied(&self, source: &str, name: &str) -> u64 {
        self[name].peer(source).fetched_bytes
    }

    /// The content that `hq` sends to all sites together during `work`.
    #[track_caller]
    pub(crate) fn sent_by_origin(&self, work: impl FnOnce()) -> u64 {
        let before = self[ORIGIN].share().counters.served_bytes;
        work();
        self[ORIGIN].share().counters.served_bytes - before
    }
}

impl Index<&str> for Network {
    type Output = Agent;

    fn index(&self, name: &str) -> &Agent {
        &self.agents[name]
    }
}

impl IndexMut<&str> for Network {
    fn index_mut(&mut self, name: &str) -> &mut Agent {
        self.agents.get_mut(name).expect("there is such a site")
    }
}
