//! What is wrong with this host: the agent, UDP buffers, watches, and disk space.

use std::path::Path;

use longhaul_engine::Role;
use longhaul_transport::Endpoint;
use walkdir::WalkDir;

use super::{Finding, Level, finding};
use crate::config::Config;
use crate::control::AgentStatus;
use crate::fleet::InForce;
use crate::home::Home;
use crate::report::units;

const WATCH_LIMIT_FILE: &str = "/proc/sys/fs/inotify/max_user_watches";
/// Below these, an index may be unable to commit, or soon will be.
const PROBLEM_FREE_BYTES: u64 = 64 << 20;
const WARNING_FREE_BYTES: u64 = 1 << 30;
const MIN_FREE_FILES: u64 = 1000;

pub(super) fn examine(
    home: &Home,
    in_force: &InForce,
    status: Option<&AgentStatus>,
    endpoint: &Endpoint,
) -> Vec<Finding> {
    let config = &in_force.config;
    let mut findings = vec![agent(home, config, status)];
    let errors =
        status.and_then(|status| status.config_error.clone()).into_iter().chain(in_force.policy.refusal());
    findings.extend(errors.map(|error| finding("config", Level::Problem, error)));
    // The agent's buffers are its own, since it may have other rights than this command.
    let warnings = status.map_or_else(
        || [endpoint.warnings(), Vec::from_iter(home.exposure())].concat(),
        |it| it.engine.warnings.clone(),
    );
    let (buffers, others): (Vec<_>, Vec<_>) =
        warnings.into_iter().partition(|it| it.starts_with(Endpoint::BUFFER_WARNING));
    findings.extend(
        config.warnings.iter().chain(&others).map(|warning| finding("config", Level::Warning, warning)),
    );
    findings.push(match buffers.first() {
        Some(warning) => finding("buffers", Level::Warning, warning),
        None => finding("buffers", Level::Ok, "the kernel grants the UDP buffers that are asked for"),
    });
    let limit = std::fs::read_to_string(WATCH_LIMIT_FILE).ok().and_then(|text| text.trim().parse().ok());
    findings.extend(limit.map(|limit| watches(count_folders(config, limit), limit)));
    findings.extend(disks(home, config, status));
    let stuck = status.into_iter().flat_map(AgentStatus::stuck_shares);
    findings.extend(stuck.map(|why| finding("share", Level::Problem, why)));
    findings
}

fn agent(home: &Home, config: &Config, status: Option<&AgentStatus>) -> Finding {
    if let Some(status) = status {
        return finding("agent", Level::Ok, format!("it is running, on {}", status.listen));
    }
    let (level, rest) = match std::net::UdpSocket::bind(config.listen) {
        Ok(_) => (Level::Warning, format!("; start it with `{}`", home.run_command())),
        Err(error) => (Level::Problem, format!(", and cannot listen on {}: {error}", config.listen)),
    };
    finding("agent", level, format!("it is not running{rest}"))
}

/// Counts the folders that have to be watched, up to twice the limit.
fn count_folders(config: &Config, limit: usize) -> usize {
    let watched = config
        .publish
        .values()
        .filter(|share| share.settings.watch)
        .filter_map(|share| share.settings.source.folder());
    let folders = watched.flat_map(|top| {
        WalkDir::new(top).into_iter().filter_entry(|entry| entry.file_type().is_dir() || entry.depth() == 0)
    });
    folders.flatten().take(limit.saturating_mul(2).saturating_add(1)).count()
}

fn watches(folders: usize, limit: usize) -> Finding {
    let facts = format!(
        "{} to watch, and the kernel allows {limit} for each user",
        units::count(folders as u64, "published folder")
    );
    let advice = format!(
        "raise that with `sysctl -w fs.inotify.max_user_watches={}`",
        (4 * folders).next_power_of_two()
    );
    if folders > limit {
        finding(
            "watches",
            Level::Problem,
            format!("at least {facts}, so changes wait for a rescan; {advice}"),
        )
    } else if folders > limit / 5 * 4 {
        finding("watches", Level::Warning, format!("{facts}; {advice}"))
    } else {
        finding("watches", Level::Ok, facts)
    }
}

fn disks(home: &Home, config: &Config, status: Option<&AgentStatus>) -> Vec<Finding> {
    let shares = Vec::from_iter(status.iter().flat_map(|status| &status.engine.shares));
    let pending = |name: &str| {
        shares.iter().find(|it| it.name == name && it.role == Role::Mirror).map_or(0, |it| it.pending_bytes)
    };
    let mut findings = Vec::from_iter(disk("the home", home.folder(), 0, Level::Problem));
    for (name, mirror) in
        config.subscribe.iter().filter_map(|(name, share)| Some((name, share.settings.mirror.as_ref()?)))
    {
        findings.extend(disk(&format!("the mirror of {name}"), mirror, pending(name), Level::Problem));
    }
    for (name, share) in config.publish.iter().filter(|(_, share)| !share.settings.writers.peers.is_empty()) {
        findings.extend(
            share
                .settings
                .source
                .folder()
                .and_then(|it| disk(&format!("the folder of {name}"), it, 0, Level::Problem)),
        );
    }
    if config.cache.path.is_some() || config.subscribe.values().any(|share| share.settings.mirror.is_none()) {
        let room =
            config.cache.space.size_bytes.saturating_sub(status.map_or(0, |it| it.engine.cache.used_bytes));
        findings.extend(disk(
            "the cache",
            config.cache.path.as_ref().unwrap_or(&home.state()),
            room,
            Level::Warning,
        ));
    }
    findings
}

/// `shortage` is how bad it is to have less than `wanted`.
fn disk(what: &str, path: &Path, wanted: u64, shortage: Level) -> Option<Finding> {
    let disk = path.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok())?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    let (level, rest) = if disk.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY) {
        (Level::Problem, ", but is mounted read-only".into())
    } else if disk.f_files > 0 && disk.f_favail < MIN_FREE_FILES {
        (Level::Problem, format!(", but room for only {} more files", disk.f_favail))
    } else if free < PROBLEM_FREE_BYTES {
        (Level::Problem, "; make room".into())
    } else if free < wanted {
        (shortage, format!(", and is to take {} more", units::bytes(wanted)))
    } else if free < WARNING_FREE_BYTES {
        (Level::Warning, ", which is little".into())
    } else {
        (Level::Ok, String::new())
    };
    Some(finding("disk", level, format!("{what}, {}, has {} free{rest}", path.display(), units::bytes(free))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_few_watches_are_named_with_their_remedy() {
        assert!(
            [10, 90, 101].map(|folders| watches(folders, 100).level)
                == [Level::Ok, Level::Warning, Level::Problem]
        );
        assert!(watches(101, 100).text.contains("sysctl -w fs.inotify.max_user_watches=512"));
    }

    #[test]
    fn a_mirror_that_will_not_fit_is_a_problem_even_before_its_folder_exists() {
        let found = disk("it", &std::env::temp_dir().join("not/there"), u64::MAX, Level::Problem).unwrap();
        assert!(found.level == Level::Problem && found.text.contains("free"), "{}", found.text);
    }
}
