//! `send`: an agent with a throw-away key and home, whose only peer is whoever holds the ticket.
//! Neither key is ever written to disk.

use std::fs;
use std::path::{Path, PathBuf};

use longhaul_engine::{PeerSettings, Priorities, PublishSettings, Readers, Settings, ShareSettings};
use longhaul_lar::Filter;
use longhaul_transport::{Address, Identity};
use tracing::Level;

use crate::agent::{Agent, Notes};
use crate::cli::{Patterns, SendArgs};
use crate::config::{DEFAULT_MAX_DELETION_PERCENT, DEFAULT_RESCAN, values};
use crate::exit::{Done, usage};
use crate::home::Home;
use crate::signals::Stop;
use crate::ticket::{self, GUEST, Purpose, SENDER, SHARE, Ticket};
use crate::{logging, report};

const HOME_PREFIX: &str = "longhaul-send-";

pub(crate) async fn run(args: SendArgs) -> anyhow::Result<Done> {
    let mut stop = Stop::for_command()?;
    logging::start(Level::INFO)?;
    ticket::check_count(&args.advertise)?;
    let scratch = Home::temporary(&std::env::temp_dir(), HOME_PREFIX)?;
    let home = Home::locate(Some(scratch.path()), None)?;
    let (path, filter) = offer(&args.path, args.patterns, home.folder())?;

    let (identity, guest) = (Identity::generate(), Identity::generate());
    let share = PublishSettings {
        writers: Default::default(),
        source: longhaul_lar::Source::Folder(path),
        to: Readers::Only(vec![guest.id()]),
        barred: Vec::new(),
        filter,
        rescan: DEFAULT_RESCAN,
        watch: true,
        lend: true,
        max_deletion_percent: DEFAULT_MAX_DELETION_PERCENT,
        priorities: Priorities::default(),
        confirm_command: home.confirm_command(SHARE),
    };
    let settings = Settings {
        peers: [(GUEST.to_owned(), PeerSettings::new(guest.id(), Vec::new()))].into(),
        shares: [(SHARE.to_owned(), ShareSettings::Publish(share))].into(),
        bandwidth: args.limit.schedule(),
        ..Settings::default()
    };
    let (sender, listen) = (identity.id(), args.listen.unwrap_or_else(|| values::every_interface(0)));
    let notes = Notes { name: SENDER.to_owned(), ..Notes::default() };
    let mut agent =
        Agent::start(&home, identity, listen, settings, Vec::new(), &Default::default(), notes).await?;
    agent.answer(None);

    let announce = || {
        let addresses = ticket::addresses(args.advertise, agent.engine().local_addr())?;
        let places = addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
        report::print(Ticket { sender, guest_seed: guest.seed(), addresses }.spell(Purpose::Files))?;
        report::note(format_args!(
            "Serving {} at {places} until stopped.\n\
             Anyone who has the ticket above can fetch it with `longhaul get TICKET DIR`.",
            args.path.display()
        ));
        Ok(Done::Fully)
    };
    let announced = announce();
    if announced.is_ok() {
        stop.requested().await;
    }
    stop.unless_repeated(agent.stop()).await?;
    announced
}

/// The folder to publish, and the part of it that is offered.
fn offer(path: &Path, patterns: Patterns, home: &Path) -> anyhow::Result<(PathBuf, Filter)> {
    let Patterns { include, mut exclude } = patterns;
    let refuse = |why: &dyn std::fmt::Display| usage(format_args!("cannot send {}: {why}", path.display()));
    let real = fs::canonicalize(path).map_err(|error| refuse(&error))?;
    match (real.parent(), real.file_name()) {
        _ if real.is_dir() => {
            fs::read_dir(&real).map_err(|error| refuse(&error))?;
            if fs::canonicalize(home).map_or(true, |home| home.starts_with(&real)) {
                // The name is random and holds no wildcard, so it matches nothing else.
                exclude.extend(home.file_name().map(|name| format!("{}/", name.display())));
            }
            Ok((real, Filter::new(&include, &exclude).map_err(usage)?))
        }
        (Some(folder), Some(name)) if real.is_file() => {
            if !include.is_empty() || !exclude.is_empty() {
                return Err(refuse(&"--include and --exclude apply only to a folder"));
            }
            fs::File::open(&real).map_err(|error| refuse(&error))?;
            fs::read_dir(folder)
                .map_err(|error| refuse(&format_args!("its folder cannot be read: {error}")))?;
            Ok((folder.to_owned(), Filter::only(name)))
        }
        _ => Err(refuse(&"it is neither a file nor a folder")),
    }
}
