//! End-to-end tests. They know longhaul only as its users do: by its command line, its configuration,
//! its JSON, and what it leaves on disk.
//!
//! All traffic stays on loopback, or in a namespace of the test's own. The ignored tests need root or packages, and
//! `tests/privileged.sh` runs them. `LONGHAUL_TEST_SEED=N` gives the seeded tests another seed.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails, in the harness too")]

mod access;
mod admin;
mod busy_files;
mod caches;
mod commands;
mod compatibility;
mod compression;
mod connections;
mod crashes;
mod damage;
mod deltas;
mod demo;
mod doctor;
mod enrolment;
mod examples;
mod file_kinds;
mod filters;
mod freshness;
mod harness;
mod http;
mod jobs;
mod leases;
mod local_files;
mod locks;
mod mass_deletion;
mod monitoring;
mod multicast;
mod networks;
mod nfs;
mod nfs_clients;
mod noticing;
mod permissions;
mod pins;
mod policy;
mod power_loss;
mod privileged;
mod proxy;
mod proxy_peers;
mod reading;
mod reintegration;
mod relay_access;
mod relay_faults;
mod relays;
mod reshaping;
mod reuse;
mod rpc_fuzz;
mod schedules;
#[cfg(feature = "remote")]
mod service_faults;
#[cfg(feature = "remote")]
mod services;
mod signals;
mod soak;
mod sources;
mod staleness;
mod tickets;
mod web_programs;
mod webdav;
mod whereabouts;
mod write_back;
mod writing;
mod writing_model;
