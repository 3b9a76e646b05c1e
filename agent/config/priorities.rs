//! A share's `priority`, and its `priorities` by pattern.

use longhaul_engine::{Class, Priorities};

use super::paths::patterns;
use super::table::{Keys, Problem, Table, closest};

const KEYS: Keys = Keys {
    known: &["interactive", "urgent", "high", "normal", "low"],
    reserved: &[],
    mistaken: &[("highest", "urgent"), ("medium", "normal"), ("background", "low"), ("bulk", "low")],
};

pub(super) fn read(share: &Table<'_>) -> Result<Priorities, Problem> {
    let default = share.parse("priority", class)?;
    let mut priorities = Priorities { default, patterns: Vec::new() };
    if let Some(table) = share.table("priorities", &KEYS)? {
        for class in Class::ALL {
            priorities.patterns.push((class, patterns(&table, class.name())?));
        }
    }
    priorities.patterns.retain(|(_, patterns)| !patterns.is_empty());
    Ok(priorities)
}

pub(crate) fn class(text: &str) -> Result<Class, String> {
    let found = Class::ALL.into_iter().find(|class| class.name().eq_ignore_ascii_case(text));
    found.ok_or_else(|| match closest(text, KEYS.known.iter().copied()) {
        Some(meant) => format!("{text:?} is not a priority; did you mean {meant:?}?"),
        None => format!("{text:?} is not a priority; from the highest, they are {}", KEYS.known.join(", ")),
    })
}
