//! The `[cache]` table.

use longhaul_engine::CacheSettings;
use longhaul_lar::Eviction;

use super::folders::{self, Folder};
use super::table::{Keys, Problem, Table};
use super::{paths, quantities};
use crate::home::Home;

/// A cache smaller than one block keeps next to nothing, so its unit has probably been forgotten. Obeying it would
/// empty the cache.
const MIN_USEFUL_BYTES: u64 = 1 << 20;

const KEYS: Keys = Keys {
    known: &["size", "path", "reserve", "eviction"],
    reserved: &[],
    mistaken: &[
        ("limit", "size"),
        ("max", "size"),
        ("max_size", "size"),
        ("capacity", "size"),
        ("quota", "size"),
        ("folder", "path"),
        ("dir", "path"),
        ("directory", "path"),
        ("policy", "eviction"),
        ("evict", "eviction"),
        ("min_free", "reserve"),
        ("free", "reserve"),
    ],
};

/// `folders` are those of the shares.
pub(super) fn read(
    top: &Table<'_>,
    folders: &[Folder<'_>],
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<CacheSettings, Problem> {
    let mut cache = CacheSettings::default();
    let Some(table) = top.table("cache", &KEYS)? else { return Ok(cache) };
    if let Some(field) = table.get("size") {
        cache.space.size_bytes = field.parse(quantities::size)?;
        if let bytes @ 1..MIN_USEFUL_BYTES = cache.space.size_bytes {
            return Err(field.problem(format_args!(
                "a cache of {bytes} bytes would keep next to nothing; give `size` a unit, as in \"200 GiB\", or write 0"
            )));
        }
    }
    cache.space.reserve_bytes = table.parse("reserve", quantities::size)?;
    cache.space.eviction = table.parse("eviction", eviction)?.unwrap_or_default();
    if let Some(field) = table.get("path") {
        let path = paths::path(&field, home)?;
        warnings.extend(folders::check_cache(&path, &field, folders, home)?);
        cache.path = Some(path);
    }
    Ok(cache)
}

pub(crate) fn eviction_word(eviction: Eviction) -> &'static str {
    match eviction {
        Eviction::Lru => "lru",
        Eviction::Lfu => "lfu",
        Eviction::Gds => "gds",
    }
}

fn eviction(text: &str) -> Result<Eviction, String> {
    let found = [Eviction::Lru, Eviction::Lfu, Eviction::Gds]
        .into_iter()
        .find(|it| text.eq_ignore_ascii_case(eviction_word(*it)));
    found.ok_or_else(|| {
        format!("{text:?} is not \"lru\" (least recently used), \"lfu\" (least often, with ageing) or \"gds\" (greedy dual-size)")
    })
}
