//! How and when what a branch has written travels.

use std::time::Instant;

use crate::harness::nfs::Status::*;
use crate::harness::{KIB, MIB, Network, Offices, Shape, World, noise, prose, until};

#[test]
fn it_goes_unasked_in_batches_compressed_and_as_deltas() {
    let offices = Offices::new(Offices::ONE).open(|source| {
        source.write("image", noise(1, 8 * MIB));
        source.write("page", noise(2, 200 * KIB));
    });
    let (mut nfs, link) = (offices.mount("north"), offices.link("north", "hq"));
    let sent = |work: &mut dyn FnMut()| {
        let before = (offices["north"].writing().sent_bytes, link.up_bytes());
        work();
        offices["north"].sync();
        let sent = offices["north"].writing().sent_bytes - before.0;
        assert!(link.up_bytes() - before.1 >= sent, "it counts what crosses");
        sent
    };
    let edited = |seed, bytes| {
        let mut content = noise(seed, bytes);
        content.splice(100_000..100_010, *b"something longer than what was there");
        content
    };
    assert!(sent(&mut || nfs.replace("image", edited(1, 8 * MIB)).unwrap()) < 16 * KIB);
    assert!(sent(&mut || drop(nfs.save("page", edited(2, 200 * KIB)).unwrap())) < 8 * KIB);
    assert!(sent(&mut || drop(nfs.save("copy", edited(1, 8 * MIB)).unwrap())) < 8 * KIB);
    assert!(sent(&mut || drop(nfs.save("text", prose(1, 4 * MIB)).unwrap())) < 2 * MIB);
    offices.source().assert_holds("image", edited(1, 8 * MIB));
    offices.source().assert_holds("page", edited(2, 200 * KIB));
    offices.source().assert_holds("text", prose(1, 4 * MIB));

    nfs.mkdir("many").unwrap();
    (0..300).for_each(|n| drop(nfs.save(&format!("many/{n}"), prose(n, 2 * KIB)).unwrap()));
    (0..300).for_each(|n| offices.await_at_origin(&format!("many/{n}"), prose(n, 2 * KIB)));
    assert_eq!(
        offices["north"].share().counters.fetched_bytes,
        0,
        "nothing had to be fetched to be replaced"
    );
}

#[test]
fn it_passes_through_a_relay_that_is_no_writer() {
    let offices = Offices::new(Network::FORK).publishing("writers = ['north', 'south']");
    let mut offices = offices;
    ["north", "south"].into_iter().for_each(|name| offices.know("hq", name));
    let offices = offices.open(|_| {});
    offices.mount("north").save("file", noise(1, 3 * MIB)).unwrap();
    assert!(offices.mount("south").cat("file").unwrap() == noise(1, 3 * MIB));
    offices.source().assert_holds("file", noise(1, 3 * MIB));
    assert_eq!(offices.mount("regional").create("other").err(), Some(NFS3ERR_ROFS));
}

#[test]
fn it_keeps_to_a_limit_and_waits_out_a_pause_unless_somebody_reads() {
    let offices = Offices::new(Offices::TWO).open(|_| {});
    let mut nfs = offices.mount("north");
    for (seed, name) in [(4, "north"), (5, "hq")] {
        offices[name].run(&["limit", "16 Mbit/s"]).exits(0);
        let began = Instant::now();
        nfs.save(name, noise(seed, 4 * MIB)).unwrap();
        offices["north"].sync();
        assert!(began.elapsed().as_secs_f64() > 1.5, "4 MiB take 2.1 s at the rate that {name} has set");
        offices[name].run(&["resume"]).exits(0);
    }

    offices["north"].run(&["pause"]).exits(0);
    offices["north"]
        .await_share("it is paused", |_| offices["north"].run(&["status"]).stdout.contains("paused"));
    nfs.save("read", noise(2, MIB)).and_then(|_| nfs.save("unread", noise(3, MIB))).unwrap();
    assert!(offices.mount("south").cat("read").unwrap() == noise(2, MIB));
    offices["north"].run(&["sync", "data", "--timeout", "2s"]).exits(1);
    let writing = offices["north"].writing();
    assert_eq!((&writing.unsent_paths[..], writing.unsent_bytes), (&["unread".to_owned()][..], MIB));
    assert!(writing.problem.unwrap().contains("paused"));
    offices["north"].run(&["resume"]).exits(0);
    offices.await_at_origin("unread", noise(3, MIB));
}

#[test]
fn an_upload_goes_on_where_it_was_after_either_side_is_killed() {
    let mut offices = Offices::new(Offices::ONE).subscribing("weak = true").open(|_| {});
    offices.mount("north").save("large", noise(1, 24 * MIB)).unwrap();
    offices.subscribe("north", "");
    offices["north"].set("bandwidth", "rate = '80 Mbit/s'");
    offices["north"].reconfigure();
    for (name, bytes) in [("north", 8 * MIB), ("hq", 16 * MIB)] {
        until("a part has crossed", || offices.link("north", "hq").up_bytes() > bytes);
        offices[name].kill();
        assert!(offices.source().entries().is_empty());
        offices[name].start();
    }
    offices.await_at_origin("large", noise(1, 24 * MIB));
    assert!(offices.link("north", "hq").up_bytes() < 32 * MIB);
    offices["north"].sync();
    assert_eq!(offices.source().entries(), ["large"]);
}

#[test]
fn patterns_keep_files_local_until_they_are_renamed() {
    let offices = Offices::new(Offices::ONE)
        .publishing("keep_local = ['*.tmp']")
        .subscribing("keep_local = ['scratch/']");
    let offices = offices.open(|source| source.write("letter", "old"));
    let mut nfs = offices.mount("north");
    nfs.mkdir("scratch")
        .and_then(|()| nfs.save("scratch/notes", "notes"))
        .and_then(|_| nfs.save("letter.tmp", "new"))
        .unwrap();
    offices["north"].sync();
    let writing = offices["north"].writing();
    assert_eq!(
        (offices.source().entries(), writing.unsent_changes, writing.local_changes),
        (vec!["letter".into()], 0, 3)
    );
    nfs.rename("letter.tmp", "letter").unwrap();
    offices.source().assert_holds("letter", "new");
    assert_eq!(nfs.text("scratch/notes").unwrap(), "notes");
}

#[test]
fn write_through_is_required_by_pattern_and_by_time() {
    let world = World::with_clock("clock");
    world.place("").write("clock", "2027-01-04T07:00:00Z");
    let window = "write_through = ['*.db']\n[[publish.data.write_through_window]]\ndays = 'Mon'\nfrom = '08:00'\nto = '09:00'";
    let mut offices = Offices::within(world, Offices::ONE).publishing(window).subscribing("weak = true");
    offices["hq"].set("bandwidth", "timezone = 'UTC'");
    let offices = offices.open(|_| {});
    let mut nfs = offices.mount("north");
    let books = nfs.save("books.db", noise(1, MIB)).unwrap();
    nfs.save("early", "held").unwrap();
    offices.source().assert_holds("books.db", noise(1, MIB));
    offices.world.place("").write("clock", "2027-01-04T08:30:00Z");
    until("the window has begun", || nfs.save("later", "through").is_ok() && offices.source().has("later"));
    nfs.save("later", "at once").unwrap();
    offices.source().assert_holds("later", "at once");
    assert!(!offices.source().has("early"));
    offices.cut("north");
    assert_eq!(nfs.write(&books, 0, "unsafe"), Err(NFS3ERR_ROFS));
}

#[test]
fn a_slow_link_is_weak_so_reads_are_fetched_and_writes_are_held() {
    let offices = Offices::new(Offices::ONE).subscribing("weak_rtt = '20ms'");
    offices
        .link("north", "hq")
        .shape(Shape { delay: std::time::Duration::from_millis(25), ..Shape::default() });
    let offices = offices.open(|source| source.write("remote", "fetched"));
    offices["north"].await_mode("weak");
    let mut nfs = offices.mount("north");
    nfs.save("held", "held").unwrap();
    assert_eq!(
        (nfs.text("remote").unwrap(), offices.source().entries()),
        ("fetched".into(), vec!["remote".into()])
    );
    offices["north"].run(&["status"]).prints("changes are held").prints("unsent: 1 change, 4 B");
    offices.link("north", "hq").shape(Shape::default());
    offices.await_at_origin("held", "held");
}

#[test]
fn the_journal_drops_what_is_taken_back_and_says_when_it_is_full() {
    let mut offices = Offices::new(Offices::ONE).subscribing("weak = true\njournal_size = '4 MiB'");
    offices["north"].set("cache", "size = '1 MiB'");
    let mut offices = offices.open(|source| source.write("large", noise(9, 6 * MIB)));
    let mut nfs = offices.mount("north");
    for round in 0..8 {
        nfs.replace("replaced", noise(round, MIB))
            .and_then(|()| nfs.save("rewritten", noise(round, MIB)))
            .unwrap();
        nfs.mkdir("brief").and_then(|()| nfs.save("brief/file", noise(round, MIB))).unwrap();
        nfs.remove("brief/file").and_then(|()| nfs.rmdir("brief")).unwrap();
    }
    let writing = offices["north"].writing();
    assert_eq!((writing.unsent_changes, writing.unsent_bytes), (2, 2 * MIB));
    assert_eq!(nfs.save("too-much", noise(1, 3 * MIB)).err(), Some(NFS3ERR_NOSPC));
    nfs.remove("too-much").unwrap();
    assert!(nfs.cat("large").unwrap() == noise(9, 6 * MIB) && nfs.cat("replaced").unwrap() == noise(7, MIB));

    // With a link, a copy that outruns it is slowed down instead.
    offices.subscribe("north", "journal_size = '4 MiB'");
    offices["north"].reconfigure();
    (0..6).for_each(|n| drop(nfs.save(&format!("copy-{n}"), noise(n, 2 * MIB)).unwrap()));
    offices["north"].sync();
    offices.source().assert_holds("copy-5", noise(5, 2 * MIB));
    offices.source().assert_holds("rewritten", noise(7, MIB));
}

#[test]
fn a_share_can_turn_read_only_while_disconnected() {
    let offices = Offices::new(Offices::ONE)
        .subscribing("disconnected = 'read-only'")
        .open(|source| source.write("file", "text"));
    let mut nfs = offices.mount("north");
    assert_eq!(nfs.text("file").unwrap(), "text");
    offices.cut("north");
    assert_eq!((nfs.save("file", "new").err(), nfs.mkdir("new")), (Some(NFS3ERR_ROFS), Err(NFS3ERR_ROFS)));
    assert_eq!(nfs.text("file").unwrap(), "text");
    offices.mend("north");
    nfs.mkdir("new").unwrap();
}

#[test]
fn changes_wait_while_the_origins_folder_is_away_and_both_ends_say_so() {
    let offices = Offices::new(Offices::ONE).open(|source| source.write("file", "old"));
    let away = offices.world.path("away");
    std::fs::rename(offices.source().root(), &away).unwrap();
    offices.mount("north").save("file", "new").unwrap();
    for (name, words) in [("north", "the origin refused"), ("hq", "changes from north wait in its journal")] {
        until("it says why", || offices[name].writing().problem.is_some_and(|it| it.contains(words)));
    }
    std::fs::rename(&away, offices.source().root()).unwrap();
    offices.await_at_origin("file", "new");
    until("it has forgotten that", || offices["hq"].writing().problem.is_none());
}

#[test]
fn a_mirror_that_is_cut_off_never_goes_back_behind_its_own_writes() {
    let mut offices = Offices::new(Offices::ONE);
    let mirror = offices.world.folder("own.mirror");
    offices.subscribe("north", &format!("mirror = '{mirror}'\nautomatic = false"));
    let mut offices = offices.open(|source| source.write("ledger", "one"));
    let mut nfs = offices.mount("north");
    let ledger = nfs.open("ledger").unwrap();
    nfs.write(&ledger, 3, " two").unwrap();
    offices.await_at_origin("ledger", "one two");
    until("it is settled", || offices["north"].writing().unsent_changes == 0);
    offices.cut("north");
    mirror.assert_holds("ledger", "one");
    assert_eq!(nfs.text("ledger").unwrap(), "one two");

    offices["north"].stop();
    offices["north"].start();
    offices.mount("north").write(&ledger, 7, " three").unwrap();
    offices.mend("north");
    offices.settle();
    mirror.assert_holds("ledger", "one two three");
    assert_eq!(offices.source().entries(), ["ledger"]);
}

/// A share that stops on a full disk cannot keep what has not been committed.
#[test]
fn clients_are_told_to_write_again_when_a_reload_restarts_their_share() {
    let mut offices = Offices::new(Offices::ONE).open(|source| source.write("file", "text"));
    let mut nfs = offices.mount("north");
    let file = nfs.open("file").unwrap();
    let verifier = nfs.commit(&file).unwrap();
    for (keys, is_restarted) in [("weak = true", false), ("relay = false", true)] {
        offices.subscribe("north", keys);
        offices["north"].reconfigure();
        assert_eq!(nfs.commit(&file).unwrap() != verifier, is_restarted, "{keys}");
    }
}
