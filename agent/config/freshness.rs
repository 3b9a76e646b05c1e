//! A subscription's `freshness`, `freshness_patterns` and `max_age`.

use longhaul_engine::{Freshness, FreshnessRules};
use longhaul_lar::Filter;

use super::table::{Keys, Problem, Table};
use super::{paths, values};

const ALL: [Freshness; 3] = [Freshness::Strict, Freshness::Lease, Freshness::Relaxed];
const KEYS: Keys = Keys { known: &["strict", "lease", "relaxed"], reserved: &[], mistaken: &[] };

type Patterns = Vec<(Freshness, Vec<String>)>;

pub(crate) fn word(freshness: Freshness) -> &'static str {
    match freshness {
        Freshness::Strict => "strict",
        Freshness::Lease => "lease",
        Freshness::Relaxed => "relaxed",
    }
}

/// Also returns the patterns as they were written.
pub(super) fn read(share: &Table<'_>) -> Result<(FreshnessRules, Patterns), Problem> {
    let parse = |text: &str| {
        let found = ALL.into_iter().find(|it| text.eq_ignore_ascii_case(word(*it)));
        found.ok_or_else(|| {
            format!("{text:?} is not \"strict\", \"lease\" or \"relaxed\"; an age goes in `max_age`")
        })
    };
    let mut rules = FreshnessRules {
        default: share.parse("freshness", parse)?.unwrap_or_default(),
        patterns: Vec::new(),
        max_age: share.parse("max_age", values::duration)?,
    };
    let mut written = Patterns::new();
    if let Some(table) = share.table("freshness_patterns", &KEYS)? {
        for freshness in ALL {
            let patterns = paths::patterns(&table, word(freshness))?;
            if !patterns.is_empty() {
                rules
                    .patterns
                    .push((freshness, Filter::new(&patterns, &[]).map_err(|error| table.problem(error))?));
                written.push((freshness, patterns));
            }
        }
    }
    let is_relaxed = written.iter().map(|it| it.0).chain([rules.default]).any(|it| it == Freshness::Relaxed);
    match share.get("max_age").filter(|_| !is_relaxed) {
        Some(field) => {
            Err(field.problem("it applies only to what is relaxed; add `freshness = \"relaxed\"`"))
        }
        None => Ok((rules, written)),
    }
}
