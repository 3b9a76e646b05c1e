//! The scheduler against model links, in virtual time.

use super::*;

const CHUNK: u64 = 64 << 10;
const BUDGET: u64 = 128 << 20;

/// Sends blocks one after another at a fixed rate.
struct Link {
    bytes_per_second: f64,
    rtt: f64,
    free_at: f64,
    received: u64,
}

fn link(mbit: f64, rtt_ms: f64) -> Link {
    Link { bytes_per_second: mbit * 125e3, rtt: rtt_ms / 1e3, free_at: 0.0, received: 0 }
}

fn job(scheduler: &mut Scheduler<usize, u64>, class: u8, sources: &[usize], chunks: std::ops::Range<u64>) {
    let job = scheduler.add_job(Class(class), sources.to_vec(), (chunks.end - chunks.start) * CHUNK);
    scheduler.push(job, chunks.map(|chunk| (chunk, CHUNK)));
}

fn connected(links: &[Link]) -> Scheduler<usize, u64> {
    let mut scheduler = Scheduler::new(BUDGET);
    links
        .iter()
        .enumerate()
        .for_each(|(id, link)| scheduler.source_up(id, 0, Duration::from_secs_f64(link.rtt)));
    scheduler
}

/// Returns the seconds taken and the pieces in their order of arrival.
fn run(scheduler: &mut Scheduler<usize, u64>, links: &mut [Link]) -> (f64, Vec<Piece<u64>>) {
    let (start, mut now) = (Instant::now(), 0.0);
    let (mut flying, mut arrived) = (Vec::<(f64, Block<usize, u64>)>::new(), Vec::new());
    loop {
        while let Some(block) = scheduler.poll() {
            let link = &mut links[block.ticket.source];
            link.free_at =
                link.free_at.max(now + link.rtt) + block.ticket.bytes as f64 / link.bytes_per_second;
            flying.push((link.free_at, block));
        }
        assert!(flying.iter().map(|(_, block)| block.ticket.bytes).sum::<u64>() <= BUDGET);
        let Some(next) = (0..flying.len()).min_by(|&a, &b| flying[a].0.total_cmp(&flying[b].0)) else {
            return (now, arrived);
        };
        let (time, Block { ticket, pieces, .. }) = flying.swap_remove(next);
        let (link, bytes) = (&mut links[ticket.source], ticket.bytes);
        (now, link.received) = (time, link.received + bytes);
        let rtt = Duration::from_secs_f64(link.rtt);
        scheduler.on_path(ticket.source, start + Duration::from_secs_f64(now), rtt, link.received);
        scheduler.on_delivered(ticket, bytes);
        arrived.extend(pieces);
    }
}

#[test]
fn any_link_is_kept_full_with_blocks_of_about_one_round_trip() {
    for (mbit, rtt_ms) in
        [(0.256, 50.0), (10.0, 20.0), (200.0, 150.0), (50.0, 600.0), (2000.0, 1.0), (2000.0, 200.0)]
    {
        let mut links = [link(mbit, rtt_ms)];
        let chunks = ((links[0].bytes_per_second * 20.0) as u64 / CHUNK).max(200);
        let mut scheduler = connected(&links);
        job(&mut scheduler, 2, &[0], 0..chunks);
        let (seconds, arrived) = run(&mut scheduler, &mut links);
        let floor = (chunks * CHUNK) as f64 / links[0].bytes_per_second;
        assert!(seconds < floor * 1.01 + 4.0 * links[0].rtt, "{mbit} Mbit/s: {seconds} s against {floor} s");
        assert_eq!(arrived.iter().map(|piece| piece.length).sum::<u64>(), chunks * CHUNK);
        let ideal = (links[0].bytes_per_second * (links[0].rtt + 0.004)).clamp(4096.0, 1048576.0);
        let ratio = scheduler.load(0).unwrap().0 as f64 / ideal;
        assert!((0.8..1.25).contains(&ratio), "{mbit} Mbit/s: blocks are {ratio} of the ideal");
    }
}

#[test]
fn sources_share_a_job_by_their_rates_and_nothing_is_fetched_twice() {
    let mut links = [link(100.0, 40.0), link(25.0, 100.0), link(500.0, 10.0)];
    let mut scheduler = connected(&links);
    job(&mut scheduler, 2, &[0, 1], 0..8000);
    run(&mut scheduler, &mut links);
    assert_eq!(links[0].received + links[1].received, 8000 * CHUNK);
    assert!((3.6..4.4).contains(&(links[0].received as f64 / links[1].received as f64)));
}

#[test]
fn a_higher_class_goes_first_then_short_jobs_and_a_long_one_still_moves() {
    let mut links = [link(100.0, 40.0)];
    let mut scheduler = connected(&links);
    job(&mut scheduler, 2, &[0], 0..1000);
    job(&mut scheduler, 2, &[0], 1000..1100);
    job(&mut scheduler, 0, &[0], 2000..2500);
    let order: Vec<u64> = run(&mut scheduler, &mut links).1.iter().map(|piece| piece.chunk).collect();
    let place = |chunk| order.iter().position(|&other| other == chunk).unwrap();
    assert_eq!(place(2499), 499);
    assert!(place(0) < place(1099) && place(1099) < place(60));
}

#[test]
fn a_lost_block_is_asked_for_again_once_a_source_is_up() {
    let mut scheduler = connected(&[link(100.0, 40.0)]);
    job(&mut scheduler, 2, &[0, 1], 0..4);
    let Block { ticket, pieces, .. } = scheduler.poll().unwrap();
    scheduler.source_down(0);
    scheduler.on_lost(ticket, pieces.clone());
    assert!(scheduler.poll().is_none());
    scheduler.source_up(1, 0, Duration::from_millis(40));
    let again = scheduler.poll().unwrap();
    assert_eq!((again.ticket.source, again.pieces), (1, pieces));
}

#[test]
fn the_cheaper_source_is_asked_first() {
    let mut scheduler = Scheduler::new(BUDGET);
    scheduler.source_up(0, 10, Duration::from_millis(10));
    scheduler.source_up(1, 1, Duration::from_millis(100));
    job(&mut scheduler, 2, &[0, 1], 0..4);
    assert!(std::iter::from_fn(|| scheduler.poll()).map(|block| block.ticket.source).eq([1, 1]));
}
