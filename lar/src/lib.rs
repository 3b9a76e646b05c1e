//! Locally available resources: what exists, and what this agent holds of it.
//!
//! An [`Origin`] keeps a catalog equal to a published folder. A [`Mirror`] keeps a folder equal to a catalog, and a
//! [`Listing`] keeps only the catalog. A [`Store`] reads checked content out of them or out of a [`Cache`], and a
//! [`Table`] tells neighbours what there is. A [`Journal`] holds what a site has written until the origin has it.
//!
//! Nothing here knows the network, and every call but a table's may block on the disk.

mod basis;
mod browse;
mod cache;
mod catalog;
mod change;
mod chunker;
mod conflict;
mod content;
pub mod delta;
mod entry;
mod error;
mod filter;
mod finder;
mod folder;
mod journal;
mod manifest;
mod mirror;
mod origin;
mod path;
mod position;
mod progress;
mod ranges;
mod selection;
mod source;
mod state;
mod store;
mod table;
#[cfg(test)]
mod tests;

pub use basis::Basis;
pub use browse::{After, Form, Inode, TOP_INODE};
pub use cache::{Cache, Evicted, Eviction, Space};
pub use catalog::{CatalogPage, Notes, Report, Reports};
pub use change::{Author, BROOD_SIZE, Batch, Settlement, brood_of, mint_brood};
#[cfg(feature = "bench")]
#[doc(hidden)]
pub use chunker::chunk_length;
pub use conflict::Conflict;
pub use content::{Content, Hash, MAX_CHUNK_BYTES};
pub use error::Error;
pub use filter::{Filter, FilterError};
pub use finder::Finder;
pub use journal::{
    Demand, Draft, Edit, Edited, Flush, Journal, Lens, Making, Parcel, Plan, Refusal, Sealed, Setting, Unsent,
};
pub use manifest::{Extent, Page, Step, Walk};
pub use mirror::{
    Arrival, Borrowers, ClaimId, Claimed, Listing, Logged, Mirror, MirrorSettings, Need, Notebook, Rank,
    Ranking, Reservation, Scope, Staged, Staging, Standing, Subscriber,
};
pub use origin::{Inbox, Lack, MergeTerms, Origin, OriginSettings, Policy, Scan, Slice, is_outrun};
pub use path::{TEMPORARY_PREFIX, WORK_FOLDER, escape, printable};
pub use position::{Cursor, Moment, Position};
pub use progress::{Progress, Summary};
pub use ranges::{Claim, ClaimedFile};
pub use selection::Selection;
pub use source::{Object, ObjectKind, Ownership, Remote, Source};
pub use state::discard_state;
pub use store::{Presence, Reader, Store, Suspect};
pub use table::{Delta, Holding, MAX_TABLE_ITEMS, Mark, Table, TableCopy};
