//! `send` and `get`, which need no set-up.

use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;

use data_encoding::BASE32_NOPAD;
use rustix::fs::FileType;
use rustix::process::Signal;

use crate::harness::{
    Finished, Folder, KIB, Link, MIB, Outcome, Process, Shape, Share, TIMEOUT, World, eventually, noise,
    unused_address,
};

struct Sender {
    process: Process,
    ticket: String,
}

#[track_caller]
fn send_on(world: &World, listen: &str, arguments: &[&str]) -> Sender {
    let mut process = world.spawn(&[&["send", "--listen", listen], arguments].concat());
    let ticket = eventually("the ticket is printed", || {
        process.assert_running();
        process.stdout().split_once('\n').map(|(line, _)| line.to_owned()).ok_or("no whole line")
    });
    Sender { process, ticket }
}

#[track_caller]
fn send(world: &World, arguments: &[&str]) -> Sender {
    send_on(world, "127.0.0.1:0", arguments)
}

/// Fetches into the world's folder `copy`.
#[track_caller]
fn try_get(world: &World, ticket: &str) -> Finished {
    world.run(&["get", ticket, "copy", "--json", "--timeout", TIMEOUT])
}

#[track_caller]
fn get(world: &World, sender: &Sender) -> Share {
    try_get(world, &sender.ticket).exits(0).json::<Outcome>().share
}

/// The folders `source`, with the sample files, and `copy`, which does not exist yet.
fn sample(world: &World) -> (Folder, Folder) {
    let source = world.folder("source");
    source.write_sample();
    (source, world.place("copy"))
}

#[test]
fn get_copies_a_folder_and_neither_end_leaves_anything_elsewhere() {
    let world = World::new();
    let (source, copy) = sample(&world);
    let untouched = source.snapshot();
    let sender = send(&world, &["source"]);
    world.run(&["get", &sender.ticket, "copy", "--timeout", TIMEOUT]).exits(0).prints("16 files");
    copy.snapshot().assert_copy_of(&untouched);
    let log = sender.process.end_with(Signal::TERM).exits(0).stderr;
    assert!(!log.contains(&sender.ticket), "the secret is in the log");
    source.snapshot().assert_copy_of(&untouched);
    assert!(!source.has(".longhaul") && !world.path("user").exists());
    assert_eq!(world.place("tmp").names(), [""; 0]);
}

#[test]
fn a_single_file_is_sent_without_its_neighbours() {
    let world = World::new();
    let (source, copy) = sample(&world);
    source.write("docs/[draft]*.txt", noise(1, MIB));
    source.write("docs/d.txt", "what the name would match as a pattern");
    world.folder("copy").chmod("", 0o700);
    get(&world, &send(&world, &["source/docs/[draft]*.txt"]));
    assert_eq!(copy.names(), ["[draft]*.txt"]);
    copy.assert_holds("[draft]*.txt", noise(1, MIB));
    assert_eq!(copy.stat("[draft]*.txt").modified().ok(), source.stat("docs/[draft]*.txt").modified().ok());
    assert_eq!(copy.mode(""), 0o700);
}

#[test]
fn get_again_fetches_only_the_changes() {
    let world = World::new();
    let (source, copy) = sample(&world);
    let sender = send(&world, &["source"]);
    get(&world, &sender);
    assert_eq!(get(&world, &sender).counters.fetched_bytes, 0);

    source.write("docs/new", noise(1, KIB));
    source.rename("video.bin", "docs/film.bin");
    source.remove("photos/0");
    assert_eq!(get(&world, &sender).counters.fetched_bytes, KIB);
    copy.assert_copy_of(&source);
    copy.assert_tidy();
}

#[test]
fn get_with_the_ticket_of_a_new_send_fetches_only_the_changes_and_deletes_nothing() {
    let world = World::new();
    let (source, copy) = sample(&world);
    get(&world, &send(&world, &["source"]));
    source.write("readme.txt", noise(1, KIB));
    source.remove("photos/0");
    let share = get(&world, &send(&world, &["source"]));
    assert_eq!(share.counters.fetched_bytes, KIB);
    assert!(copy.has("photos/0") && share.noticed_paths().contains(&"photos/0"), "{share:#?}");
    copy.snapshot_except(&["photos/0"]).assert_copy_of(&source.snapshot());
}

#[test]
fn get_resumes_after_it_was_killed() {
    let world = World::new();
    let (source, copy) = (world.folder("source"), world.place("copy"));
    source.write("image", noise(1, 24 * MIB));
    let listen = unused_address();
    let link = Link::to(listen);
    link.shape(Shape::STEADY);
    link.cut_after(16 * MIB);
    let sender =
        send_on(&world, &listen.to_string(), &["source", "--advertise", &link.address().to_string()]);
    let first = world.spawn(&["get", &sender.ticket, "copy"]);
    link.await_cut();
    eventually("most of it is on disk", || {
        let staging = copy.staging();
        let blocks: u64 = staging.names().iter().map(|name| staging.stat(name).blocks()).sum();
        if blocks * 512 >= 12 * MIB { Ok(()) } else { Err(format!("{blocks} blocks")) }
    });
    first.end_with(Signal::KILL);
    assert!(!copy.has("image"), "a partial file is showing");

    link.mend();
    let share = get(&world, &sender);
    assert!(share.counters.fetched_bytes <= 14 * MIB, "{share:#?}");
    copy.assert_copy_of(&source);
    copy.assert_tidy();
}

#[test]
fn send_takes_include_and_exclude_patterns() {
    let world = World::new();
    let (_, copy) = sample(&world);
    get(
        &world,
        &send(&world, &["source", "--include", "*.txt", "--include", "*.sh", "--exclude", "/readme*"]),
    );
    assert_eq!(copy.names(), ["docs/report.txt", "docs/tools/run.sh"]);
}

#[test]
fn get_leaves_alone_what_the_folder_already_held() {
    let world = World::new();
    let (source, copy) = sample(&world);
    (0..20).for_each(|number| copy.write(format!("mine/{number}"), "mine"));
    copy.write("readme.txt", "my own");
    copy.chmod("", 0o700);
    get(&world, &send(&world, &["source"]));
    copy.snapshot_except(&["mine"]).below_top().assert_copy_of(&source.snapshot().below_top());
    assert_eq!(copy.mode(""), 0o700);
    assert_eq!(copy.names().len(), source.names().len() + 20);
    copy.assert_set_aside("readme.txt", "my own");
}

#[test]
fn get_exits_3_for_an_unreadable_file_and_0_for_a_fifo() {
    let world = World::unprivileged();
    let (source, copy) = sample(&world);
    source.make_special("fifo", FileType::Fifo);
    source.chmod("readme.txt", 0);
    let sender = send(&world, &["source"]);
    let outcome: Outcome = try_get(&world, &sender.ticket).exits(3).json();
    assert_eq!(outcome.share.outstanding_paths(), ["readme.txt"]);
    copy.snapshot().assert_copy_of(&source.snapshot_except(&["fifo", "readme.txt"]));
    source.chmod("readme.txt", 0o644);
    get(&world, &sender);
    copy.assert_holds("readme.txt", source.read("readme.txt"));
}

/// A well-formed ticket for the same sender, with another secret. After its prefix a ticket is base 32:
/// the sender's id, the secret, the addresses, and four bytes of their hash.
fn with_another_secret(ticket: &str) -> String {
    let (prefix, body) = ticket.split_once('-').unwrap();
    let mut bytes = BASE32_NOPAD.decode(body.to_uppercase().as_bytes()).unwrap();
    bytes[32] ^= 1;
    let (content, checksum) = bytes.split_last_chunk_mut::<4>().unwrap();
    checksum.copy_from_slice(&blake3::hash(content).as_bytes()[..4]);
    format!("{prefix}-{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
}

#[test]
fn a_ticket_with_the_wrong_secret_gets_nothing_and_is_told_so() {
    let world = World::new();
    let (source, copy) = sample(&world);
    let sender = send(&world, &["source"]);
    try_get(&world, &with_another_secret(&sender.ticket)).fails_at_once().complains("refused");
    assert_eq!(copy.names(), [""; 0]);
    get(&world, &sender);
    copy.assert_copy_of(&source);
}

#[test]
fn the_ticket_of_an_earlier_send_on_the_same_port_gets_nothing() {
    let world = World::new();
    let (_, copy) = sample(&world);
    let listen = unused_address().to_string();
    let old_ticket = send_on(&world, &listen, &["source"]).ticket;
    let _sender = send_on(&world, &listen, &["source"]);
    try_get(&world, &old_ticket).fails_at_once();
    assert_eq!(copy.names(), [""; 0]);
}

#[test]
fn a_mangled_ticket_is_wrong_usage_and_is_not_repeated() {
    let world = World::new();
    let (_, copy) = sample(&world);
    let sender = send(&world, &["source"]);
    for ticket in ["nonsense", &sender.ticket[..sender.ticket.len() - 3]] {
        let refusal = try_get(&world, ticket).exits(2).complains("ticket");
        assert!(!refusal.stderr.contains(ticket) && !copy.has(""), "{refusal}");
    }
}

#[test]
fn get_times_out_when_the_sender_does_not_answer() {
    let world = World::new();
    world.folder("source");
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let sender = send(&world, &["source", "--advertise", &address.to_string()]);
    world.run(&["get", &sender.ticket, "copy", "--timeout", "0.5s"]).exits(1).complains("timed out");
}

#[test]
fn sending_what_is_not_there_is_wrong_usage() {
    let refusal =
        World::new().run(&["send", "missing", "--listen", "127.0.0.1:0"]).exits(2).complains("missing");
    assert_eq!(refusal.stdout, "");
}
