//! Several sources: who is asked for what, and what happens when one fails.

use super::*;
use crate::settings::SourcePolicy;

const SHARE: ShareId = SUBJECT.share;

fn holds(chunks: Range<u64>, coming: bool) -> Delta {
    table(|table| {
        table.change(CONTENT, |it| {
            (it.coming, ()) = (coming, it.add(chunks.start * CHUNK..chunks.end * CHUNK))
        })
    })
}

fn three(guidance: Guidance<usize>, tables: [Delta; 2]) -> Scheduler<usize, Chunk> {
    let mut scheduler = connected(&[link(100.0, 40.0), link(100.0, 40.0), link(100.0, 40.0)]);
    scheduler.guide(SHARE, Some(guidance));
    (1..).zip(&tables).for_each(|(id, table)| scheduler.on_table(SHARE, id, Some(table)));
    scheduler
}

fn want(scheduler: &mut Scheduler<usize, Chunk>, chunks: u64) -> BatchId {
    let (batch, urgency) =
        (scheduler.add_batch(SUBJECT, chunks * CHUNK), Rc::new(Cell::new(Some(Urgency::default()))));
    scheduler.push(batch, (0..chunks).map(|it| Piece::whole(Chunk(it, urgency.clone()), it * CHUNK, CHUNK)));
    batch
}

fn asked_of(blocks: &[Block<usize, Chunk>], id: usize) -> Vec<u64> {
    blocks
        .iter()
        .filter(|block| block.source == id)
        .flat_map(|block| &block.pieces)
        .map(|it| it.chunk.0)
        .collect()
}

#[test]
fn each_is_asked_only_for_what_it_holds_and_for_the_rarest_first() {
    let mut scheduler = three(guidance(0, &[1, 2]), [holds(0..200, false), holds(0..100, false)]);
    want(&mut scheduler, 300);
    let blocks = drain(&mut scheduler);
    assert_eq!([0, 1, 2].map(|id| asked_of(&blocks, id)[0]), [200, 100, 0]);
}

#[test]
fn a_dearer_source_and_a_fallback_get_only_what_no_better_one_has() {
    let mut scheduler = three(guidance(0, &[1, 2]), [holds(0..4, false), holds(0..8, false)]);
    scheduler.restrict(0, Restrictions { policy: SourcePolicy::Fallback, ..Restrictions::default() });
    scheduler.restrict(2, Restrictions { cost: 5, ..Restrictions::default() });
    want(&mut scheduler, 10);
    let blocks = drain(&mut scheduler);
    assert_eq!([0, 1, 2].map(|id| asked_of(&blocks, id)), [vec![8, 9], vec![0, 1, 2, 3], vec![4, 5, 6, 7]]);
}

#[test]
fn the_origin_is_spared_what_a_relay_is_getting_until_the_relay_stalls() {
    let mut scheduler = three(guidance(0, &[1]), [holds(0..2, true), complete()]);
    want(&mut scheduler, 8);
    assert_eq!(asked_of(&drain(&mut scheduler), 0).len(), 8);
    scheduler.guide(SHARE, Some(Guidance { upstream: Some(1), ..guidance(0, &[1]) }));
    scheduler.take_recalls().into_iter().for_each(|ticket| scheduler.on_lost(ticket));
    let blocks = drain(&mut scheduler);
    assert!(asked_of(&blocks, 1) == Vec::from_iter(0..8) && blocks.iter().all(|block| block.through));

    let now = Instant::now();
    let stalled = [0, 29, 31].map(|seconds| scheduler.on_tick(now + Duration::from_secs(seconds), |_| 0));
    assert_eq!(stalled, [vec![], vec![], vec![1]]);
    scheduler.take_recalls().into_iter().for_each(|ticket| scheduler.on_lost(ticket));
    assert_eq!(asked_of(&drain(&mut scheduler), 0).len(), 8);
    let troubles = [32, 40].map(|seconds| scheduler.trouble(1, now + Duration::from_secs(seconds)));
    assert_eq!(troubles, [Some(Trouble::Stalled), None]);
}

#[test]
fn a_piece_is_given_up_only_when_the_origin_and_every_holder_have_refused_it() {
    let mut scheduler = three(guidance(0, &[1, 2]), [complete(), complete()]);
    want(&mut scheduler, 1);
    let mut refuse = || {
        let (now, Block { ticket, source, batch, pieces, .. }) =
            (Instant::now(), drain(&mut scheduler).remove(0));
        scheduler.on_failed(ticket);
        (source, scheduler.on_refused(batch, source, pieces, true, now).len())
    };
    assert_eq!([refuse(), refuse(), refuse()], [(0, 0), (1, 0), (2, 1)]);
    assert_eq!([0, 1].map(|id| scheduler.trouble(id, Instant::now())), [None, Some(Trouble::Lacking)]);
}

#[test]
fn what_a_peer_waits_for_goes_first_and_in_its_class() {
    let mut scheduler = three(guidance(0, &[]), [complete(), complete()]);
    let batch = want(&mut scheduler, 1000);
    scheduler.press(batch, &(700 * CHUNK + 5..701 * CHUNK + 1), Class::Low);
    assert_eq!(asked_of(&drain(&mut scheduler), 0)[..3], [700, 701, 0]);
    scheduler.press(batch, &(0..1), Class::Urgent);
    scheduler.take_recalls().into_iter().for_each(|ticket| scheduler.on_lost(ticket));
    let block = drain(&mut scheduler).remove(0);
    assert_eq!((block.urgency.class, asked_of(&[block], 0)), (Class::Urgent, vec![0]));
}

#[test]
fn a_slow_source_adds_its_rate_and_does_not_hold_the_end_up() {
    for (chunks, slow_mbit) in [(6400, 10.0), (600, 10.0), (600, 0.2)] {
        let mut links = [link(100.0, 40.0), link(50.0, 150.0), link(slow_mbit, 300.0)];
        let mut scheduler = connected(&links);
        batch(&mut scheduler, Class::High, &[0, 1, 2], 0..chunks);
        let floor = (chunks * CHUNK) as f64 / links.iter().map(|link| link.bytes_per_second).sum::<f64>();
        let (seconds, _) = run(&mut scheduler, &mut links);
        assert!(seconds < floor + 0.8, "{chunks} chunks: {seconds} s against {floor} s");
        assert_eq!(scheduler.trouble(2, Instant::now()), (slow_mbit < 1.0).then_some(Trouble::Slow));
    }
}

#[test]
fn a_dearer_source_stays_in_use_for_a_long_transfer_only_if_it_doubles_the_rate() {
    for (mbit, share) in [(5.0, 0.0..0.05), (100.0, 0.6..1.0)] {
        let mut links = [link(10.0, 40.0), link(mbit, 40.0)];
        let mut scheduler = connected(&links);
        scheduler.restrict(1, Restrictions { cost: 1, ..Restrictions::default() });
        batch(&mut scheduler, Class::High, &[0, 1], 0..3000);
        run(&mut scheduler, &mut links);
        let supplied = links[1].received as f64 / (3000 * CHUNK) as f64;
        assert!(share.contains(&supplied), "{mbit} Mbit/s: {supplied}");
    }
}

#[test]
fn a_crowd_of_near_holders_of_one_part_does_not_hide_the_origin() {
    let mut scheduler =
        connected(&Vec::from_iter((0..200).map(|id| link(100.0, if id == 0 { 150.0 } else { 5.0 }))));
    scheduler.guide(SHARE, Some(guidance(0, &Vec::from_iter(1..200))));
    (1..200).for_each(|id| scheduler.on_table(SHARE, id, Some(&holds(0..id as u64 % 2, true))));
    want(&mut scheduler, 4);
    assert_eq!(asked_of(&drain(&mut scheduler), 0), [1, 2, 3]);
}
