//! Byte-range locks, among a site's clients, across sites, and against programs at the origin.

use std::fs::File;
use std::net::{TcpListener, UdpSocket};

use rustix::fs::{FlockOperation, fcntl_lock};

use crate::harness::rpc::{self, BLOCKED, DENIED, GRANTED, Locker, READ_ONLY};
use crate::harness::{Offices, isolated, until, unused_address};

const ALL: (u64, u64) = (0, 0);

fn with_a_file(offices: Offices) -> (Offices, Locker, Locker) {
    let offices = offices.open(|source| source.write("books", "old"));
    let file = offices.mount("north").open("books").unwrap();
    (offices, Locker::new("one", &file), Locker::new("other", &file))
}

/// As a program at the origin would.
fn lock_at_origin(offices: &Offices) -> Option<File> {
    let file = File::options().read(true).write(true).open(offices.source().path("books")).unwrap();
    fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).ok().map(|()| file)
}

#[test]
fn ranges_hold_within_a_site_and_across_sites() {
    let (offices, one, other) =
        with_a_file(Offices::new(Offices::TWO).publishing("writers = ['north', 'south']"));
    let (north, south) = (&offices["north"], &offices["south"]);
    assert_eq!([one.lock(north, (0, 100), true), one.lock(north, (200, 0), false)], [GRANTED; 2]);
    for site in [north, south] {
        assert_eq!(
            [(99, 1), (100, 100), (500, 1)].map(|range| other.lock(site, range, true)),
            [DENIED, GRANTED, DENIED]
        );
        assert_eq!(
            (other.lock(site, (500, 1), false), other.test(site, (50, 10))),
            (GRANTED, Some((true, (0, 100))))
        );
        other.unlock(site, ALL);
    }
    one.unlock(north, (40, 20));
    assert_eq!(
        [(40, 20), (39, 1), (60, 1)].map(|range| other.lock(south, range, true)),
        [GRANTED, DENIED, DENIED]
    );
    assert_eq!(north.writing().locks, 3);
    assert_eq!(
        [true, false].map(|is_exclusive| other.lock(&offices["hq"], (300, 1), is_exclusive)),
        [READ_ONLY, GRANTED]
    );
}

#[test]
fn locks_and_data_pass_between_a_branch_and_programs_at_the_origin() {
    let (offices, one, _) = with_a_file(Offices::new(Offices::ONE));
    let (north, mut nfs) = (&offices["north"], offices.mount("north"));
    north.run(&["pause"]).exits(0);
    assert_eq!(one.lock(north, ALL, true), GRANTED);
    nfs.write(&one.file, 0, "the branch's").unwrap();
    assert!(lock_at_origin(&offices).is_none());
    one.unlock(north, ALL);
    let mut program =
        crate::harness::eventually("it is let go", || lock_at_origin(&offices).ok_or("it is locked"));
    assert_eq!(std::io::read_to_string(&program).unwrap(), "the branch's");
    std::io::Write::write_all(&mut program, b", and the origin's").unwrap();
    assert_eq!((one.lock(north, (5, 1), false), one.test(north, (5, 1))), (DENIED, Some((true, ALL))));
    // It keeps the file open, so no scan would publish that yet.
    fcntl_lock(&program, FlockOperation::Unlock).unwrap();
    assert_eq!(one.lock(north, ALL, true), GRANTED);
    assert_eq!(nfs.read(&one.file, 0, 100).unwrap().0, b"the branch's, and the origin's");
}

#[test]
fn locking_again_soon_after_stays_at_the_site() {
    let (mut offices, one, other) = with_a_file(Offices::new(Offices::ONE));
    assert_eq!(one.lock(&offices["north"], ALL, true), GRANTED);
    let (address, link) = (offices["north"].status().edge.nfs.unwrap(), offices.link("north", "hq"));
    let (mut stream, before) = (std::net::TcpStream::connect(address).unwrap(), link.up_bytes());
    for locker in [&one, &other].repeat(50).windows(2) {
        for (procedure, arguments) in
            [(4, locker[0].arguments(&[], ALL, &[])), (2, locker[1].arguments(&[0, 1], ALL, &[0, 1]))]
        {
            rpc::write_record(&mut stream, &rpc::message(1, rpc::NLM, procedure, &arguments));
            assert!(rpc::read_record(&mut stream).ends_with(&rpc::words(&[GRANTED])));
        }
    }
    assert!(link.up_bytes() - before < 99 * 100, "a letter for each would take over 200 bytes");
    offices["north"].stop();
}

#[test]
fn locks_outlast_restarts_of_either_agent_but_not_a_dead_site() {
    let (mut offices, one, other) = with_a_file(Offices::new(Offices::TWO).publishing("lease = '6s'"));
    assert_eq!(one.lock(&offices["north"], ALL, true), GRANTED);
    for name in ["north", "hq"] {
        offices[name].kill();
        offices[name].start();
        offices.settle();
        assert_eq!(
            ["north", "south"].map(|site| other.lock(&offices[site], ALL, true)),
            [DENIED; 2],
            "after {name}"
        );
        assert_eq!(one.reclaim(&offices["north"], ALL), GRANTED);
    }
    offices["north"].kill();
    until("the dead site's lock has expired", || other.lock(&offices["south"], ALL, true) == GRANTED);
    offices["north"].start();
    until("it says that it has lost it", || {
        offices["north"].writing().problem.is_some_and(|it| it.contains("books"))
    });
}

#[test]
fn a_client_that_restarts_or_dies_loses_its_locks() {
    let mut offices = Offices::new(Offices::ONE);
    offices["north"]
        .set("nfs", format!("listen = '{}'\nportmapper = '{}'", unused_address(), unused_address()));
    let (mut offices, one, other) = with_a_file(offices);
    let (north, notice) = (&offices["north"], |name: &str| [rpc::opaque(name), rpc::words(&[3])].concat());
    assert_eq!([one.lock(north, (0, 1), true), other.lock(north, (1, 1), true)], [GRANTED; 2]);
    rpc::call(north, 1, rpc::NSM, 6, &notice("one.example.com"));
    assert_eq!([other.test(north, (0, 1)), one.test(north, (1, 1))], [None, Some((true, (1, 1)))]);
    let datagram = rpc::message(2, rpc::NSM, 6, &notice("other"));
    UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(&datagram, north.status().edge.portmapper.unwrap())
        .unwrap();
    until("a notice by UDP is heard", || north.writing().locks == 0);

    assert_eq!(
        [one.lock(north, ALL, true), Locker { boot: 3, process: 8, ..one.clone() }.lock(north, ALL, true)],
        [GRANTED; 2]
    );
    assert_eq!(north.writing().locks, 1, "a new state shows a restart too");
    let listen = north.status().edge.nfs.unwrap();
    offices["north"].set("nfs", format!("listen = '{listen}'\nlock_expiry = '200ms'"));
    offices["north"].reconfigure();
    until("the dead client's lock has expired", || lock_at_origin(&offices).is_some());
}

#[test]
#[ignore = "needs root, for a network in which the test is the portmapper"]
fn a_blocked_client_is_called_back_and_messages_are_answered() {
    isolated(|| {
        let (offices, one, other) = with_a_file(Offices::new(Offices::TWO));
        let (portmapper, daemon) =
            (TcpListener::bind("127.0.0.1:111").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let answer = |listener: &TcpListener, results: &[u8]| {
            let mut stream = listener.accept().unwrap().0;
            let call = rpc::read_record(&mut stream);
            rpc::write_record(&mut stream, &[&call[..4], &rpc::words(&[1, 0, 0, 0, 0]), results].concat());
            (u32::from_be_bytes(*call[20..].first_chunk().unwrap()), call[40..].to_vec())
        };
        let port = rpc::words(&[daemon.local_addr().unwrap().port().into()]);
        assert_eq!(
            [one.lock(&offices["north"], ALL, true), other.wait_for(&offices["south"], ALL)],
            [GRANTED, BLOCKED]
        );
        answer(&portmapper, &port);
        one.unlock(&offices["north"], ALL);
        let granted = [rpc::opaque("cook"), rpc::words(&[GRANTED])].concat();
        assert_eq!(answer(&daemon, &granted), (5, other.arguments(&[1], ALL, &[])));
        assert_eq!(one.lock(&offices["north"], ALL, true), DENIED);

        let mut stream = std::net::TcpStream::connect(offices["south"].status().edge.nfs.unwrap()).unwrap();
        rpc::write_record(&mut stream, &rpc::message(1, rpc::NLM, 9, &other.arguments(&[], ALL, &[])));
        answer(&portmapper, &port);
        assert_eq!(answer(&daemon, &[]), (14, granted));
        assert_eq!(one.lock(&offices["north"], ALL, true), GRANTED);
    });
}

#[test]
fn a_lock_on_a_file_made_while_weak_holds_everywhere_afterwards() {
    let mut offices = Offices::new(Offices::TWO).subscribing("weak = true").open(|_| {});
    let file = offices.mount("north").save("books", "new").unwrap();
    assert_eq!(Locker::new("one", &file).lock(&offices["north"], ALL, true), GRANTED);
    offices.subscribe("north", "");
    offices["north"].reconfigure();
    offices.await_at_origin("books", "new");
    offices.settle();
    until("it is claimed", || Locker::new("other", &file).test(&offices["south"], ALL).is_some());
}
