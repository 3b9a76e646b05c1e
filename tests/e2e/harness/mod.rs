//! What the tests are written in.
//!
//! A [`World`] is one test's scratch folder, in which any number of [`Agent`]s run, joined directly or
//! through a [`Link`]. A [`Pair`] is the usual arrangement, and a [`Network`] one with relays. Whatever a
//! test starts is ended when it is dropped, and prints its log if the test has failed.

mod agent;
mod churn;
mod fleet;
mod folder;
pub(crate) mod http;
mod link;
mod mount;
mod namespace;
mod network;
pub(crate) mod nfs;
mod nfs_changes;
mod offices;
mod pair;
mod process;
pub(crate) mod rpc;
pub(crate) mod servers;
mod snapshot;
mod status;
mod wait;
pub(crate) mod web;
mod world;

pub(crate) use agent::{Agent, SHARE, unused_address};
pub(crate) use churn::{Churn, seed};
pub(crate) use folder::{Folder, noise, prose};
pub(crate) use link::{Firewall, Link, Shape};
pub(crate) use mount::Mount;
pub(crate) use namespace::isolated;
pub(crate) use network::{Dial, Network};
pub(crate) use offices::Offices;
pub(crate) use pair::Pair;
pub(crate) use process::{Finished, Process};
pub(crate) use snapshot::Snapshot;
pub(crate) use status::{Cast, Holds, Outcome, Share, State, Whereabouts, Writing};
pub(crate) use wait::{TIMEOUT, eventually, meanwhile, until};
pub(crate) use world::World;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
