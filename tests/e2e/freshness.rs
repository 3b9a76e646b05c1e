//! How new what a reader sees is.

use std::time::Duration;

use crate::harness::nfs::{Nfs, Status};
use crate::harness::{MIB, Pair, Shape, http, until};

#[test]
fn what_is_strict_is_new_at_once_and_refused_when_cut_off_while_the_rest_is_served() {
    let keys = "freshness_patterns = { strict = '*.db', relaxed = '/archive/' }";
    let mut pair = Pair::new().caching(64 * MIB, keys).listing(|source| {
        ["orders.db", "notes", "archive/old"].into_iter().for_each(|name| source.write(name, name));
    });
    pair.link.shape(Shape { delay: Duration::from_millis(30), ..Shape::STEADY });
    let mut nfs = Nfs::mount(&pair.branch);
    for round in 0..5 {
        ["orders.db".to_owned(), format!("{round}.db")]
            .iter()
            .for_each(|name| pair.source.write(name, round.to_string()));
        assert_eq!(nfs.cat(format!("{round}.db")).unwrap(), round.to_string().as_bytes());
        assert_eq!(http::get(&pair.branch, "/data/orders.db", &[]).text(), round.to_string());
    }
    let handle = ["notes", "archive/old"]
        .into_iter()
        .try_for_each(|name| nfs.cat(name).map(drop))
        .and_then(|()| nfs.open("orders.db"));
    pair.hq.stop();
    pair.branch.await_share("it is cut off", |share| share.stale_seconds.is_some());
    assert_eq!(
        [nfs.open("orders.db").err(), nfs.read(&handle.unwrap(), 1, 1).err()],
        [Some(Status::NFS3ERR_IO); 2]
    );
    assert!(http::get(&pair.branch, "/data/orders.db", &[]).text().contains("it is strict"));
    assert_eq!([nfs.cat("notes").unwrap(), nfs.cat("archive/old").unwrap()], [&b"notes"[..], b"archive/old"]);
}

#[test]
fn under_a_lease_or_within_its_age_nothing_is_asked_and_changes_still_come() {
    for (keys, asks) in [
        ("", false),
        ("freshness = 'relaxed'\nmax_age = '1h'", false),
        ("freshness = 'relaxed'\nmax_age = '1us'", true),
    ] {
        let pair = Pair::new().caching(64 * MIB, keys).listing(|source| source.write("file", "old"));
        let mut nfs = Nfs::mount(&pair.branch);
        let before = pair.link.up_bytes();
        (0..100).for_each(|_| {
            assert!(nfs.stat("file").is_ok() && nfs.stat("absent").is_err() && nfs.names("").is_ok())
        });
        assert_eq!(pair.link.up_bytes() - before > 5000, asks, "{keys}");
        pair.source.write("file", "newer");
        until("the change shows", || nfs.cat("file") == Ok(b"newer".into()));
    }
}
