//! The golden ticket and invitation, and mutations of them, as text and beneath the checksum.

use longhaul_fuzz::{Fuzzer, Shape, golden};
use longhaul_transport::Identity;

use super::*;

fn sample() -> Ticket {
    let addresses = ["192.0.2.7:4747", "[2001:db8::1]:9", "hq.example.com:4747", "[fe80::1%2]:9"];
    let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
    Ticket { sender: Identity::from_seed([1; 32]).id(), guest_seed: [2; 32], addresses }
}

fn meaning(ticket: Ticket) -> (PeerId, [u8; 32], Vec<Address>) {
    (ticket.sender, ticket.guest_seed, ticket.addresses)
}

fn comes_back(text: &str) -> bool {
    let Ok(ticket) = Ticket::read(text, Purpose::Files) else { return false };
    let again = Ticket::read(&ticket.spell(Purpose::Files), Purpose::Files).unwrap();
    assert!((1..=MAX_ADDRESSES).contains(&again.addresses.len()));
    assert_eq!(meaning(again), meaning(ticket));
    true
}

#[test]
fn the_golden_ticket_and_invitation_mean_what_they_did() {
    for (name, purpose) in [("ticket", Purpose::Files), ("invitation", Purpose::Invitation)] {
        let fresh = sample().spell(purpose);
        let kept = String::from_utf8(golden::kept(name, fresh.as_bytes())).unwrap();
        assert_eq!((meaning(Ticket::read(&kept, purpose).unwrap()), kept), (meaning(sample()), fresh));
    }
}

#[test]
fn a_ticket_that_is_read_is_spelt_the_same_again() {
    Fuzzer::new(Shape::Text, [sample().spell(Purpose::Files)]).run_on_text(1000, comes_back);
}

#[test]
fn so_is_one_with_any_bytes_under_a_good_checksum() {
    let text = sample().spell(Purpose::Files).to_ascii_uppercase();
    let bytes = BASE32_NOPAD.decode(text.strip_prefix("LH1-").unwrap().as_bytes()).unwrap();
    Fuzzer::new(Shape::Binary, [&bytes[..bytes.len() - CHECKSUM_BYTES]]).run(2000, |bytes| {
        comes_back(&format!("lh1-{}", BASE32_NOPAD.encode(&[bytes, &checksum(bytes)].concat())))
    });
}

#[test]
fn an_address_that_is_read_fits_in_a_ticket() {
    let samples = sample().addresses.into_iter().map(|it| it.to_string()).chain(["hq".into(), "::1".into()]);
    Fuzzer::new(Shape::Text, samples).run_on_text(2000, |text| {
        let Ok(address) = text.parse::<Address>() else { return false };
        let text = Ticket { addresses: vec![address.clone()], ..sample() }.spell(Purpose::Files);
        assert_eq!(Ticket::read(&text, Purpose::Files).unwrap().addresses, [address]);
        true
    });
}
