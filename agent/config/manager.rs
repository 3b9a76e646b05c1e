//! The `[manager]` table.

use std::path::PathBuf;

use longhaul_transport::PeerId;

use super::peers::{self, Peers};
use super::table::{Keys, Problem, Table};
use super::{paths, values};
use crate::home::Home;

const KEYS: Keys = Keys {
    known: &["peer", "folders"],
    reserved: &[],
    mistaken: &[
        ("from", "peer"),
        ("id", "peer"),
        ("site", "peer"),
        ("allow", "folders"),
        ("path", "folders"),
        ("paths", "folders"),
    ],
};

/// The agent whose policy this one follows, and to which it reports.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Manager {
    pub(crate) peer: String,
    pub(crate) id: PeerId,
    /// Policy may make mirrors directly in these, and nowhere else.
    pub(crate) folders: Vec<PathBuf>,
}

pub(super) fn read(top: &Table<'_>, peers: &Peers, home: &Home) -> Result<Option<Manager>, Problem> {
    let Some(table) = top.table("manager", &KEYS)? else { return Ok(None) };
    let peer = table.require("peer", "the peer whose policy this site follows")?;
    Ok(Some(Manager {
        id: peers::find(peers, &peer)?,
        peer: peer.parse(values::name)?,
        folders: table.items("folders").map(|item| paths::path(&item, home)).collect::<Result<_, _>>()?,
    }))
}
