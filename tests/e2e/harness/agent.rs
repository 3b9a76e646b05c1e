//! One agent: its home, its configuration, and its process while it runs.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::Signal;

use super::status::{Peer, Status};
use super::{Finished, Folder, Outcome, Process, Share, TIMEOUT, World, Writing, eventually, until};

/// The share that is meant wherever none is named.
pub(crate) const SHARE: &str = "data";

pub(crate) struct Agent {
    // First, so that it ends before the world is removed.
    process: Option<Process>,
    world: World,
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) home: Folder,
    /// Known before the agent starts, and the same after a restart.
    pub(crate) listen: SocketAddr,
    /// The configuration, by heading. It is written by `start` and `reload`.
    tables: BTreeMap<String, String>,
}

impl Agent {
    pub(super) fn init(world: &World, name: &str) -> Self {
        let mut agent = Self {
            process: None,
            world: world.clone(),
            name: name.to_owned(),
            id: String::new(),
            home: world.place(&format!("{name}.home")),
            listen: unused_address(),
            tables: BTreeMap::new(),
        };
        agent.run(&["init", "--name", name]).exits(0);
        agent.id = agent.run(&["id"]).exits(0).stdout.trim().to_owned();
        agent
    }

    /// Adds or replaces a table of the configuration.
    pub(crate) fn set(&mut self, heading: &str, keys: impl Display) {
        self.tables.insert(heading.to_owned(), keys.to_string());
    }

    pub(crate) fn unset(&mut self, heading: &str) {
        self.tables.remove(heading).expect("there is such a table");
    }

    /// Lists `peer`, and waits for it to dial.
    pub(crate) fn know(&mut self, peer: &Self) {
        self.set(&format!("peers.{}", peer.name), format!("id = '{}'", peer.id));
    }

    pub(crate) fn dial(&mut self, peer: &Self, address: impl Display) {
        self.set(&format!("peers.{}", peer.name), format!("id = '{}'\naddress = '{address}'", peer.id));
    }

    pub(crate) fn publish(&mut self, share: &str, folder: &Folder, to: &[&str], more_keys: &str) {
        self.set(&format!("publish.{share}"), format!("path = '{folder}'\nto = {to:?}\n{more_keys}"));
    }

    pub(crate) fn subscribe(&mut self, share: &str, origin: &Self, mirror: &Folder, more_keys: &str) {
        let keys = format!("from = '{}'\nmirror = '{mirror}'\n{more_keys}", origin.name);
        self.set(&format!("subscribe.{share}"), keys);
    }

    /// NFS and HTTP, at addresses that outlast a restart.
    pub(crate) fn open_edge(&mut self) {
        ["nfs", "http"]
            .into_iter()
            .for_each(|table| self.set(table, format!("listen = '{}'", unused_address())));
    }

    /// What `ls` says of a file: `held`, `partial` or `remote`.
    #[track_caller]
    pub(crate) fn holding(&self, path: &str) -> String {
        let listing: serde_json::Value =
            self.run(&["ls", &format!("{SHARE}/{path}"), "--json"]).exits(0).json();
        listing["entries"][0]["state"].as_str().expect("it is a file").to_owned()
    }

    pub(crate) fn write_configuration(&self) {
        let mut text = format!("name = '{}'\nlisten = '{}'\n", self.name, self.listen);
        text.extend(self.tables.iter().map(|(heading, keys)| format!("[{heading}]\n{keys}\n")));
        self.home.write("longhaul.toml", text);
    }

    /// Returns once the agent answers.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.write_configuration();
        self.launch();
    }

    /// Like `start`, with a configuration file of the test's own.
    #[track_caller]
    pub(crate) fn start_with(&mut self, configuration: &str) {
        self.home.write("longhaul.toml", configuration);
        self.launch();
    }

    #[track_caller]
    fn launch(&mut self) {
        assert!(self.process.is_none(), "{} is already running", self.name);
        self.process = Some(self.spawn(&["run"]));
        let status: Status = eventually("the agent answers", || {
            self.process().assert_running();
            let answer = self.run(&["status", "--json"]);
            if answer.code == Some(0) { Ok(answer.json()) } else { Err(answer) }
        });
        self.listen = status.listen;
    }

    #[track_caller]
    pub(crate) fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the agent is running")
    }

    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.process.take().expect("the agent is running").end_with(Signal::TERM).exits(0);
    }

    #[track_caller]
    pub(crate) fn kill(&mut self) {
        self.process.take().expect("the agent is running").end_with(Signal::KILL);
    }

    /// Only asks: the caller waits for the effect.
    pub(crate) fn reload(&mut self) {
        self.write_configuration();
        self.process().signal(Signal::HUP);
    }

    /// Returns once the new configuration is in force.
    #[track_caller]
    pub(crate) fn reconfigure(&mut self) {
        let reloads = |agent: &mut Self| agent.process().stderr().matches("reloaded ").count();
        let before = reloads(self);
        self.reload();
        until("the agent has reloaded", || reloads(self) > before);
    }

    /// The agent sees all that `changes` does as one change.
    pub(crate) fn paused(&mut self, changes: impl FnOnce()) {
        self.process().pause();
        changes();
        self.process().signal(Signal::CONT);
    }

    pub(crate) fn spawn(&self, arguments: &[&str]) -> Process {
        Process::spawn(self.world.command().arg("--home").arg(self.home.root()).args(arguments))
    }

    #[track_caller]
    pub(crate) fn run(&self, arguments: &[&str]) -> Finished {
        self.spawn(arguments).finish()
    }

    /// Runs a command that waits for the agent, with a time limit and JSON for its result.
    #[track_caller]
    pub(crate) fn job(&self, arguments: &[&str]) -> Finished {
        self.run(&[arguments, &["--json", "--timeout", TIMEOUT]].concat())
    }

    #[track_caller]
    pub(crate) fn try_sync(&self) -> Finished {
        self.job(&["sync", SHARE])
    }

    /// A `sync` that must leave nothing outstanding.
    #[track_caller]
    pub(crate) fn sync(&self) -> Share {
        self.try_sync().exits(0).json::<Outcome>().share
    }

    /// A `sync` that must finish except for just these paths, given in order.
    #[track_caller]
    pub(crate) fn sync_except(&self, outstanding: &[&str]) -> Share {
        let share = self.try_sync().exits(3).json::<Outcome>().share;
        assert_eq!(share.outstanding_paths(), outstanding, "{share:#?}");
        share
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Status {
        self.run(&["status", "--json"]).exits(0).json()
    }

    #[track_caller]
    pub(crate) fn share(&self) -> Share {
        self.status().shares.into_iter().find(|share| share.name == SHARE).expect("status lists the share")
    }

    #[track_caller]
    pub(crate) fn writing(&self) -> Writing {
        self.share().writing.expect("the share has writers")
    }

    #[track_caller]
    pub(crate) fn await_mode(&self, mode: &str) {
        self.await_share(mode, |share| share.writing.as_ref().is_some_and(|it| it.mode == mode));
    }

    #[track_caller]
    pub(crate) fn peer(&self, name: &str) -> Peer {
        self.status().peers.into_iter().find(|peer| peer.name == name).expect("status lists the peer")
    }

    #[track_caller]
    pub(crate) fn await_share(&self, what: &str, holds: impl Fn(&Share) -> bool) -> Share {
        eventually(what, || {
            let share = self.share();
            if holds(&share) { Ok(share) } else { Err(format!("{share:#?}")) }
        })
    }

    /// The share's database, within the home.
    pub(crate) fn index_path() -> String {
        format!("state/{SHARE}.db")
    }

    /// Deletes the share's database and its journal. The agent must be stopped.
    pub(crate) fn lose_index(&self) {
        self.home.remove(Self::index_path());
        for journal in ["-wal", "-shm"].map(|suffix| Self::index_path() + suffix) {
            if self.home.has(&journal) {
                self.home.remove(journal);
            }
        }
    }
}

/// An address that nothing else will take while its agent is down: the IP address is this process's
/// own corner of loopback, and the port is below those that the kernel hands out.
pub(crate) fn unused_address() -> SocketAddr {
    static NEXT_PORT: AtomicU16 = AtomicU16::new(20_000);
    // A pid has at most 22 bits.
    let ip = Ipv4Addr::from_bits(Ipv4Addr::new(127, 64, 0, 0).to_bits() + std::process::id());
    // The probe uses another address, since a child being forked may hold its socket for a moment.
    let is_free =
        |port: &u16| UdpSocket::bind((Ipv4Addr::from_bits(ip.to_bits() + (1 << 22)), *port)).is_ok();
    let mut ports = std::iter::repeat_with(|| NEXT_PORT.fetch_add(1, Ordering::Relaxed)).take(100);
    (ip, ports.find(is_free).expect("a free port")).into()
}
