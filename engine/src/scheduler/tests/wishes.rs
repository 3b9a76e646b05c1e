//! What a cast may bring is not asked for, and whatever it does not bring is.

use super::*;

/// That of a batch from source 0.
const SHARE: ShareId = ShareId(1);
const CASTS: fn() -> Restrictions = || Restrictions { casts: true, ..Restrictions::default() };

fn listening() -> Scheduler<usize, Chunk> {
    let mut scheduler = connected(&[link(100.0, 40.0)]);
    scheduler.restrict(0, CASTS());
    scheduler
}

fn told(scheduler: &mut Scheduler<usize, Chunk>, room: usize) -> Vec<u32> {
    scheduler.take_wish_news(SHARE, 0, room, 99).unwrap().wishes.iter().map(|wish| wish.0).collect()
}

fn fetched_chunks(scheduler: &mut Scheduler<usize, Chunk>) -> u64 {
    run(scheduler, &mut [link(100.0, 40.0)]).1.iter().map(|piece| piece.length).sum::<u64>() / CHUNK
}

#[test]
fn wishes_are_told_as_there_is_room_and_asked_for_once_they_are_settled() {
    let mut scheduler = listening();
    let _urgency = batch(&mut scheduler, Class::Normal, &[0], 0..10);
    let first = told(&mut scheduler, 4);
    assert_eq!((first.len(), told(&mut scheduler, 4).len(), drain(&mut scheduler).len()), (4, 0, 0));
    scheduler.settle_wishes(SHARE, &first[..3]);
    assert_eq!(told(&mut scheduler, 4).len(), 3);
    assert_eq!(fetched_chunks(&mut scheduler), 3);
}

#[test]
fn what_somebody_waits_for_is_not_kept_for_a_cast() {
    let mut scheduler = listening();
    let _small_job = batch(&mut scheduler, Class::High, &[0], 0..2);
    let hastened = batch(&mut scheduler, Class::Normal, &[0], 0..3);
    assert_eq!(told(&mut scheduler, 99).len(), 3);
    hastened.set(Some(Urgency { class: Class::Urgent, job: None }));
    scheduler.regroup();
    assert_eq!(scheduler.take_wish_news(SHARE, 0, 99, 99).unwrap().withdrawn.len(), 3);
    assert_eq!(fetched_chunks(&mut scheduler), 5);
}

#[test]
fn nothing_is_lost_to_a_rest_or_to_a_source_that_stops_casting() {
    for rests in [true, false] {
        let mut scheduler = listening();
        let _urgency = batch(&mut scheduler, Class::Normal, &[0], 0..10);
        told(&mut scheduler, 5);
        if rests {
            scheduler.reset_wishes(SHARE, true)
        } else {
            scheduler.restrict(0, Restrictions::default())
        }
        assert_eq!((scheduler.wished_of(SHARE), fetched_chunks(&mut scheduler)), (None, 10));
    }
}

#[test]
fn what_has_waited_through_a_pause_is_wished_for_when_that_ends() {
    let mut scheduler = listening();
    scheduler.restrict(0, Restrictions { paused: true, ..CASTS() });
    let _urgency = batch(&mut scheduler, Class::Normal, &[0], 0..10);
    assert_eq!(scheduler.wished_of(SHARE), None);
    scheduler.restrict(0, CASTS());
    assert_eq!((drain(&mut scheduler).len(), told(&mut scheduler, 99).len()), (0, 10));
}
