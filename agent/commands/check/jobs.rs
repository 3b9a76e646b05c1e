//! The `[[job]]` tables as understood.

use longhaul_transport::Limit;
use serde_json::{Value, json};

use super::{lines, path_text};
use crate::jobs::{self, Definition, When};
use crate::report::units;

pub(super) fn as_toml(Definition { name, order, when }: &Definition) -> String {
    let text = |text: &str| Some(toml::Value::from(text));
    let list = |items: Vec<String>| (!items.is_empty()).then(|| items.into());
    let size = |bytes: Option<u64>| text(&format!("{} B", bytes?));
    let paths = order.paths.iter().map(|path| path.as_text().into_owned()).collect();
    let mut keys = vec![
        ("name", text(name)),
        ("share", text(&order.share).filter(|_| order.urls.is_none())),
        ("action", text(jobs::verb(order.action)).filter(|_| order.urls.is_none())),
        ("urls", order.urls.clone().map(Into::into)),
        ("path", list(paths)),
        (if order.urls.is_some() { "url_list" } else { "list" }, order.list.as_deref().map(path_text)),
        ("include", list(order.include.clone())),
        ("exclude", list(order.exclude.clone())),
        ("depth", order.depth.map(Into::into)),
        ("min_size", size(order.min_bytes)),
        ("max_size", size(order.max_bytes)),
        ("priority", text(order.priority.name())),
        ("rate", text(&units::limit(Limit::from_bits_per_second(order.bits_per_second)))),
    ];
    let remark = match when {
        When::Configured => "\n# once, as soon as it is configured".to_owned(),
        When::At(time) => {
            keys.push(("at", text(&time.to_string())));
            String::new()
        }
        When::Cron { text: pattern, cron, zone } => {
            keys.extend([("cron", text(pattern)), ("timezone", zone.iana_name().and_then(text))]);
            format!("\n# {}", cron.describe())
        }
    };
    format!("[[job]]{}{remark}", lines(keys))
}

pub(super) fn as_json(Definition { name, order, when }: &Definition) -> Value {
    let mut json = json!(order);
    json["name"] = json!(name);
    (json["cron"], json["timezone"], json["at"]) = match when {
        When::Configured => Default::default(),
        When::At(time) => (Value::Null, Value::Null, json!(time)),
        When::Cron { text, zone, .. } => (json!(text), json!(zone.iana_name()), Value::Null),
    };
    json
}
