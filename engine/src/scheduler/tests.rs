//! The scheduler against model links, in virtual time.

use std::cell::Cell;
use std::rc::Rc;

use super::model::*;
use super::*;

mod sources;
mod twins;
mod wishes;

fn drain(scheduler: &mut Scheduler<usize, Chunk>) -> Vec<Block<usize, Chunk>> {
    std::iter::from_fn(|| scheduler.poll(Instant::now())).collect()
}

#[test]
fn any_link_is_kept_full_with_blocks_of_about_one_round_trip() {
    for (mbit, rtt_ms) in
        [(0.256, 50.0), (10.0, 20.0), (200.0, 150.0), (50.0, 600.0), (2000.0, 1.0), (2000.0, 200.0)]
    {
        let mut links = [link(mbit, rtt_ms)];
        let chunks = ((links[0].bytes_per_second * 20.0) as u64 / CHUNK).max(200);
        let mut scheduler = connected(&links);
        batch(&mut scheduler, Class::High, &[0], 0..chunks);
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
fn sources_share_a_batch_by_their_rates_and_nothing_is_fetched_twice() {
    let mut links = [link(100.0, 40.0), link(25.0, 100.0), link(500.0, 10.0)];
    let mut scheduler = connected(&links);
    batch(&mut scheduler, Class::High, &[0, 1], 0..8000);
    run(&mut scheduler, &mut links);
    assert_eq!(links[0].received + links[1].received, 8000 * CHUNK);
    assert!((3.6..4.4).contains(&(links[0].received as f64 / links[1].received as f64)));
}

#[test]
fn a_higher_class_goes_first_then_short_batches_and_a_long_one_still_moves() {
    let mut links = [link(100.0, 40.0)];
    let mut scheduler = connected(&links);
    batch(&mut scheduler, Class::High, &[0], 0..1000);
    batch(&mut scheduler, Class::High, &[0], 1000..1100);
    batch(&mut scheduler, Class::Urgent, &[0], 2000..2500);
    let order: Vec<u64> = run(&mut scheduler, &mut links).1.iter().map(|piece| piece.chunk.0).collect();
    let place = |chunk| order.iter().position(|&other| other == chunk).unwrap();
    assert_eq!(place(2499), 499);
    assert!(place(0) < place(1099) && place(1099) < place(60));
}

#[test]
fn a_lost_block_is_asked_for_again_once_a_source_is_up() {
    let mut scheduler = connected(&[link(100.0, 40.0)]);
    batch(&mut scheduler, Class::High, &[0, 1], 0..4);
    let Block { ticket, pieces, .. } = scheduler.poll(Instant::now()).unwrap();
    scheduler.source_down(0);
    scheduler.on_lost(ticket);
    assert!(scheduler.poll(Instant::now()).is_none());
    scheduler.source_up(1, Duration::from_millis(40));
    let again = scheduler.poll(Instant::now()).unwrap();
    assert_eq!((again.source, again.pieces), (1, pieces));
}

#[test]
fn an_urgent_block_is_asked_for_at_once_through_a_full_window_and_full_streams() {
    for own_streams in [None, Some(2)] {
        let mut scheduler = connected(&[link(100.0, 40.0)]);
        scheduler.restrict(0, Restrictions { own_streams, ..Restrictions::default() });
        batch(&mut scheduler, Class::Normal, &[0], 0..1000);
        assert_eq!(drain(&mut scheduler).len(), own_streams.unwrap_or(30));
        batch(&mut scheduler, Class::High, &[0], 5000..5001);
        assert!(drain(&mut scheduler).iter().map(|block| block.pieces[0].chunk.0).eq([5000]));
    }
}

#[test]
fn what_is_on_its_way_is_recalled_by_a_pause_or_a_new_class_and_asked_for_again() {
    let mut scheduler = connected(&[link(100.0, 40.0)]);
    let urgency = batch(&mut scheduler, Class::Normal, &[0], 0..4);
    let tickets = |blocks: Vec<Block<_, _>>| blocks.iter().map(|block| block.ticket).collect::<Vec<_>>();
    let asked = tickets(drain(&mut scheduler));
    scheduler.restrict(0, Restrictions { paused: true, ..Restrictions::default() });
    assert_eq!(scheduler.take_recalls(), asked);
    asked.into_iter().for_each(|ticket| scheduler.on_lost(ticket));
    assert!(drain(&mut scheduler).is_empty());

    urgency.set(Some(Urgency { class: Class::Interactive, job: None }));
    scheduler.regroup();
    let asked = drain(&mut scheduler);
    assert_eq!(asked.iter().map(|block| block.bytes).sum::<u64>(), 4 * CHUNK);
    urgency.set(None);
    scheduler.regroup();
    assert_eq!(scheduler.take_recalls(), tickets(asked));
}

#[test]
fn a_job_keeps_to_its_own_rate_and_leaves_the_rest_of_the_link_to_others() {
    let (mut links, job) = ([link(100.0, 40.0)], ClaimId(1));
    let mut scheduler = connected(&links);
    batch(&mut scheduler, Class::High, &[0], 0..160)
        .set(Some(Urgency { class: Class::High, job: Some(job) }));
    scheduler.regroup();
    scheduler.limit_job(job, Some(Rate::from_bits_per_second(8_000_000)), Instant::now());
    batch(&mut scheduler, Class::Normal, &[0], 1000..2000);
    let (seconds, arrived) = run(&mut scheduler, &mut links);
    assert!((10.8..11.4).contains(&seconds), "{seconds}");
    assert_eq!(arrived.last().unwrap().chunk.0, 159);
}

#[test]
fn one_stream_goes_to_the_sources_by_turns_and_still_fills_most_of_a_link() {
    let mut links = [link(10.0, 20.0), link(5.0, 20.0)];
    let mut scheduler = connected(&links);
    for source in 0..2 {
        scheduler.restrict(source, Restrictions { shared_streams: Some(1), ..Restrictions::default() });
        batch(&mut scheduler, Class::Normal, &[source], source as u64 * 1000..source as u64 * 1000 + 200);
    }
    let (seconds, arrived) = run(&mut scheduler, &mut links);
    assert!(arrived[..20].iter().any(|piece| piece.chunk.0 >= 1000));
    assert!(seconds < 1.4 * (200 * CHUNK) as f64 * (1.0 / 1.25e6 + 1.0 / 0.625e6), "{seconds}");
}

#[test]
fn after_a_users_read_the_background_waits_a_moment() {
    let (mut scheduler, now) = (connected(&[link(100.0, 40.0)]), Instant::now());
    batch(&mut scheduler, Class::Interactive, &[0], 0..1);
    let read = scheduler.poll(now).unwrap();
    scheduler.on_delivered(read.ticket, now, Delivery { wire_bytes: CHUNK, ..Delivery::default() });
    batch(&mut scheduler, Class::Normal, &[0], 1..100);
    assert!(scheduler.poll(now).is_some() && scheduler.poll(now).is_none());
    assert!(scheduler.poll(scheduler.next_wake(now).unwrap()).is_some());
}
