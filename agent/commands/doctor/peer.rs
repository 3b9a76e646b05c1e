//! What is wrong with one peer: its name, UDP, TCP, the path's MTU, the two keys, and its clock.

use std::time::Duration;

use futures_util::future::join_all;
use longhaul_engine::{PeerSettings, PeerStatus, clock_offset};
use longhaul_transport::{Connection, Endpoint, Error, Survey};
use tokio::time::timeout;

use super::{Finding, Level, finding};
use crate::fleet::Request;
use crate::home::Home;
use crate::report::units;
use crate::{clock, control};

const PATIENCE: Duration = Duration::from_secs(10);
/// Tunnels commonly leave this much.
const USUAL_PACKET_BYTES: usize = 1400;
/// Schedules go by the minute, and "newest wins" by the second.
const WARNING_SKEW_SECONDS: f64 = 5.0;
const PROBLEM_SKEW_SECONDS: f64 = 60.0;

/// `live` is what the running agent knows.
pub(super) async fn examine(
    home: &Home,
    endpoint: &Endpoint,
    peer: &PeerSettings,
    live: Option<&PeerStatus>,
) -> Vec<Finding> {
    if peer.is_revoked {
        return vec![finding("key", Level::Warning, "it has been revoked, so it is not tried")];
    }
    let connected = live.filter(|live| live.connected);
    let (mut findings, surveys) = look_up(endpoint, peer, connected.is_none()).await;
    findings.extend(surveys.iter().flat_map(path));
    let mut handshakes = Vec::from_iter(surveys.into_iter().filter_map(|survey| survey.handshake));
    handshakes.sort_by_key(Result::is_err);
    let verdict = match (connected, handshakes.first()) {
        (Some(live), _) => through_agent(home, peer, live).await,
        (None, Some(Ok(connection))) => directly(connection).await,
        (None, Some(Err(error))) => vec![finding("key", Level::Problem, error.to_string())],
        (None, None) if peer.addresses.is_empty() => {
            let advice = "it has no address here and is not connected; unless it is reached through a relay, run `longhaul \
                          doctor` there";
            vec![finding("link", Level::Warning, advice)]
        }
        (None, None) if findings.iter().any(|it| it.level == Level::Problem) => Vec::new(),
        (None, None) => {
            vec![finding("key", Level::Problem, "what answers there makes no handshake; check the port")]
        }
    };
    // One address that works is enough.
    if verdict.first().is_some_and(|first| first.level == Level::Ok) {
        findings.iter_mut().filter(|it| it.level == Level::Problem).for_each(|it| it.level = Level::Warning);
    }
    findings.into_iter().chain(verdict).collect()
}

/// Resolves each of the peer's addresses, and surveys the paths to what they stand for. The findings are about the names.
async fn look_up(
    endpoint: &Endpoint,
    peer: &PeerSettings,
    shakes_hands: bool,
) -> (Vec<Finding>, Vec<Survey>) {
    let survey = |address| timeout(2 * PATIENCE, endpoint.survey(address, shakes_hands.then_some(peer.id)));
    let lookups = join_all(peer.addresses.iter().map(survey)).await;
    let (mut findings, mut surveys) = (Vec::new(), Vec::new());
    for (address, lookup) in peer.addresses.iter().zip(lookups) {
        match lookup {
            Ok(Ok(found)) => {
                if address.literal().is_none() {
                    let numbers = Vec::from_iter(found.iter().map(|survey| survey.address.ip().to_string()));
                    findings.push(finding("name", Level::Ok, format!("{address} is {}", numbers.join(", "))));
                }
                surveys.extend(found);
            }
            Ok(Err(error)) => findings.push(finding("name", Level::Problem, error.to_string())),
            Err(_) => {
                findings.push(finding("name", Level::Problem, format!("looking up {address} has timed out")))
            }
        }
    }
    (findings, surveys)
}

fn path(survey: &Survey) -> Vec<Finding> {
    let Survey { address, needed_packet_bytes: needed, .. } = survey;
    let narrow = survey.route_packet_bytes.filter(|bytes| bytes < needed);
    let udp = match (survey.udp_packet_bytes, &survey.tcp_failure, narrow) {
        (Some(bytes), ..) => vec![finding("udp", Level::Ok, format!("{address} answers")), mtu(bytes)],
        (None, None, Some(bytes)) => {
            let text = format!(
                "the path to {address} carries packets of only {bytes} bytes, and QUIC needs {needed}; TCP is used, which is slower"
            );
            vec![finding("mtu", Level::Warning, text)]
        }
        (None, None, None) => {
            let text = format!(
                "{address} answers by TCP alone, which is slower on a lossy link; let UDP through to that port, in packets of at least {needed} bytes (the MTU)"
            );
            vec![finding("udp", Level::Warning, text)]
        }
        (None, Some(why), _) => {
            let text = format!(
                "nothing answers at {address}, by UDP or by TCP ({why}); check the address, that its agent runs, and the firewalls between"
            );
            return vec![finding("udp", Level::Problem, text)];
        }
    };
    let tcp = survey.tcp_failure.as_ref().map(|why| {
        finding(
            "tcp",
            Level::Warning,
            format!("{address} cannot be reached by TCP ({why}), so there is no fallback if UDP fails"),
        )
    });
    udp.into_iter().chain(tcp).collect()
}

fn mtu(bytes: usize) -> Finding {
    match bytes {
        USUAL_PACKET_BYTES.. => finding("mtu", Level::Ok, format!("packets of {bytes} bytes get through")),
        _ => finding(
            "mtu",
            Level::Warning,
            format!("only packets of up to about {bytes} bytes get through; look for a tunnel on the path"),
        ),
    }
}

async fn through_agent(home: &Home, peer: &PeerSettings, live: &PeerStatus) -> Vec<Finding> {
    let mut findings =
        vec![finding("key", Level::Ok, "each agent accepts the other's, and they are connected")];
    // It dials this agent, so there is nothing to probe.
    if peer.addresses.is_empty() {
        let blocked =
            "it is connected by TCP, since UDP from there does not get through; run `longhaul doctor` there";
        findings.push(
            live.packet_bytes.map_or(finding("udp", Level::Warning, blocked), |bytes| mtu(bytes.into())),
        );
    }
    let offset = timeout(PATIENCE, control::fleet(home, Request::ClockOffset(peer.id))).await;
    findings.into_iter().chain([skew(offset.ok().and_then(Result::ok).flatten())]).collect()
}

async fn directly(connection: &Connection) -> Vec<Finding> {
    let offset = timeout(PATIENCE, clock_offset(connection, clock::from_environment().now())).await;
    if let Ok(Err(longhaul_engine::Error::Transport(Error::Refused(why)))) = offset {
        return vec![finding(
            "key",
            Level::Problem,
            format!("it has the right key, but refuses ours: {why}"),
        )];
    }
    let offset = offset.ok().and_then(Result::ok).map(|offset| offset.as_secs_f64());
    let key = if offset.is_some() { "each agent accepts the other's" } else { "it has the right key" };
    vec![finding("key", Level::Ok, key), skew(offset)]
}

fn skew(seconds: Option<f64>) -> Finding {
    let Some(seconds) = seconds else { return finding("clock", Level::Warning, "it has not told the time") };
    let level = match seconds.abs() {
        PROBLEM_SKEW_SECONDS.. => Level::Problem,
        WARNING_SKEW_SECONDS.. => Level::Warning,
        _ => {
            return finding(
                "clock",
                Level::Ok,
                format!("it differs from this host's by {:.2}s", seconds.abs()),
            );
        }
    };
    let span = units::span(Duration::from_secs(seconds.abs() as u64));
    let way = if seconds > 0.0 { "ahead of" } else { "behind" };
    finding(
        "clock",
        level,
        format!("it is {span} {way} this host's, which shifts schedules and jobs; set up NTP at both"),
    )
}
