//! Puts one part of a configuration on top of another, and tells two apart. Each value keeps its place in its own text.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::config::bandwidth::LIMIT_KEYS;
use crate::edge::Url;

/// Each value is in TOML.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) key: String,
    pub(crate) before: Option<String>,
    pub(crate) after: Option<String>,
}

impl Change {
    /// The subscription that it is to.
    pub(crate) fn share(&self) -> Option<&str> {
        let rest = self.key.strip_prefix("subscribe.")?;
        rest.strip_prefix('"').map_or(rest.split('.').next(), |quoted| quoted.split('"').next())
    }
}

/// Key by key, except that a week's limits are replaced together, jobs by their names and rules by their prefixes.
pub(super) fn overlay<'a>(base: &mut DeTable<'a>, top: &DeTable<'a>) {
    overlay_at(&[], base, top);
}

fn overlay_at<'a>(path: &[&str], base: &mut DeTable<'a>, top: &DeTable<'a>) {
    if matches!(path, ["bandwidth"] | ["peers", _, "bandwidth"])
        && LIMIT_KEYS.iter().any(|key| top.contains_key(*key))
    {
        LIMIT_KEYS.into_iter().for_each(|key| drop(base.remove(key)));
    }
    for (key, new) in top {
        let path = [path, &[&**key.get_ref()]].concat();
        match (&path[..], base.get_mut(&**key.get_ref()).map(Spanned::get_mut), new.get_ref()) {
            (["job"] | ["proxy", "rule"], Some(old), newer) => {
                let replaced = Vec::from_iter(items(newer, new).iter().map(identity));
                let kept = items(old, new).into_iter().filter(|item| !replaced.contains(&identity(item)));
                *old = DeValue::Array(kept.chain(items(newer, new)).collect());
            }
            (
                [_] | ["subscribe" | "peers", _] | ["peers", _, "bandwidth"],
                Some(DeValue::Table(old)),
                DeValue::Table(new),
            ) => {
                overlay_at(&path, old, new);
            }
            _ => drop(base.insert(key.clone(), new.clone())),
        }
    }
}

/// The items of a list. Any other value is a list of one, and is given the place of `near`.
pub(super) fn items<'a>(value: &DeValue<'a>, near: &Spanned<DeValue<'a>>) -> Vec<Spanned<DeValue<'a>>> {
    match value {
        DeValue::Array(items) => items.to_vec(),
        one => vec![Spanned::new(near.span(), one.clone())],
    }
}

pub(super) fn text_of<'a>(table: &'a DeValue<'_>, key: &str) -> Option<&'a str> {
    table.get(key)?.get_ref().as_str().map(str::trim)
}

/// What a job or a rule is known by: its name or its prefix.
fn identity(item: &Spanned<DeValue<'_>>) -> Option<String> {
    let prefix = || Some(Url::parse(text_of(item.get_ref(), "prefix")?).ok()?.to_string());
    text_of(item.get_ref(), "name").map(String::from).or_else(prefix)
}

/// Every value as TOML, by its dotted key. A subscription is listed even if it has no key.
pub(super) fn flatten(layer: &DeTable<'_>) -> BTreeMap<String, String> {
    fn walk(path: &str, value: &Spanned<DeValue<'_>>, found: &mut BTreeMap<String, String>) {
        match value.get_ref() {
            _ if ["job", "proxy.rule"].contains(&path) => {
                for item in items(value.get_ref(), value) {
                    found.insert(
                        format!("{path}.{}", identity(&item).unwrap_or_default()),
                        show(item.get_ref()),
                    );
                }
            }
            DeValue::Table(table) if !table.is_empty() || !path.starts_with("subscribe.") => {
                table.iter().for_each(|(key, value)| walk(&join(path, key.get_ref()), value, found));
            }
            value => drop(found.insert(path.into(), show(value))),
        }
    }
    let mut found = BTreeMap::new();
    layer.iter().for_each(|(key, value)| walk(key.get_ref(), value, &mut found));
    found
}

fn join(path: &str, key: &str) -> String {
    if key.contains('.') { format!("{path}.{key:?}") } else { format!("{path}.{key}") }
}

/// The value as TOML, on one line.
fn show(value: &DeValue<'_>) -> String {
    match value {
        DeValue::String(text) => format!("{text:?}"),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(value) => value.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(items) => {
            format!("[{}]", Vec::from_iter(items.iter().map(|it| show(it.get_ref()))).join(", "))
        }
        DeValue::Table(table) if table.is_empty() => "{}".into(),
        DeValue::Table(table) => {
            let mut entries = Vec::from_iter(table);
            entries.sort_by_key(|(key, _)| key.span().start);
            let entries =
                entries.iter().map(|(key, value)| format!("{} = {}", key.get_ref(), show(value.get_ref())));
            format!("{{ {} }}", Vec::from_iter(entries).join(", "))
        }
    }
}

pub(super) fn differences(old: &BTreeMap<String, String>, new: &BTreeMap<String, String>) -> Vec<Change> {
    let change = |key: &String| Change {
        key: key.clone(),
        before: old.get(key).cloned(),
        after: new.get(key).cloned(),
    };
    BTreeSet::from_iter(old.keys().chain(new.keys()))
        .into_iter()
        .map(change)
        .filter(|it| it.before != it.after)
        .collect()
}
