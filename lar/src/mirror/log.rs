//! The origin's signed pages, kept as they came, for subscribers that follow this agent.
//!
//! Only the origin can merge pages, so the log is bounded by forgetting its oldest. Whoever then finds
//! no page to go on with is served from a snapshot: a newer copy of the whole catalog.

use crate::error::{Error, Result};
use crate::position::{Position, Span};
use crate::state::{Index, pack, unpack};

pub(super) const SCHEMA: &str = "
    CREATE TABLE log (chain INTEGER NOT NULL, run INTEGER NOT NULL, version INTEGER NOT NULL,
        span BLOB NOT NULL, body BLOB NOT NULL);
    CREATE INDEX log_in_order ON log (chain, run, version);";

/// The applied pages may take this much,
const MIN_LOG_BYTES: u64 = if cfg!(test) { 8 << 10 } else { 16 << 20 };
/// and this much more for each file: some three times what a snapshot takes.
const LOG_BYTES_PER_FILE: u64 = 200;

/// The pages of one follow each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Chain {
    Snapshot = 0,
    Applied = 1,
}

/// A page for a follower.
pub struct Logged {
    pub signed: Vec<u8>,
    /// Where it leads.
    pub position: Position,
    /// Whether another page follows it.
    pub more: bool,
}

pub(super) fn clear(index: &Index, chain: Chain) -> Result<()> {
    index.run("DELETE FROM log WHERE chain = ?", [chain as u8])?;
    if chain == Chain::Applied { index.set("log bytes", &0u64) } else { Ok(()) }
}

pub(super) fn append(index: &Index, chain: Chain, span: &Span, signed: &[u8]) -> Result<()> {
    if span.from.is_none() {
        clear(index, chain)?;
    }
    let body = pack(&signed.to_vec());
    index.run(
        "INSERT INTO log VALUES (?, ?, ?, ?, ?)",
        (chain as u8, span.to.run, span.to.version, pack(span), &body),
    )?;
    if chain == Chain::Applied {
        index.set("log bytes", &(index.setting::<u64>("log bytes")? + body.len() as u64))?;
    }
    Ok(())
}

/// Halves the applied pages if they have outgrown their bound. Returns whether it did.
pub(super) fn trim(index: &Index) -> Result<bool> {
    let ([files], mut bytes) =
        (index.numbers("SELECT files FROM totals", [])?, index.setting::<u64>("log bytes")?);
    let bound = MIN_LOG_BYTES + LOG_BYTES_PER_FILE * files;
    if bytes <= bound {
        return Ok(false);
    }
    let oldest =
        "DELETE FROM log WHERE rowid = (SELECT rowid FROM log WHERE chain = 1 ORDER BY run, version LIMIT 1)
        RETURNING length(body)";
    while bytes > bound / 2 {
        bytes = bytes.saturating_sub(index.one(oldest, [], |row| Ok(row.get(0)?))?.unwrap_or(u64::MAX));
    }
    index.set("log bytes", &bytes).map(|()| true)
}

/// A page that goes on from `position` if there is one, and else one that begins the catalog anew.
pub(crate) fn page_after(index: &Index, position: Position) -> Result<Option<Logged>> {
    let Some((row, next)) = find(index, position)? else { return Ok(None) };
    let signed = sound(index.one("SELECT body FROM log WHERE rowid = ?", [row], |row| unpack(row, 0)))?;
    let more = find(index, next)?.is_some();
    Ok(signed.map(|signed| Logged { signed, position: next, more }))
}

fn find(index: &Index, position: Position) -> Result<Option<(i64, Position)>> {
    let query = "SELECT rowid, span FROM log WHERE chain = ? AND (run, version) > (?, ?)
        ORDER BY run, version LIMIT 1";
    let number = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    let onward = position.cursor.map(|cursor| (number(cursor.run), number(cursor.version), false));
    for (run, version, starts_over) in onward.into_iter().chain([(-1, -1, true)]) {
        for chain in [Chain::Snapshot, Chain::Applied] {
            let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, unpack::<Span>(row, 1)?));
            if let Some((row, span)) = sound(index.one(query, (chain as u8, run, version), read))?
                && span.from.is_none() == starts_over
                && let Ok(next) = position.after(&span, false)
            {
                return Ok(Some((row, next)));
            }
        }
    }
    Ok(None)
}

/// A damaged page counts as forgotten.
fn sound<T>(found: Result<Option<T>>) -> Result<Option<T>> {
    match found {
        Err(Error::Damaged(_)) => Ok(None),
        found => found,
    }
}
