//! The `[publish.NAME]` and `[subscribe.NAME]` tables as understood. A service's secrets are left out.

use std::path::Path;

use longhaul_engine::Priorities;
use serde_json::{Map, Value, json};

use super::{heading, lines, lines_of_json, list, path_text, text, writing};
use crate::config::writing::writer_names;
use crate::config::{Publish, Subscribe, freshness};
use crate::remote::Protocol;
use crate::report::units;

pub(super) fn publish_as_toml(name: &str, share: &Publish) -> String {
    let writers = match writer_names(&share.settings).is_empty() {
        true => "\n# no writers: it is read-only everywhere".into(),
        false => lines_of_json(&writing::of_origin(&share.settings)),
    };
    format!(
        "[{}]{}\nto = {}\ninclude = {}\nexclude = {}\nrescan = \"{}\"\nmax_deletion = \"{}%\"{}{writers}",
        heading("publish", name),
        source_as_toml(share),
        list(&share.to),
        list(&share.include),
        list(&share.exclude),
        units::duration(share.settings.rescan),
        share.settings.max_deletion_percent,
        priorities_as_toml(&share.settings.priorities)
    )
}

pub(super) fn subscribe_as_toml(name: &str, share: &Subscribe) -> String {
    let mirror = match &share.settings.mirror {
        Some(mirror) => format!(
            "mirror = {}\ninclude = {}\nexclude = {}\nrescan = \"{}\"\nsetuid = {}\nautomatic = {}{}",
            path_text(mirror),
            list(&share.include),
            list(&share.exclude),
            units::duration(share.settings.rescan),
            share.settings.setuid,
            share.settings.automatic,
            priorities_as_toml(&share.settings.priorities)
        ),
        None => "# no mirror: it is cached on demand".to_owned(),
    };
    format!(
        "[{}]\nfrom = {}\nrelay = {}\nlend = {}\n{mirror}\n{}{}",
        heading("subscribe", name),
        text(&share.from),
        share.settings.relay,
        share.settings.lend,
        freshness_as_toml(share),
        lines_of_json(&writing::of_subscriber(&share.settings.writing))
    )
}

pub(super) fn publish_as_json(share: &Publish) -> Value {
    json!({
        "path": share.settings.source.folder().map(Path::to_string_lossy),
        "remote": remote_as_json(share),
        "to": share.to,
        "include": share.include,
        "exclude": share.exclude,
        "rescan_seconds": share.settings.rescan.as_secs_f64(),
        "watch": share.settings.watch,
        "lend": share.settings.lend,
        "max_deletion_percent": share.settings.max_deletion_percent,
        "writers": writer_names(&share.settings),
        "writing": writing::of_origin(&share.settings),
        "priority": share.settings.priorities.default,
        "priorities": priorities_as_json(&share.settings.priorities),
    })
}

pub(super) fn subscribe_as_json(share: &Subscribe) -> Value {
    json!({
        "from": share.from,
        "mirror": share.settings.mirror.as_deref().map(Path::to_string_lossy),
        "relay": share.settings.relay,
        "include": share.include,
        "exclude": share.exclude,
        "rescan_seconds": share.settings.rescan.as_secs_f64(),
        "setuid": share.settings.setuid,
        "lend": share.settings.lend,
        "automatic": share.settings.automatic,
        "writing": writing::of_subscriber(&share.settings.writing),
        "freshness": share.settings.freshness.default,
        "freshness_patterns": freshness_patterns_as_json(share),
        "max_age_seconds": share.settings.freshness.max_age.map(|age| age.as_secs_f64()),
        "priority": share.settings.priorities.default,
        "priorities": priorities_as_json(&share.settings.priorities),
    })
}

fn source_as_toml(share: &Publish) -> String {
    let Some(remote) = &share.remote else {
        let path = share.settings.source.folder().map(path_text);
        return lines([
            ("path", path),
            ("watch", Some(share.settings.watch.into())),
            ("lend", Some(share.settings.lend.into())),
        ]);
    };
    lines([
        ("url", Some(remote.location.to_string().into())),
        ("endpoint", remote.endpoint.clone().map(Into::into)),
        ("region", (remote.location.protocol == Protocol::S3).then(|| remote.region.clone().into())),
        ("credentials", remote.credentials_file.as_deref().map(path_text)),
        ("owner", Some(format!("{}:{}", remote.ownership.uid, remote.ownership.gid).into())),
        ("umask", Some(format!("{:03o}", remote.ownership.umask).into())),
    ])
}

fn remote_as_json(share: &Publish) -> Option<Value> {
    let remote = share.remote.as_ref()?;
    Some(json!({
        "url": remote.location.to_string(),
        "endpoint": remote.endpoint,
        "region": (remote.location.protocol == Protocol::S3).then_some(&remote.region),
        "credentials": remote.credentials_file.as_ref().map(|path| path.to_string_lossy()),
        "uid": remote.ownership.uid,
        "gid": remote.ownership.gid,
        "umask": format!("{:03o}", remote.ownership.umask),
    }))
}

fn freshness_as_toml(share: &Subscribe) -> String {
    let rules = &share.settings.freshness;
    let patterns = share.freshness_patterns.iter().map(|(freshness, patterns)| {
        format!("\nfreshness_patterns.{} = {}", freshness::word(*freshness), list(patterns))
    });
    let age = rules.max_age.map(|age| format!("\nmax_age = \"{}\"", units::duration(age)));
    format!("freshness = \"{}\"{}", freshness::word(rules.default), String::from_iter(patterns.chain(age)))
}

fn freshness_patterns_as_json(share: &Subscribe) -> Map<String, Value> {
    share
        .freshness_patterns
        .iter()
        .map(|(freshness, patterns)| (freshness::word(*freshness).to_owned(), json!(patterns)))
        .collect()
}

fn priorities_as_toml(priorities: &Priorities) -> String {
    let default = priorities.default.map(|class| format!("\npriority = \"{class}\""));
    let patterns = priorities
        .patterns
        .iter()
        .map(|(class, patterns)| format!("\npriorities.{class} = {}", list(patterns)));
    default.into_iter().chain(patterns).collect()
}

fn priorities_as_json(priorities: &Priorities) -> Map<String, Value> {
    priorities.patterns.iter().map(|(class, patterns)| (class.to_string(), json!(patterns))).collect()
}
