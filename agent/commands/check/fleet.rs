//! `[manager]`, `[admin]`, `[log]` and `[[hook]]` as understood. Their JSON has the keys that the file has, so the
//! TOML is made from it.

use std::path::Path;

use serde_json::{Value, json};

use super::edge::allowed;
use super::lines_of_json;
use crate::config::Config;
use crate::hooks::Hook;
use crate::report::units;

pub(super) fn manager(config: &Config) -> Value {
    let folders = |folders: &[std::path::PathBuf]| {
        Vec::from_iter(folders.iter().map(|it| it.to_string_lossy().into_owned()))
    };
    json!(config.manager.as_ref().map(|it| json!({ "peer": it.peer, "folders": folders(&it.folders) })))
}

pub(super) fn admin(config: &Config) -> Value {
    json!(config.admin.as_ref().map(|admin| {
        let tls = |part: usize| admin.tls.as_ref().map(|files| files[part].to_string_lossy());
        json!({
            "listen": admin.door.listen,
            "allow": allowed(&admin.door),
            "certificate": tls(0),
            "key": tls(1),
            "host_names": admin.host_names,
            "require_token": admin.requires_token,
        })
    }))
}

pub(super) fn log(config: &Config) -> Value {
    let format = if config.log.is_json { "json" } else { "text" };
    json!({ "format": format, "access": config.log.access.as_deref().map(Path::to_string_lossy) })
}

fn hook(hook: &Hook) -> Value {
    json!({ "command": hook.program, "on": Vec::from_iter(hook.events.iter().map(|it| it.word())), "shares": hook.shares })
}

pub(super) fn hooks_as_json(config: &Config) -> Value {
    let with_timeout = |own: &Hook| {
        let mut json = hook(own);
        json["timeout_seconds"] = own.timeout.as_secs_f64().into();
        json
    };
    config.hooks.iter().map(with_timeout).collect()
}

pub(super) fn as_toml(config: &Config) -> Vec<String> {
    let table = |heading: &str, keys: Value| Some(format!("{heading}{}", lines_of_json(keys.as_object()?)));
    let hooks = config.hooks.iter().map(|own| {
        Some(format!("{}\ntimeout = \"{}\"", table("[[hook]]", hook(own))?, units::duration(own.timeout)))
    });
    let tables =
        [table("[manager]", manager(config)), table("[admin]", admin(config)), table("[log]", log(config))];
    tables.into_iter().chain(hooks).flatten().collect()
}
