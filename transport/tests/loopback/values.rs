//! Addresses and back-off, which touch no network.

use std::time::Duration;

use longhaul_transport::{Address, Backoff};

#[test]
fn addresses_are_read_as_people_write_them() {
    for (text, understood) in [
        ("192.0.2.1", "192.0.2.1:4747"),
        (" 192.0.2.1:9 ", "192.0.2.1:9"),
        ("2001:db8::1", "[2001:db8::1]:4747"),
        ("[2001:db8::1]", "[2001:db8::1]:4747"),
        ("[fe80::1%2]:9", "[fe80::1%2]:9"),
        ("HQ.example.com", "hq.example.com:4747"),
        ("hq.example.com.:9", "hq.example.com.:9"),
    ] {
        let address: Address = text.parse().unwrap();
        assert_eq!(address.to_string(), understood);
        assert_eq!(understood.parse(), Ok(address));
    }
}

#[test]
fn a_bad_address_names_its_fault() {
    for (text, fault) in [
        ("", "host is missing"),
        (":9", "host is missing"),
        ("hq:", "port"),
        ("hq:0", "port"),
        ("[::1]:65536", "port"),
        ("https://hq", "scheme"),
        ("10.1", "IPv4"),
        ("192.0.2.256", "IPv4"),
        ("[hq]:9", "IPv6 address"),
        ("head quarters", "host name"),
        ("hq..example", "host name"),
    ] {
        let message = text.parse::<Address>().unwrap_err().to_string();
        assert!(message.contains(fault), "{message}");
    }
}

#[test]
fn delays_double_with_jitter_up_to_the_limit_until_reset() {
    let second = Duration::from_secs(1);
    let mut backoff = Backoff::seeded(second, 10 * second, 1);
    for _ in 0..2 {
        for ceiling in [1, 2, 4, 8].into_iter().chain([10; 100]) {
            assert!((ceiling * second / 2..=ceiling * second).contains(&backoff.next_delay()));
        }
        backoff.reset();
    }
    let first_delay = |seed| Backoff::seeded(second, second, seed).next_delay();
    assert_eq!(first_delay(1), first_delay(1));
    assert_ne!(first_delay(1), first_delay(2));
    let mut unbounded = Backoff::new(Duration::ZERO, Duration::MAX);
    assert!((0..200).all(|_| unbounded.next_delay() > Duration::ZERO));
}
