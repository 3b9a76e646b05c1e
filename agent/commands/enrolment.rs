//! `invite`, `join` and `revoke`.

use anyhow::{Context, anyhow};
use longhaul_transport::{Address, Endpoint, Error, Identity, PeerId, Priority};
use tokio::time::timeout;

use super::{init, sharing};
use crate::cli::{InviteArgs, JoinArgs, RevokeArgs};
use crate::config::edit::{self, Draft};
use crate::config::{Config, values};
use crate::control;
use crate::exit::{Done, failure, usage};
use crate::fleet::enrolment::{Application, Contact, MAX_MESSAGE_BYTES, PATIENCE, Welcome};
use crate::fleet::{Invited, Inviting, Request, Revoked};
use crate::home::{self, Home};
use crate::report::{self, units};
use crate::ticket::{self, Purpose, Ticket};

pub(crate) async fn invite(home: &Home, args: InviteArgs) -> anyhow::Result<Done> {
    let order = Inviting {
        name: args.name.clone(),
        shares: Some(args.shares).filter(|shares| !shares.is_empty()),
        addresses: Some(args.advertise.iter().map(Address::to_string).collect()),
        expires_seconds: args.expires.map(|life| life.as_secs().max(1)),
        may_write: args.write,
    };
    let invited: Invited = control::fleet(home, Request::Invite(order)).await?;
    if args.format.json {
        return report::print_json(&invited).map(|()| Done::Fully);
    }
    report::print(&invited.token)?;
    let offer = match &invited.shares[..] {
        [] => "It subscribes to nothing, since no share is open to every peer; name some with --share."
            .to_owned(),
        shares => format!("It subscribes to {}.", shares.join(", ")),
    };
    report::note(format_args!(
        "At {}, run `longhaul join TOKEN` with the token above. It works once, until {}, and dials {}.\n{offer}",
        args.name,
        units::moment(invited.expires, &control::zone(None)),
        invited.addresses.join(" or "),
    ));
    Ok(Done::Fully)
}

pub(crate) async fn revoke(home: &Home, args: RevokeArgs) -> anyhow::Result<Done> {
    let revoked: Revoked = control::fleet(home, Request::Revoke { site: args.site, undo: args.undo }).await?;
    if args.format.json {
        report::print_json(&revoked)?;
    } else {
        report::print(revoked.message)?;
    }
    Ok(Done::Fully)
}

pub(crate) async fn join(home: &Home, args: JoinArgs) -> anyhow::Result<Done> {
    let ticket = ticket::from_argument(&args.token, Purpose::Invitation)?;
    let folder = args.into.clone().unwrap_or_else(|| home.shares());
    let into = sharing::text_of(&home::absolute(&folder)?)?;
    // All that can be refused here is refused before the token is spent.
    let (identity, _) = init::key(home)?;
    if home.config().exists() {
        Config::load(home, Some(identity.id())).map_err(usage)?;
    }
    if args.into.is_some() || !args.cache {
        sharing::check_writable(&folder)?;
    }
    let (welcome, addresses) = apply(&ticket, &identity).await?;
    init::configuration(home, &welcome.name)?;
    let plan = Plan { inviter: ticket.sender, addresses, welcome, into, args };
    let (lines, _) = edit::amend(home, identity.id(), |draft, config| plan.write(draft, config))
        .context("the invitation is accepted; mend this, and join again with the same token")?;
    report::print(lines.join("\n"))?;
    sharing::reload_if_running(home).await
}

/// Applies to the inviter. Also returns its addresses that are worth keeping: every host name, and the IP address that
/// has answered.
async fn apply(ticket: &Ticket, identity: &Identity) -> anyhow::Result<(Welcome, Vec<String>)> {
    let guest = Identity::from_seed(ticket.guest_seed);
    let endpoint = Endpoint::bind(ticket::local_address(&ticket.addresses), &guest).map_err(failure)?;
    let talk = async {
        let connection = endpoint.connect(&ticket.addresses, ticket.sender).await?;
        let (mut send, mut receive) = connection.open(Priority(0)).await?;
        let application = Application::new(identity, ticket.sender, guest.id());
        send.write(serde_json::to_vec(&application).unwrap_or_default().into()).await?;
        send.finish();
        Ok((receive.read_to_end(MAX_MESSAGE_BYTES).await?, connection.remote()))
    };
    let answer = timeout(2 * PATIENCE, talk).await;
    endpoint.close().await;
    let (bytes, remote) = answer.unwrap_or(Err(Error::TimedOut)).map_err(|error| match error {
        // To an agent, the key of an invitation that it has forgotten is that of any stranger.
        Error::Refused(why) if why.contains(&guest.id().to_string()) => {
            anyhow!("the invitation has expired, or has been withdrawn or replaced; ask for a new one")
        }
        Error::Refused(why) => failure(why),
        error => anyhow!("cannot reach the site that has invited this one: {error}"),
    })?;
    let welcome: Welcome =
        serde_json::from_slice(&bytes).context("the inviter's answer is not understood")?;
    let shares = welcome.shares.iter().flat_map(|(share, origin)| [share, &origin.name]);
    for name in [&welcome.name, &welcome.inviter, &welcome.manager.name].into_iter().chain(shares) {
        values::name(name).map_err(|why| anyhow!("the inviter's answer is not understood: {why}"))?;
    }
    let is_kept = |address: &&Address| address.literal().is_none_or(|literal| literal == remote);
    let kept = Vec::from_iter(ticket.addresses.iter().filter(is_kept).map(Address::to_string));
    Ok((welcome, if kept.is_empty() { vec![remote.to_string()] } else { kept }))
}

struct Plan {
    inviter: PeerId,
    addresses: Vec<String>,
    welcome: Welcome,
    into: String,
    args: JoinArgs,
}

impl Plan {
    /// What the configuration already says stays. Says what it has done.
    fn write(&self, draft: &mut Draft, config: &Config) -> anyhow::Result<Vec<String>> {
        let Welcome { name, inviter, manager, shares } = &self.welcome;
        if config.peers.is_empty() {
            draft.set(&[], "name", name);
        }
        let list = |draft: &mut Draft, Contact { name, id }: &Contact| {
            match config.peers.iter().find(|(_, peer)| peer.id == *id) {
                Some((own, _)) => return Ok(own.clone()),
                None if config.peers.contains_key(name) => {
                    return Err(usage(format_args!(
                        "the configuration has another peer called {name}; rename or remove it"
                    )));
                }
                None => draft.set(&["peers", name], "id", id.to_string()),
            }
            Ok(name.clone())
        };
        let inviter = list(draft, &Contact { name: inviter.clone(), id: self.inviter })?;
        match &self.addresses[..] {
            _ if config.peers.get(&inviter).is_some_and(|peer| !peer.addresses.is_empty()) => {}
            [one] => draft.set(&["peers", &inviter], "address", one),
            several => several.iter().for_each(|address| draft.add(&["peers", &inviter], "address", address)),
        }
        let mut lines = vec![format!("Joined {inviter} as {name}.")];
        if config.manager.is_none() && !self.args.no_manager {
            let manager = list(draft, manager)?;
            draft.set(&["manager"], "peer", &manager);
            draft.add(&["manager"], "folders", &self.into);
            lines.push(format!("{manager} manages this site, and may put mirrors in {}.", self.into));
        }
        for (share, origin) in shares {
            if config.subscribe.contains_key(share) || config.publish.contains_key(share) {
                lines.push(format!("{share} is configured here already, and is left as it is."));
                continue;
            }
            let origin = list(draft, origin)?;
            let mirror = format!("{}/{share}", self.into.trim_end_matches('/'));
            draft.set(&["subscribe", share], "from", origin);
            if self.args.cache {
                lines.push(format!("{share} is cached on demand."));
            } else {
                draft.set(&["subscribe", share], "mirror", &mirror);
                lines.push(format!("{share} is mirrored in {mirror}."));
            }
        }
        Ok(lines)
    }
}
