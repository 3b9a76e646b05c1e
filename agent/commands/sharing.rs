//! `publish` and `subscribe`, which edit the configuration, and `reload`. Run again, they add to what is there.

use std::io::{self, ErrorKind};
use std::path::Path;

use rustix::fs::Access;

use crate::cli::{Patterns, PublishArgs, SubscribeArgs};
use crate::config::Config;
use crate::config::edit::{self, Draft};
use crate::exit::{Done, usage};
use crate::fleet::{Request, Steward};
use crate::home::{self, Home};
use crate::{control, report};

pub(crate) async fn publish(home: &Home, args: PublishArgs) -> anyhow::Result<Done> {
    if args.path.as_deref().is_some_and(is_url) {
        // The URL is not repeated, since it may hold a password.
        return Err(usage(format_args!(
            "`publish` takes only a folder; to publish a bucket or a server, give [publish.{}] a `url` in {} (see \
             docs/services.md)",
            args.share,
            home.config().display()
        )));
    }
    let (name, folder) = (&args.share, args.path.as_deref().map(home::absolute).transpose()?);
    if let Some(Err(error)) = folder.as_deref().map(std::fs::read_dir) {
        return Err(usage(format_args!("cannot publish {}: {error}", folder.unwrap_or_default().display())));
    }
    let ((), config) = edit::amend(home, home.identity()?.id(), |draft, config| {
        let (table, old) = (["publish", name], config.publish.get(name));
        match (old.map(|share| &share.settings.source), &folder) {
            (None, None) => return Err(usage(format_args!("{name} is a new share, so it needs a folder"))),
            (None, _) if args.to.is_empty() && args.writers.iter().all(|it| *it == config.name) => {
                return Err(usage("say who may read it, with --to PEER or --to '*'"));
            }
            (None, Some(folder)) => draft.set(&table, "path", text_of(folder)?),
            // Its subscribers would take that for a deletion of everything.
            (Some(source), Some(folder)) if !source.folder().is_some_and(|old| is_same(old, folder)) => {
                return Err(usage(format_args!(
                    "{name} is published from {source}; to move it, edit the configuration"
                )));
            }
            (Some(_), _) => {}
        }
        let is_open = old.iter().flat_map(|share| &share.to).chain(&args.to).any(|reader| reader == "*");
        let readers = args.to.iter().chain(args.writers.iter().filter(|it| !is_open && **it != config.name));
        readers.for_each(|reader| draft.add(&table, "to", reader.trim()));
        args.writers.iter().for_each(|writer| draft.add(&table, "writers", writer.trim()));
        add_patterns(draft, &table, &args.patterns);
        Ok(())
    })?;
    let share = &config.publish[name];
    let readers = if share.to.iter().any(|it| it == "*") { "every peer".into() } else { share.to.join(", ") };
    report::print(format_args!("{name} is published from {} to {readers}.", share.settings.source))?;
    conclude(home, &config).await
}

pub(crate) async fn subscribe(home: &Home, args: SubscribeArgs) -> anyhow::Result<Done> {
    let (name, mirror) = (&args.share, args.mirror.as_deref().map(home::absolute).transpose()?);
    // One that policy has made becomes the site's own, just as it is.
    let in_force = Steward::look(home)?;
    let old = in_force.config.subscribe.get(name);
    if let Some(folder) = args.mirror.as_deref().filter(|_| old.is_none_or(|it| it.settings.mirror.is_none()))
    {
        check_writable(folder)?;
    }
    let ((), config) = edit::amend(home, home.identity()?.id(), |draft, config| {
        let (table, own) = (["subscribe", name], config.subscribe.get(name));
        let only = config.peers.keys().next().filter(|_| config.peers.len() == 1);
        let usual = old.map(|share| &share.from).or(config.manager.as_ref().map(|it| &it.peer)).or(only);
        let from = args
            .from
            .as_ref()
            .or(usual)
            .ok_or_else(|| usage("say which peer publishes it, with --from PEER"))?;
        match old {
            Some(old) if old.from != *from => {
                return Err(usage(format_args!(
                    "{name} comes from {}; to change that, edit the configuration",
                    old.from
                )));
            }
            _ if own.is_some() => {}
            _ => draft.set(&table, "from", from),
        }
        match (old.and_then(|share| share.settings.mirror.as_deref()), &mirror) {
            (Some(old), Some(new)) if !is_same(old, new) => {
                return Err(usage(format_args!(
                    "{name} is mirrored in {}; to move it, edit the configuration",
                    old.display()
                )));
            }
            _ if own.is_some_and(|share| share.settings.mirror.is_some()) => {}
            (Some(folder), _) => draft.set(&table, "mirror", text_of(folder)?),
            (None, Some(new)) => draft.set(&table, "mirror", text_of(new)?),
            _ => {}
        }
        add_patterns(draft, &table, &args.patterns);
        Ok(())
    })?;
    let share = &config.subscribe[name];
    let place = share
        .settings
        .mirror
        .as_ref()
        .map_or("cached on demand".into(), |it| format!("mirrored in {}", it.display()));
    report::print(format_args!("{name} comes from {}, and is {place}.", share.from))?;
    conclude(home, &config).await
}

pub(crate) async fn reload(home: &Home) -> anyhow::Result<Done> {
    control::fleet::<()>(home, Request::Reload).await?;
    let status = control::status(home).await?;
    status.policy.refusal().iter().chain(&status.engine.warnings).for_each(report::warn);
    report::print("The agent has reloaded.").map(|()| Done::Fully)
}

pub(super) async fn reload_if_running(home: &Home) -> anyhow::Result<Done> {
    if control::status(home).await.is_ok() {
        return reload(home).await;
    }
    report::print(format_args!("Start the agent with `{}`.", home.run_command())).map(|()| Done::Fully)
}

async fn conclude(home: &Home, config: &Config) -> anyhow::Result<Done> {
    config.warnings.iter().for_each(report::warn);
    reload_if_running(home).await
}

fn add_patterns(draft: &mut Draft, table: &[&str], Patterns { include, exclude }: &Patterns) {
    include.iter().for_each(|pattern| draft.add(table, "include", pattern));
    exclude.iter().for_each(|pattern| draft.add(table, "exclude", pattern));
}

fn is_url(path: &Path) -> bool {
    let is_scheme = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    path.to_string_lossy().split_once("://").is_some_and(|(scheme, _)| is_scheme(scheme))
}

/// Refuses a folder for mirrors that this user can neither write in nor make.
pub(super) fn check_writable(folder: &Path) -> anyhow::Result<()> {
    if is_url(folder) {
        return Err(usage("a mirror is kept in a local folder, not at a URL"));
    }
    let folder = home::absolute(folder)?;
    for nearest in folder.ancestors() {
        // With the dot, what is not a folder fails too.
        let access = rustix::fs::access(nearest.join("."), Access::WRITE_OK | Access::EXEC_OK);
        match access.map_err(io::Error::from) {
            Ok(()) => break,
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                return Err(usage(format_args!(
                    "cannot write in {}: {error}; choose another folder, or give this one to the agent's user",
                    folder.display()
                )));
            }
        }
    }
    Ok(())
}

fn is_same(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

/// The path as the configuration takes it.
pub(super) fn text_of(path: &Path) -> anyhow::Result<String> {
    let text =
        path.to_str().ok_or_else(|| usage("a configuration cannot name a folder whose path is not UTF-8"))?;
    Ok(if text.trim_end() == text { text.into() } else { format!("{text}/") })
}
