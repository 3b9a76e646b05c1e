//! Chunks with the same bytes are asked for once, and blocks that compress end at the same places for all.

use super::*;

/// A batch of a share's own, whose chunks have the same bytes as those of the batch that has `urgency`.
fn twin_batch(scheduler: &mut Scheduler<usize, Chunk>, source: usize, urgency: &Rc<Cell<Option<Urgency>>>) {
    let share = ShareId(1 << source);
    scheduler.guide(share, Some(guidance(source, &[])));
    let batch = scheduler.add_batch(Subject { share, ..SUBJECT }, CHUNK);
    scheduler.push(batch, [Piece::whole(Chunk(0, urgency.clone()), 0, CHUNK)]);
}

fn bytes(blocks: &[Block<usize, Chunk>]) -> u64 {
    blocks.iter().map(|block| block.bytes).sum()
}

#[test]
fn a_chunk_waits_for_its_twin_and_is_asked_for_only_if_that_brings_nothing() {
    for is_brought in [true, false] {
        let mut scheduler = connected(&[link(100.0, 40.0)]);
        let urgency = batch(&mut scheduler, Class::Normal, &[0], 0..1);
        twin_batch(&mut scheduler, 0, &urgency);
        let asked = drain(&mut scheduler);
        assert_eq!(bytes(&asked), CHUNK);
        urgency.set(urgency.get().filter(|_| !is_brought));
        asked.iter().for_each(|block| scheduler.on_failed(block.ticket));
        assert_eq!(bytes(&drain(&mut scheduler)), if is_brought { 0 } else { CHUNK });
    }
}

#[test]
fn a_chunk_does_not_wait_long_for_another_share() {
    let mut scheduler = connected(&[link(100.0, 40.0), link(100.0, 40.0)]);
    let urgency = batch(&mut scheduler, Class::Normal, &[0], 0..1);
    assert_eq!(bytes(&drain(&mut scheduler)), CHUNK);
    twin_batch(&mut scheduler, 1, &urgency);
    assert_eq!(bytes(&drain(&mut scheduler)), 0);
    let later = Instant::now() + Duration::from_secs(11);
    scheduler.on_tick(later, |_| 0);
    assert_eq!(scheduler.poll(later).map(|block| block.source), Some(1));
}

#[test]
fn branches_on_different_links_cut_content_that_compresses_into_the_same_blocks() {
    let urgency = Rc::new(Cell::new(Some(Urgency::default())));
    let ends = |rtt_ms: f64| {
        let mut scheduler = connected(&[link(50.0, rtt_ms)]);
        urgency.set(Some(Urgency { class: Class::Normal, job: None }));
        scheduler.guide(SUBJECT.share, Some(guidance(0, &[])));
        let batch = scheduler.add_batch(SUBJECT, 4000 * CHUNK);
        scheduler.push(batch, (0..4000).map(|n| Piece::whole(Chunk(n, urgency.clone()), n * CHUNK, CHUNK)));
        let (mut now, mut received, mut ends) = (Instant::now(), 0, HashSet::new());
        while let Some(block) = scheduler.poll(now) {
            let wire_bytes = block.bytes / 5;
            (now, received) =
                (now + Duration::from_secs_f64(wire_bytes as f64 / 6.25e6), received + wire_bytes);
            scheduler.on_path(0, now, Duration::from_secs_f64(rtt_ms / 1e3), received);
            scheduler.on_delivered(block.ticket, now, Delivery { wire_bytes, ..Delivery::default() });
            ends.extend(block.pieces.last().map(Piece::end));
        }
        ends
    };
    let (near, far) = (ends(10.0), ends(300.0));
    let common = near.intersection(&far).count();
    assert!(10 * common > 8 * near.len().max(far.len()), "{common} of {} and {}", near.len(), far.len());
}

#[test]
fn a_chunk_that_a_twin_has_brought_is_let_go_although_its_share_has_no_source() {
    let mut scheduler = connected(&[]);
    batch(&mut scheduler, Class::Normal, &[0], 0..4).set(None);
    scheduler.on_tick(Instant::now(), |_| 0);
    assert!(!scheduler.has_work());
}
