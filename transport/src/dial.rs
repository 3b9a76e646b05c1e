//! The race between a peer's addresses (RFC 8305). The first handshake to succeed wins; if none
//! does, the failure that tells the most is reported.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::{Address, Error, socket};

/// The head start of each address over the next.
const STAGGER: Duration = Duration::from_millis(250);
/// Time for the first packet to be sent at least four times, and answered over a satellite.
const DIAL_TIMEOUT: Duration = Duration::from_secs(12);
/// How much longer silent addresses are waited for once another has answered with a failure.
const WAIT_AFTER_ANSWER: Duration = Duration::from_secs(4);
/// The most socket addresses that one dial tries.
const MAX_ATTEMPTS: usize = 32;

pub(crate) async fn race<T, F>(addresses: &[Address], attempt: impl Fn(SocketAddr) -> F) -> Result<T, Error>
where
    T: Send + 'static,
    F: Future<Output = Result<T, Error>> + Send + 'static,
{
    let mut lookups = JoinSet::new();
    let mut known = Vec::new();
    let mut waiting = VecDeque::new();
    let mut learn = |found: Vec<SocketAddr>, waiting: &mut VecDeque<SocketAddr>| {
        for remote in found.into_iter().map(socket::canonical) {
            if known.len() < MAX_ATTEMPTS && !known.contains(&remote) {
                known.push(remote);
                waiting.push_back(remote);
            }
        }
    };
    for address in addresses {
        match address.literal() {
            Some(remote) => learn(vec![remote], &mut waiting),
            None => drop(lookups.spawn(address.clone().resolve())),
        }
    }

    let mut attempts = JoinSet::new();
    let mut failure = Error::NoAddress;
    let mut next_start = Instant::now();
    let mut deadline = next_start + DIAL_TIMEOUT;
    while !(lookups.is_empty() && waiting.is_empty() && attempts.is_empty()) {
        tokio::select! {
            biased;
            Some(outcome) = attempts.join_next() => match outcome.unwrap_or(Err(Error::Closed)) {
                Ok(winner) => return Ok(winner),
                Err(error) => {
                    next_start = Instant::now();
                    if weight(&error) >= Weight::Answer {
                        deadline = deadline.min(next_start + STAGGER * waiting.len() as u32 + WAIT_AFTER_ANSWER);
                    }
                    failure = more_telling(failure, error);
                }
            },
            Some(found) = lookups.join_next() => match found.unwrap_or(Err(Error::Closed)) {
                Ok(found) => learn(found, &mut waiting),
                Err(error) => failure = more_telling(failure, error),
            },
            () = sleep_until(next_start), if !waiting.is_empty() => {
                if let Some(remote) = waiting.pop_front() {
                    attempts.spawn(attempt(remote));
                }
                next_start = Instant::now() + STAGGER;
            }
            () = sleep_until(deadline) => {
                let listed = addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(", ");
                return Err(more_telling(failure, match attempts.is_empty() {
                    true => Error::Resolve { host: listed, cause: "the resolver did not answer".into() },
                    false => Error::NoAnswer { addresses: listed },
                }));
            }
        }
    }
    Err(failure)
}

/// How much a failure tells, from the least to the most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Weight {
    Nothing,
    NotSent,
    Silence,
    Answer,
    WrongKey,
}

fn weight(error: &Error) -> Weight {
    match error {
        Error::NoAddress => Weight::Nothing,
        Error::Resolve { .. } | Error::Bind { .. } | Error::Dial { .. } => Weight::NotSent,
        Error::NoAnswer { .. } | Error::TimedOut => Weight::Silence,
        Error::WrongPeer { .. } => Weight::WrongKey,
        _ => Weight::Answer,
    }
}

fn more_telling(earlier: Error, later: Error) -> Error {
    if weight(&later) > weight(&earlier) { later } else { earlier }
}
