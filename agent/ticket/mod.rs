//! The ticket that `send` prints and `get` takes, and the token that `invite` prints and `join` takes: who the sender
//! is, where, and the secret that it admits.
//!
//! It is `lh` (for an invitation, `lhi`), the format's version, `-`, and then in base 32:
//!
//! | bytes | content |
//! | --- | --- |
//! | 32 | the sender's id |
//! | 32 | the seed of the guest key |
//! | any | addresses: 4, an IPv4 address and a port; 6, the same for IPv6; or 0, a length and text |
//! | 4 | the start of the BLAKE3 hash of all the above |
//!
//! It has no `Debug`, so that the secret cannot reach a log.

mod addresses;
#[cfg(test)]
mod fuzz;

use std::fmt;
use std::io::{BufRead, Read};
use std::net::{IpAddr, SocketAddr};

use data_encoding::BASE32_NOPAD;
use longhaul_transport::{Address, PeerId};

pub(crate) use self::addresses::{addresses, check_count, local_address};
use crate::exit::usage;

/// The names of the one share, and of the two peers, that a ticket connects.
pub(crate) const SHARE: &str = "files";
pub(crate) const SENDER: &str = "sender";
pub(crate) const GUEST: &str = "guest";

const MAX_ADDRESSES: usize = 16;

const MAX_TEXT_BYTES: u64 = 16 << 10;
const VERSION: u32 = 1;
const CHECKSUM_BYTES: usize = 4;
const TAG_TEXT: u8 = 0;
const TAG_IPV4: u8 = 4;
const TAG_IPV6: u8 = 6;

pub(crate) struct Ticket {
    pub(crate) sender: PeerId,
    pub(crate) guest_seed: [u8; 32],
    /// From 1 to `MAX_ADDRESSES`.
    pub(crate) addresses: Vec<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Files,
    Invitation,
}

struct Words {
    prefix: &'static str,
    noun: &'static str,
    /// The command that prints it.
    maker: &'static str,
    /// The command that takes it.
    taker: &'static str,
}

impl Purpose {
    fn words(self) -> Words {
        match self {
            Self::Files => Words { prefix: "lh", noun: "ticket", maker: "send", taker: "get" },
            Self::Invitation => Words { prefix: "lhi", noun: "token", maker: "invite", taker: "join" },
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Flaw {
    NotATicket,
    Meant(Purpose),
    Version(u32),
    Damaged,
}

#[derive(Debug)]
struct TicketError(Purpose, Flaw);

impl fmt::Display for TicketError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Words { prefix, noun, maker, .. } = self.0.words();
        match self.1 {
            Flaw::NotATicket => write!(
                f,
                "that is not a {noun}: a {noun} is the first line that `longhaul {maker}` prints, and starts with \
                 `{prefix}{VERSION}-`"
            ),
            Flaw::Meant(other) => {
                let Words { noun, maker, taker, .. } = other.words();
                write!(f, "that is a {noun} from `longhaul {maker}`; give it to `longhaul {taker}`")
            }
            Flaw::Version(version) => {
                write!(
                    f,
                    "the {noun} has format {version}, and this version of longhaul reads only format {VERSION}"
                )
            }
            Flaw::Damaged => write!(f, "the {noun} is damaged or incomplete; copy it again, whole"),
        }
    }
}

impl Ticket {
    pub(crate) fn spell(&self, purpose: Purpose) -> String {
        let mut bytes = [*self.sender.as_bytes(), self.guest_seed].concat();
        for address in &self.addresses {
            encode_address(&address.to_string(), &mut bytes);
        }
        bytes.extend(checksum(&bytes));
        format!("{}{VERSION}-{}", purpose.words().prefix, BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }

    fn read(text: &str, purpose: Purpose) -> Result<Self, TicketError> {
        // Mail and terminals wrap long words.
        let text = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        let (head, body) = text.split_once('-').unwrap_or_default();
        let version =
            |purpose: Purpose| Some((purpose, head.strip_prefix(purpose.words().prefix)?.parse().ok()?));
        let flaw = match [Purpose::Files, Purpose::Invitation].into_iter().find_map(version) {
            None => Flaw::NotATicket,
            Some((meant, _)) if meant != purpose => Flaw::Meant(meant),
            Some((_, VERSION)) => return decode(body).ok_or(TicketError(purpose, Flaw::Damaged)),
            Some((_, other)) => Flaw::Version(other),
        };
        Err(TicketError(purpose, flaw))
    }
}

/// `-` stands for the first line of standard input.
pub(crate) fn from_argument(argument: &str, purpose: Purpose) -> anyhow::Result<Ticket> {
    if argument != "-" {
        return Ticket::read(argument, purpose).map_err(usage);
    }
    let mut line = String::new();
    if let Err(error) = std::io::stdin().lock().take(MAX_TEXT_BYTES).read_line(&mut line) {
        return Err(usage(format_args!(
            "cannot read a {} from standard input: {error}",
            purpose.words().noun
        )));
    }
    Ticket::read(&line, purpose).map_err(usage)
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut sum = [0; CHECKSUM_BYTES];
    blake3::Hasher::new().update(bytes).finalize_xof().fill(&mut sum);
    sum
}

fn encode_address(text: &str, bytes: &mut Vec<u8>) {
    match text.parse() {
        Ok(SocketAddr::V4(address)) => {
            bytes.push(TAG_IPV4);
            bytes.extend(address.ip().octets());
            bytes.extend(address.port().to_be_bytes());
        }
        Ok(SocketAddr::V6(address)) if address.scope_id() == 0 => {
            bytes.push(TAG_IPV6);
            bytes.extend(address.ip().octets());
            bytes.extend(address.port().to_be_bytes());
        }
        _ => {
            let length = u16::try_from(text.len()).expect("a host name has at most 253 bytes");
            bytes.push(TAG_TEXT);
            bytes.extend(length.to_be_bytes());
            bytes.extend(text.as_bytes());
        }
    }
}

fn decode(body: &str) -> Option<Ticket> {
    let bytes = BASE32_NOPAD.decode(body.to_ascii_uppercase().as_bytes()).ok()?;
    let (mut rest, sum) = bytes.split_last_chunk()?;
    if checksum(rest) != *sum {
        return None;
    }
    let sender = PeerId::from_bytes(take(&mut rest)?);
    let guest_seed = take(&mut rest)?;
    let mut addresses = Vec::new();
    while !rest.is_empty() {
        addresses.push(decode_address(&mut rest)?);
    }
    (1..=MAX_ADDRESSES).contains(&addresses.len()).then_some(Ticket { sender, guest_seed, addresses })
}

fn decode_address(rest: &mut &[u8]) -> Option<Address> {
    let ip = match take(rest)? {
        [TAG_IPV4] => IpAddr::from(take::<4>(rest)?),
        [TAG_IPV6] => IpAddr::from(take::<16>(rest)?),
        [TAG_TEXT] => {
            let length = usize::from(u16::from_be_bytes(take(rest)?));
            return str::from_utf8(rest.split_off(..length)?).ok()?.parse().ok();
        }
        _ => return None,
    };
    Some(SocketAddr::new(ip, u16::from_be_bytes(take(rest)?)).into())
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use longhaul_transport::Identity;

    use super::*;

    fn ticket() -> Ticket {
        let addresses = ["192.0.2.7:4747", "[2001:db8::1]:9", "hq.example.com:4747"];
        Ticket {
            sender: Identity::from_seed([1; 32]).id(),
            guest_seed: [2; 32],
            addresses: addresses.iter().map(|address| address.parse().unwrap()).collect(),
        }
    }

    fn flaw(text: &str) -> Option<Flaw> {
        Ticket::read(text, Purpose::Files).err().map(|error| error.1)
    }

    #[test]
    fn a_ticket_is_one_plain_word_that_survives_wrapping_and_capitals() {
        let text = ticket().spell(Purpose::Files);
        assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-'));
        let wrapped = format!(" {}\r\n  {}\n", &text[..70], text[70..].to_uppercase());
        let read = Ticket::read(&wrapped, Purpose::Files).unwrap();
        assert_eq!(
            (read.sender, read.guest_seed, read.addresses),
            (ticket().sender, [2; 32], ticket().addresses)
        );
    }

    #[test]
    fn every_wrong_letter_and_every_cut_is_noticed() {
        let text = ticket().spell(Purpose::Files);
        for at in "lh1-".len()..text.len() {
            let other = if text.as_bytes()[at] == b'a' { "b" } else { "a" };
            let changed = format!("{}{other}{}", &text[..at], &text[at + 1..]);
            assert_eq!(flaw(&changed), Some(Flaw::Damaged));
            assert_eq!(flaw(&text[..at]), Some(Flaw::Damaged));
        }
    }

    #[test]
    fn other_formats_and_other_things_are_refused_by_name() {
        assert_eq!(flaw("lh2-abc"), Some(Flaw::Version(2)));
        for text in ["", "/srv/files", "lh-abc", "lhé"] {
            assert_eq!(flaw(text), Some(Flaw::NotATicket));
        }
        assert_eq!(flaw(&ticket().spell(Purpose::Invitation)), Some(Flaw::Meant(Purpose::Invitation)));
        let nowhere = Ticket { addresses: Vec::new(), ..ticket() };
        assert_eq!(flaw(&nowhere.spell(Purpose::Files)), Some(Flaw::Damaged));
    }
}
