//! Changes over NFS at one branch that is connected.

use std::os::unix::fs::MetadataExt;

use nfs3_client::nfs3_types::nfs3::{
    Nfs3Option, createhow3, createverf3, nfstime3, sattr3, set_mtime, stable_how,
};

use crate::harness::nfs::{Nfs, STRANGER, Status::*};
use crate::harness::{KIB, MIB, Offices, World, http, noise, rpc, until};

#[test]
fn every_kind_of_change_reaches_the_origin() {
    let offices = Offices::new(Offices::ONE).open(|source| {
        source.write("old/edited", noise(1, 3 * MIB));
        ["old/cut", "old/gone", "old/moved"].into_iter().for_each(|name| source.write(name, name));
    });
    let (mut nfs, source) = (offices.mount("north"), offices.source());
    nfs.mkdir("new").unwrap();
    let file = nfs.save("new/file", noise(2, 2 * MIB + 1)).unwrap();
    let mtime = set_mtime::SET_TO_CLIENT_TIME(nfstime3 { seconds: 1_000_000_000, nseconds: 5 });
    nfs.set(&file, sattr3 { mode: Nfs3Option::Some(0o4640), mtime, ..sattr3::default() }).unwrap();
    nfs.link("new/twin", "new/file").unwrap();
    nfs.symlink("new/pointer", "../old").unwrap();
    let (edited, cut, sparse) =
        (nfs.open("old/edited").unwrap(), nfs.open("old/cut").unwrap(), nfs.create("sparse").unwrap());
    nfs.write(&edited, MIB, "middle").unwrap();
    nfs.truncate(&cut, 3).unwrap();
    nfs.write(&sparse, 64 * MIB, "end").unwrap();
    nfs.remove("old/gone").unwrap();
    nfs.rename("old/moved", "new/moved").unwrap();
    nfs.mkdir("brief").and_then(|()| nfs.rmdir("brief")).unwrap();
    let mut expected = noise(1, 3 * MIB);
    expected[MIB as usize..][..6].copy_from_slice(b"middle");
    let number = nfs.attributes(&file).unwrap().fileid;

    for is_sent in [false, true] {
        assert!(
            nfs.cat("old/edited").unwrap() == expected
                && nfs.cat("new/twin").unwrap() == noise(2, 2 * MIB + 1)
        );
        assert_eq!(nfs.names("new").unwrap(), [&b"file"[..], b"moved", b"pointer", b"twin"]);
        let [one, other] = [nfs.attributes(&file), nfs.stat("new/twin")].map(Result::unwrap);
        assert_eq!(
            (one.fileid, other.fileid, one.nlink, other.mode),
            (number, number, 2, 0o640),
            "sent: {is_sent}"
        );
        assert_eq!(nfs.read(&edited, MIB, 6).unwrap().0, b"middle");
        offices["north"].sync();
    }
    assert_eq!(source.entries(), ["new", "old", "sparse"]);
    source.assert_holds("old/edited", expected);
    source.assert_holds("old/cut", "old");
    source.assert_holds("new/moved", "old/moved");
    source.assert_holds("new/twin", noise(2, 2 * MIB + 1));
    let stat = source.stat("new/file");
    assert_eq!((stat.mode() & 0o7777, stat.mtime(), stat.mtime_nsec()), (0o640, 1_000_000_000, 5));
    assert_eq!(stat.ino(), source.stat("new/twin").ino());
    assert_eq!(std::fs::read_link(source.path("new/pointer")).unwrap().to_str(), Some("../old"));
    assert!(source.stat("sparse").blocks() * 512 < MIB && source.stat("sparse").len() == 64 * MIB + 3);
    assert!(!source.has("old/gone") && !source.has("old/moved"));
    assert_eq!(offices["north"].writing().journal_bytes, 0);

    // A write through one name shows under the other.
    nfs.write(&file, 0, "both").unwrap();
    offices["north"].sync();
    assert!(
        source.read("new/twin").starts_with(b"both") && nfs.cat("new/twin").unwrap().starts_with(b"both")
    );
    let version = offices["hq"].share().version;
    assert_eq!(offices["hq"].sync().version, version, "a scan finds nothing that the catalog lacks");
}

#[test]
fn what_a_file_system_forbids_is_refused_by_name() {
    let offices = Offices::new(Offices::ONE).open(|source| source.write("folder/file", "text"));
    offices.source().write("closed/file", "text");
    offices.source().write("sticky/file", "text");
    offices.source().chmod("sticky", 0o1777);
    offices.settle();
    let mut nfs = offices.mount("north");
    let (closed, file) = (nfs.open("closed/file").unwrap(), nfs.open("folder/file").unwrap());
    assert_eq!(nfs.create("folder").err(), Some(NFS3ERR_EXIST));
    assert_eq!(nfs.mkdir("folder/file/deeper"), Err(NFS3ERR_NOTDIR));
    assert_eq!(nfs.create(&"n".repeat(256)).err(), Some(NFS3ERR_NAMETOOLONG));
    assert_eq!(
        [nfs.rmdir("folder"), nfs.remove("folder"), nfs.remove("none")],
        [NFS3ERR_NOTEMPTY, NFS3ERR_ISDIR, NFS3ERR_NOENT].map(Err)
    );
    assert_eq!(
        [nfs.rename("folder", "folder/inside"), nfs.rename("folder/file", "sticky")],
        [NFS3ERR_INVAL, NFS3ERR_ISDIR].map(Err)
    );
    assert_eq!(
        [nfs.write(&closed, 0, "x"), nfs.remove("closed/file"), nfs.mkdir(".longhaul")],
        [Err(NFS3ERR_ACCES); 3]
    );
    assert_eq!([nfs.chmod("folder/file", 0o600), nfs.remove("sticky/file")], [Err(NFS3ERR_PERM); 2]);
    assert_eq!(nfs.write(&file, 1 << 60, "x"), Err(NFS3ERR_FBIG));
    assert_eq!(offices["north"].writing().unsent_changes, 0);
}

#[test]
fn only_writers_write_and_the_origin_has_the_last_word() {
    let mut offices =
        Offices::new(Offices::TWO).publishing("writers = ['north']\nexclude = ['*.iso']").open(|source| {
            source.write("folder/file", "old");
            source.write("folder/kept", "kept");
        });
    for name in ["south", "hq"] {
        assert!(!offices[name].writing().may_write);
        assert_eq!(offices.mount(name).create("new").err(), Some(NFS3ERR_ROFS));
    }
    assert_eq!(offices.mount("north").create("unpublished.iso").err(), Some(NFS3ERR_ACCES));

    let mut nfs = offices.mount("north");
    nfs.save("disc", "just written").unwrap();
    assert_eq!(nfs.rename("disc", "disc.iso"), Err(NFS3ERR_ACCES));
    offices.source().assert_holds("disc", "just written");
    nfs.mkdir("images").unwrap();
    offices.source().write("images/hidden.iso", "");
    assert_eq!(nfs.rmdir("images"), Err(NFS3ERR_NOTEMPTY));

    offices.subscribe("north", "weak = true");
    offices["north"].reconfigure();
    nfs.save("folder/file", "new").and_then(|_| nfs.remove("folder/kept")).unwrap();
    offices.source().chmod("folder/file", 0o644);
    offices.source().chmod("folder", 0o755);
    let share = offices["north"].sync_except(&["folder/file"]);
    assert!(share.outstanding[0].reason.contains("may not write to it"), "{share:#?}");
    assert_eq!(share.noticed_paths(), ["folder/kept"]);
    assert_eq!([nfs.text("folder/file").unwrap(), nfs.text("folder/kept").unwrap()], ["new", "kept"]);
    offices.source().assert_holds("folder/file", "old");

    offices.source().chmod("folder/file", 0o666);
    nfs.mkdir("unwanted").unwrap();
    offices.publish("writers = ['south']");
    offices["hq"].reconfigure();
    assert!(
        offices["north"].sync_except(&["folder/file", "unwanted"]).outstanding[0]
            .reason
            .contains("`writers`")
    );
    offices.source().assert_holds("folder/file", "old");
    offices["north"].run(&["discard", "data/unwanted"]).exits(0);
    offices.publish("");
    offices["hq"].reconfigure();
    offices["north"].sync();
    assert!(!offices.source().has("unwanted"));
    offices.source().assert_holds("folder/file", "new");

    nfs.save("folder/file", "regretted").unwrap();
    offices["north"].unset("subscribe.data");
    offices["north"].reconfigure();
    offices["north"].run(&["status"]).prints("has unsent changes to a share that is no longer configured");
    offices.subscribe("north", "weak = true");
    offices["north"].reconfigure();
    offices["north"].run(&["discard", "data/folder"]).exits(0).prints("discarded 1 change");
    assert_eq!(nfs.text("folder/file").unwrap(), "new");
}

#[test]
fn names_go_straight_through_so_that_lock_files_work() {
    let offices = Offices::new(Offices::TWO).publishing("watch = false").open(|_| {});
    let (mut north, mut south, source) = (offices.mount("north"), offices.mount("south"), offices.source());
    let exclusive = |verifier| createhow3::EXCLUSIVE(createverf3([verifier; 8]));
    let lock = north.create_how("lock", exclusive(1)).unwrap();
    assert!(source.has("lock"));
    assert_eq!(north.create_how("lock", exclusive(1)), Ok(lock), "a repeated call finds its own file");
    assert_eq!(
        [&mut north, &mut south].map(|nfs| nfs.create_how("lock", exclusive(2)).err()),
        [Some(NFS3ERR_EXIST); 2]
    );
    north.rename("lock", "renamed").unwrap();
    assert_eq!(source.entries(), ["renamed"]);
    south.remove("renamed").unwrap();
    assert!(source.entries().is_empty());
    // No scan has seen these.
    source.write("theirs", "");
    source.make_folder("also-theirs");
    assert_eq!(
        (north.create("theirs").err(), north.mkdir("also-theirs")),
        (Some(NFS3ERR_EXIST), Err(NFS3ERR_EXIST))
    );
    assert_eq!(source.entries(), ["also-theirs", "theirs"]);
}

#[test]
fn a_repeated_call_gets_its_first_reply_and_is_made_once() {
    let offices = Offices::new(Offices::ONE).open(|source| source.write("file", "first"));
    let mut nfs = offices.mount("north");
    let arguments = [rpc::opaque(&*nfs.open("").unwrap().data), rpc::opaque("file")].concat();
    let remove = |xid| rpc::call(&offices["north"], xid, rpc::NFS, 12, &arguments);
    let first = remove(1);
    assert_eq!(first[..4], [0; 4]);
    nfs.save("file", "second").unwrap();
    assert_eq!((remove(1), nfs.text("file").unwrap()), (first, "second".into()));
    assert_eq!((&remove(2)[..4], nfs.text("file")), (&[0; 4][..], Err(NFS3ERR_NOENT)));
}

#[test]
fn what_is_stable_outlasts_a_kill_and_the_loss_of_the_index() {
    let mut offices =
        Offices::new(Offices::ONE).subscribing("weak = true").open(|source| source.write("gone", "gone"));
    let mut nfs = offices.mount("north");
    let (synced, committed) =
        (nfs.create("synced").unwrap(), nfs.save("committed", noise(1, 300 * KIB)).unwrap());
    nfs.mkdir("folder")
        .and_then(|()| nfs.rename("committed", "folder/moved"))
        .and_then(|()| nfs.remove("gone"))
        .unwrap();
    let verifier = nfs.write_as(&synced, 0, b"at once", stable_how::FILE_SYNC).unwrap();
    offices["north"].kill();
    offices["north"].lose_index();
    offices["north"].start();

    let mut nfs = offices.mount("north");
    assert_eq!(nfs.names("").unwrap(), [&b"folder"[..], b"synced"]);
    assert_eq!(nfs.read(&synced, 0, MIB).unwrap().0, b"at once");
    assert_eq!(nfs.read(&committed, 0, MIB).unwrap().0, noise(1, 300 * KIB));
    assert_ne!(nfs.commit(&synced).unwrap(), verifier);
    assert_eq!(offices.source().entries(), ["gone"]);
    offices["north"].sync();
    offices.source().assert_holds("folder/moved", noise(1, 300 * KIB));
    assert_eq!(nfs.read(&synced, 0, MIB).unwrap().0, b"at once", "its handle is the same at the origin");
}

#[test]
fn a_batch_that_the_origin_has_made_but_not_recorded_is_no_conflict_for_the_next() {
    let offices = Offices::new(Offices::ONE).open(|source| source.write("ledger", "old"));
    let (mut nfs, north, bytes) = (offices.mount("north"), &offices["north"], noise(1, 2 * MIB));
    let (ledger, (first, second)) = (nfs.open("ledger").unwrap(), bytes.split_at(MIB as usize));
    // Recording the batch fails, as on a full disk, with no sign of damage.
    let index = rusqlite::Connection::open(offices["hq"].home.path("state/data.db")).unwrap();
    let trap = "CREATE TRIGGER trap BEFORE INSERT ON settings WHEN new.name LIKE 'settled %'
                BEGIN SELECT zeroblob(1 << 40); END";
    index.execute_batch(trap).unwrap();
    nfs.write(&ledger, 0, first).unwrap();
    until("the batch is made", || offices.source().read("ledger") == first);
    nfs.write(&ledger, MIB, second).unwrap();
    index.execute_batch("DROP TRIGGER trap").unwrap();
    until("all is sent", || north.try_sync().code == Some(0));
    assert_eq!(offices.source().entries(), ["ledger"]);
    assert!(offices.source().read("ledger") == bytes);
}

#[test]
fn a_damaged_journal_is_left_alone_and_reading_goes_on() {
    let mut offices =
        Offices::new(Offices::ONE).subscribing("weak = true").open(|source| source.write("old", "old"));
    offices.mount("north").save("new", "the only copy").unwrap();
    offices["north"].stop();
    let journals = crate::harness::Folder::at(offices["north"].home.path("journal"));
    let journal = crate::harness::Folder::at(journals.path(&journals.entries()[0]));
    journal
        .entries()
        .iter()
        .filter(|name| name.starts_with("records"))
        .for_each(|name| journal.write(name, noise(1, 8 * KIB)));
    offices["north"].start();
    let mut nfs = offices.mount("north");
    assert_eq!((nfs.text("old").unwrap(), nfs.create("other").err()), ("old".into(), Some(NFS3ERR_IO)));
    assert!(offices["north"].writing().problem.unwrap().contains("is left as it is"));
    assert!(journal.entries().iter().any(|name| journal.read(name) == b"the only copy"));
}

#[test]
fn an_origin_that_is_not_root_remembers_whose_a_file_is() {
    let mut offices = Offices::within(World::unprivileged(), Offices::ONE).open(|_| {});
    let mut nfs = offices.mount("north");
    nfs.mkdir("mine").and_then(|()| nfs.chmod("mine", 0o755)).unwrap();
    nfs.save("mine/file", "first").and_then(|_| nfs.chmod("mine/file", 0o644)).unwrap();
    offices["north"].sync();
    offices["hq"].stop();
    offices["hq"].start();
    offices.settle();
    assert_eq!(nfs.stat("mine/file").unwrap().uid, STRANGER);
    // Its mode reaches the origin before its file does.
    nfs.mkdir("closed")
        .and_then(|()| nfs.save("closed/large", noise(1, MIB)))
        .and_then(|_| nfs.chmod("closed", 0o555))
        .unwrap();
    nfs.save("mine/file", "second").and_then(|_| nfs.save("mine/other", "")).unwrap();
    let mut other = Nfs::mount_as(&offices["north"], "/data", 1234, &[1234]).unwrap();
    assert_eq!(other.save("mine/file", "theirs").err(), Some(NFS3ERR_ACCES));
    offices["north"].sync();
    offices.source().assert_holds("mine/file", "second");
    offices.source().assert_holds("closed/large", noise(1, MIB));
    assert_eq!(offices.source().mode("closed"), 0o555);
    Nfs::mount_as(&offices["north"], "/data", u32::MAX, &[u32::MAX]).unwrap().save("nobody's", "").unwrap();
    offices["north"].sync();
}

#[test]
fn a_mirror_and_the_origin_write_through_their_own_servers_and_http_shows_it() {
    let mut offices = Offices::new(Offices::ONE);
    offices["north"].unset("cache");
    std::ops::DerefMut::deref_mut(&mut offices).subscribe("north", "");
    let offices = offices.open(|source| source.write("file", "old"));
    offices.mount("hq").save("from-hq", "written at hq").unwrap();
    assert_eq!(offices.mount("north").text("from-hq").unwrap(), "written at hq");
    let before = offices["north"].sync().counters.fetched_bytes;
    offices.mount("north").save("file", noise(1, 2 * MIB)).unwrap();
    assert!(
        ["north", "hq"]
            .into_iter()
            .all(|name| http::get(&offices[name], "/data/file", &[]).body == noise(1, 2 * MIB))
    );
    assert_eq!(
        offices["north"].sync().counters.fetched_bytes,
        before,
        "what it has written is not fetched back"
    );
    offices.folder("north").assert_copy_of(offices.source());
}
