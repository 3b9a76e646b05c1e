//! The `[cache]` table as understood.

use std::path::Path;

use longhaul_engine::CacheSettings;
use serde_json::{Value, json};

use super::{path_text, text};
use crate::config::eviction_word;
use crate::report::units;

pub(super) fn as_toml(CacheSettings { space, path }: &CacheSettings) -> String {
    let place = match path {
        Some(path) => format!("path = {}", path_text(path)),
        None => "# no path: it is kept with the agent's state".to_owned(),
    };
    let reserve = match space.reserve_bytes {
        Some(bytes) => format!("reserve = {}", text(&units::size(bytes))),
        None => "# no reserve: 2% of the disk, up to 1 GiB, stays free".to_owned(),
    };
    format!(
        "[cache]\nsize = {}\n{place}\n{reserve}\neviction = {}",
        text(&units::size(space.size_bytes)),
        text(eviction_word(space.eviction))
    )
}

pub(super) fn as_json(CacheSettings { space, path }: &CacheSettings) -> Value {
    json!({
        "size_bytes": space.size_bytes,
        "reserve_bytes": space.reserve_bytes,
        "eviction": eviction_word(space.eviction),
        "path": path.as_deref().map(Path::to_string_lossy),
    })
}
