//! Model links in virtual time, for the scheduler's tests and its benchmark.

use std::cell::Cell;
use std::rc::Rc;

use longhaul_lar::{Content, Cursor, Hash, Table};

use super::*;

pub(super) const CHUNK: u64 = 64 << 10;
pub(super) const BUDGET: u64 = 128 << 20;
pub(super) const CONTENT: Content = Content { hash: Hash([1; 32]), size: 1 << 40 };
pub(super) const SUBJECT: Subject =
    Subject { share: ShareId(0), content: Some(CONTENT), generation: 0, since: 0, by: 0 };

/// Sends blocks one after another at a fixed rate.
pub(super) struct Link {
    pub(super) bytes_per_second: f64,
    pub(super) rtt: f64,
    free_at: f64,
    pub(super) received: u64,
}

pub(super) fn link(mbit: f64, rtt_ms: f64) -> Link {
    Link { bytes_per_second: mbit * 125e3, rtt: rtt_ms / 1e3, free_at: 0.0, received: 0 }
}

/// A chunk's number, and the urgency that it shares with its batch.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Chunk(pub(super) u64, pub(super) Rc<Cell<Option<Urgency>>>);

impl Wanted for Chunk {
    fn urgency(&self) -> Option<Urgency> {
        self.1.get()
    }

    fn key(&self) -> i64 {
        Hash::of(&[self.0, Rc::as_ptr(&self.1) as u64].map(u64::to_le_bytes).concat()).key()
    }
}

pub(super) fn guidance(origin: usize, neighbours: &[usize]) -> Guidance<usize> {
    Guidance {
        origin,
        upstream: Some(origin),
        neighbours: neighbours.iter().map(|&id| (id, Relation::Beside)).collect(),
        beyond: Duration::ZERO,
        is_paused_beyond: false,
        is_hub: false,
        hesitating: false,
        fetching: true,
    }
}

pub(super) fn table(change: impl FnOnce(&mut Table)) -> Delta {
    let mut table = Table::new(1);
    change(&mut table);
    table.delta(Mark::default()).expect("all of a table is news")
}

pub(super) fn complete() -> Delta {
    table(|table| table.set_complete(Some(Cursor::default())))
}

/// The first source is the origin, and the rest hold everything.
pub(super) fn batch(
    scheduler: &mut Scheduler<usize, Chunk>,
    class: Class,
    sources: &[usize],
    chunks: std::ops::Range<u64>,
) -> Rc<Cell<Option<Urgency>>> {
    let urgency = Rc::new(Cell::new(Some(Urgency { class, job: None })));
    let share = ShareId(sources.iter().map(|source| 1 << source).sum());
    scheduler.guide(share, Some(guidance(sources[0], &sources[1..])));
    sources[1..].iter().for_each(|&source| scheduler.on_table(share, source, Some(&complete())));
    let batch = scheduler.add_batch(Subject { share, ..SUBJECT }, (chunks.end - chunks.start) * CHUNK);
    scheduler
        .push(batch, chunks.map(|chunk| Piece::whole(Chunk(chunk, urgency.clone()), chunk * CHUNK, CHUNK)));
    urgency
}

pub(super) fn connected(links: &[Link]) -> Scheduler<usize, Chunk> {
    let mut scheduler = Scheduler::new(BUDGET, 0);
    links
        .iter()
        .enumerate()
        .for_each(|(id, link)| scheduler.source_up(id, Duration::from_secs_f64(link.rtt)));
    scheduler
}

/// Returns the seconds taken and the pieces in their order of arrival.
pub(super) fn run(scheduler: &mut Scheduler<usize, Chunk>, links: &mut [Link]) -> (f64, Vec<Piece<Chunk>>) {
    let (start, mut now) = (Instant::now(), 0.0);
    let at = |seconds| start + Duration::from_secs_f64(seconds);
    let (mut flying, mut arrived) = (Vec::<(f64, Block<usize, Chunk>)>::new(), Vec::new());
    let mut tick = TICK.as_secs_f64();
    loop {
        while let Some(block) = scheduler.poll(at(now)) {
            let link = &mut links[block.source];
            link.free_at = link.free_at.max(now + link.rtt) + block.bytes as f64 / link.bytes_per_second;
            flying.push((link.free_at, block));
        }
        assert!(flying.iter().map(|(_, block)| block.bytes).sum::<u64>() <= BUDGET);
        let next = (0..flying.len()).min_by(|&a, &b| flying[a].0.total_cmp(&flying[b].0));
        let wake = scheduler.next_wake(at(now)).map(|wake| (wake - start).as_secs_f64() + 1e-6);
        if next.is_some_and(|next| tick < flying[next].0) && wake.is_none_or(|wake| tick < wake) {
            (now, tick) = (tick.max(now), tick.max(now) + TICK.as_secs_f64());
            let under_way = |id: usize| {
                let own = flying.iter().filter(|(_, block)| block.source == id);
                own.map(|(end, block)| (block.bytes as f64 - (end - now) * links[id].bytes_per_second) as u64)
                    .sum::<u64>()
            };
            scheduler.on_tick(at(now), |id| links[id].received + under_way(id));
            for ticket in scheduler.take_recalls() {
                flying.retain(|(_, block)| block.ticket != ticket);
                scheduler.on_lost(ticket);
            }
            for (id, link) in links.iter_mut().enumerate() {
                link.free_at =
                    flying.iter().filter(|it| it.1.source == id).map(|it| it.0).fold(0.0, f64::max);
            }
            continue;
        }
        if let Some(wake) = wake.filter(|&wake| next.is_none_or(|next| wake < flying[next].0)) {
            now = wake;
            continue;
        }
        let Some(next) = next else { return (now, arrived) };
        let (time, Block { ticket, source, pieces, bytes, .. }) = flying.swap_remove(next);
        let link = &mut links[source];
        (now, link.received) = (time, link.received + bytes);
        scheduler.on_path(source, at(now), Duration::from_secs_f64(link.rtt), link.received);
        scheduler.on_delivered(ticket, at(now), Delivery { wire_bytes: bytes, ..Delivery::default() });
        arrived.extend(pieces);
    }
}

/// Schedules `files` of `chunks` each over a gigabit from some `sources`. Returns the bytes that came.
#[cfg(feature = "bench")]
pub fn schedule(sources: usize, files: u64, chunks: u64) -> u64 {
    let mut links =
        Vec::from_iter((0..sources).map(|id| link(1000.0 / sources as f64, 20.0 + 10.0 * id as f64)));
    let (mut scheduler, ids) = (connected(&links), Vec::from_iter(0..sources));
    (0..files).for_each(|_| drop(batch(&mut scheduler, Class::Normal, &ids, 0..chunks)));
    run(&mut scheduler, &mut links).1.iter().map(|piece| piece.length).sum()
}
