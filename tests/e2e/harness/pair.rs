//! The usual arrangement: `hq` publishes `source`, and `branch` dials it through `link` and keeps
//! `mirror`.

use super::{Agent, Folder, Link, MIB, SHARE, Shape, Share, World};

pub(crate) struct Pair {
    pub(crate) hq: Agent,
    pub(crate) branch: Agent,
    pub(crate) link: Link,
    pub(crate) source: Folder,
    pub(crate) mirror: Folder,
    pub(crate) world: World,
}

impl Pair {
    /// Configured, with an empty source, and not yet running.
    pub(crate) fn new() -> Self {
        Self::within(World::new())
    }

    pub(crate) fn within(world: World) -> Self {
        let (mut hq, mut branch) = (world.agent("hq"), world.agent("branch"));
        let link = Link::to(hq.listen);
        hq.know(&branch);
        branch.dial(&hq, link.address());
        let (source, mirror) = (world.folder("source"), world.place("mirror"));
        Self { hq, branch, link, source, mirror, world }.publishing("").subscribing("")
    }

    /// Sets the further keys of the origin's table.
    pub(crate) fn publishing(mut self, keys: &str) -> Self {
        self.hq.publish(SHARE, &self.source, &["*"], keys);
        self
    }

    /// Sets the further keys of the mirror's table.
    pub(crate) fn subscribing(mut self, keys: &str) -> Self {
        self.branch.subscribe(SHARE, &self.hq, &self.mirror, keys);
        self
    }

    /// The branch has a cache in place of its mirror, with further keys for the subscription, and serves NFS and HTTP.
    pub(crate) fn caching(mut self, size_bytes: u64, keys: &str) -> Self {
        self.branch.set(&format!("subscribe.{SHARE}"), format!("from = 'hq'\n{keys}"));
        self.branch.set("cache", format!("size = {size_bytes}\npath = '{}'", self.mirror));
        self.branch.open_edge();
        self
    }

    /// Fills the source, starts both agents, and waits for the catalog.
    #[track_caller]
    pub(crate) fn listing(mut self, fill: impl FnOnce(&Folder)) -> Self {
        fill(&self.source);
        self.start();
        self.relist();
        self
    }

    #[track_caller]
    pub(crate) fn relist(&self) {
        self.hq.sync();
        self.branch.sync();
    }

    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.hq.start();
        self.branch.start();
    }

    /// Fills the source, starts both agents, and demands an equal mirror.
    #[track_caller]
    pub(crate) fn mirroring(mut self, fill: impl FnOnce(&Folder)) -> Self {
        fill(&self.source);
        self.start();
        self.converge();
        self
    }

    /// One `sync` at each end, after which the mirror must be equal. Gives the mirror's status.
    #[track_caller]
    pub(crate) fn converge(&self) -> Share {
        self.converge_except(&[])
    }

    /// The same, with these paths and all beneath them left out of the comparison.
    #[track_caller]
    pub(crate) fn converge_except(&self, paths: &[&str]) -> Share {
        self.hq.sync();
        let share = self.branch.sync();
        self.mirror.snapshot_except(paths).assert_copy_of(&self.source.snapshot_except(paths));
        share
    }

    /// Demands that `changes` reach the mirror without any content being fetched.
    #[track_caller]
    pub(crate) fn converge_without_fetching(&mut self, changes: impl FnOnce(&Folder)) {
        let before = self.branch.share().counters.fetched_bytes;
        self.hq.paused(|| changes(&self.source));
        assert_eq!(self.converge().counters.fetched_bytes, before, "content was fetched again");
    }

    /// Does `begin`, which must set off a transfer of more than `bytes`, and cuts the link once that many
    /// have crossed. Gives the mirror's status when most of them have been taken in.
    #[track_caller]
    pub(crate) fn interrupt_after(&mut self, bytes: u64, begin: impl FnOnce(&mut Self)) -> Share {
        self.link.shape(Shape::STEADY);
        self.link.cut_after(bytes);
        begin(self);
        self.link.await_cut();
        let taken_in = |share: &Share| share.counters.fetched_bytes + 4 * MIB >= bytes;
        self.branch.await_share("what crossed is taken in", taken_in)
    }

    /// A further agent that dials `hq` directly and mirrors the share, not yet running. `hq` must be
    /// started or reloaded afterwards.
    pub(crate) fn add_branch(&mut self, name: &str) -> (Agent, Folder) {
        let (mut agent, mirror) = (self.world.agent(name), self.world.place(&format!("{name}.mirror")));
        self.hq.know(&agent);
        agent.dial(&self.hq, self.hq.listen);
        agent.subscribe(SHARE, &self.hq, &mirror, "");
        (agent, mirror)
    }
}
