//! What one site has written, another sees.

use std::thread;

use crate::harness::nfs::Status::*;
use crate::harness::{MIB, Offices, noise, until};

/// Its writes stay in its journal until another site asks for them.
fn with_north_paused(offices: Offices) -> Offices {
    let offices = offices.open(|source| source.write("file", "old"));
    offices["north"].run(&["pause"]).exits(0);
    until("it is paused", || offices["north"].run(&["status"]).stdout.contains("paused"));
    offices
}

#[test]
fn a_read_sees_the_last_commit_at_any_site_through_one_handle() {
    let offices = Offices::new(Offices::TWO).open(|source| source.write("counter", "0000"));
    let mut mounts = ["north", "south", "hq"].map(|name| offices.mount(name));
    let file = mounts[0].open("counter").unwrap();
    for count in 0..30 {
        let nfs = &mut mounts[count % 3];
        assert_eq!(nfs.read(&file, 0, 16).unwrap().0, format!("{count:04}").as_bytes());
        nfs.write(&file, 0, format!("{:04}", count + 1)).unwrap();
    }
    // It is fought over, and so is written through.
    offices.source().assert_holds("counter", "0030");
}

#[test]
fn names_that_were_held_back_in_bulk_are_seen_too() {
    let offices = with_north_paused(Offices::new(Offices::TWO));
    let (mut north, mut south) = (offices.mount("north"), offices.mount("south"));
    (0..40).for_each(|n| drop(north.save(&format!("{n}"), format!("file {n}")).unwrap()));
    let large = north.save("large", noise(1, 2 * MIB)).unwrap();
    assert!(!offices.source().has("39"));
    assert_eq!(south.create("39").err(), Some(NFS3ERR_EXIST));
    assert_eq!((south.names("").unwrap().len(), south.text("39").unwrap()), (42, "file 39".into()));
    assert!(offices.source().read("large").is_empty(), "nobody has asked for it");
    north.write(&large, 2 * MIB, "more").unwrap();
    assert!(south.cat("large").unwrap() == [&noise(1, 2 * MIB)[..], b"more"].concat());
}

#[test]
fn a_lease_outlasts_a_restart_of_either_side() {
    let mut offices = with_north_paused(Offices::new(Offices::TWO));
    for name in ["north", "hq"] {
        let path = format!("before-{name}");
        offices.mount("north").save(&path, name).unwrap();
        assert!(offices.source().read(&path).is_empty());
        offices[name].kill();
        offices[name].start();
        offices["south"].sync();
        assert_eq!(offices.mount("south").text(&path).unwrap(), name);
    }
}

#[test]
fn a_silent_holder_is_waited_for_only_until_its_term_ends() {
    let offices = with_north_paused(Offices::new(Offices::TWO).publishing("lease = '3s'"));
    offices.mount("north").save("file", "north's").unwrap();
    offices.link("north", "hq").cut();
    let mut south = offices.mount("south");
    assert_eq!(south.text("file").unwrap(), "old");
    south.save("file", "south's").unwrap();
    offices["south"].sync();
    offices["north"].run(&["resume"]).exits(0);
    offices.mend("north");
    offices.await_at_origin("file.conflict-north-1", "north's");
    offices.source().assert_holds("file", "south's");
}

#[test]
fn a_lease_on_new_files_that_is_recalled_as_soon_as_it_is_granted_is_given_back() {
    let offices = Offices::new(Offices::TWO).publishing("lease = '2s'").open(|_| {});
    let (mut north, mut hq) = (offices.mount("north"), offices.mount("hq"));
    let first = north.save("first", "1").unwrap();
    offices["north"].sync();
    // It loses its leases, and goes on numbering its files where it was.
    offices.cut("north");
    offices.mend("north");
    until("it has no leases", || offices["north"].writing().leases == 0);

    // Its next ones wait for a silent site, and meanwhile another wants a file that they cover.
    offices.mount("south").names("").unwrap();
    offices.link("south", "hq").cut();
    thread::scope(|scope| {
        let making = scope.spawn(move || north.create("second").unwrap());
        until("the file is made", || {
            assert_eq!(hq.attributes(&first).map(|it| it.size), Ok(1));
            making.is_finished()
        });
    });
}

#[test]
fn a_change_in_the_origins_folder_breaks_the_lease() {
    let offices = with_north_paused(Offices::new(Offices::ONE));
    let mut nfs = offices.mount("north");
    let file = nfs.save("file", "the branch's").unwrap();
    assert_eq!(offices["north"].writing().leases, 1);
    offices.source().write("file", "the origin's");
    offices.await_at_origin("file.conflict-north-1", "the branch's");
    until("the lease is given back", || offices["north"].writing().leases == 0);
    assert_eq!(
        (nfs.write(&file, 0, "x"), nfs.text("file").unwrap()),
        (Err(NFS3ERR_STALE), "the origin's".into())
    );
}
