//! Locally available resources: what exists, and what this agent holds of it.
//!
//! An [`Origin`] keeps a catalog equal to a published folder. A [`Mirror`] keeps a folder equal to
//! a catalog. A [`Store`] reads checked content out of either. Nothing here knows the network, and
//! every call may block on the disk.

mod catalog;
mod chunker;
mod content;
mod entry;
mod error;
mod filter;
mod folder;
mod manifest;
mod mirror;
mod origin;
mod path;
mod progress;
mod selection;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use catalog::{CatalogPage, Cursor, Notes, Report, Reports};
pub use content::{Content, Hash, MAX_CHUNK_BYTES};
pub use error::Error;
pub use filter::{Filter, FilterError};
pub use manifest::{Extent, Page, Step, Walk};
pub use mirror::{
    Basis, ClaimId, Claimed, Mirror, MirrorSettings, Need, Rank, Ranking, Reservation, Scope, Staged,
    Staging, Standing,
};
pub use origin::{Origin, OriginSettings, Scan};
pub use path::{WORK_FOLDER, escape, printable};
pub use progress::{Progress, Summary};
pub use selection::Selection;
pub use state::{Key, discard_state};
pub use store::{Reader, Store};
