//! One simulated agent: the least that joins a router, a scheduler and a table as the engine does.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use longhaul_lar::{Cursor, Delta, Holding, Mark, Table};
use longhaul_transport::PeerId;
use rand::Rng;
use rand::rngs::StdRng;

use super::{CHUNK, FILE_CHUNKS, ORIGIN, file, id, number};
use crate::class::Class;
use crate::routing::{Bearings, Headline, Route, Router, Sighting, Situation, Word};
use crate::scheduler::{
    BatchId, Block, Delivery, Piece, Restrictions, Scheduler, ShareId, Subject, TICK, Ticket, Trouble,
    Urgency, Wanted,
};
use crate::settings::SourcePolicy;

const SHARE: ShareId = ShareId(0);

pub(super) enum Message {
    Subscribe(Mark),
    News(Box<Headline>, Option<Delta>),
    Ask(Request),
    Recall(Ticket),
    /// With no bytes, the content is missing.
    Block {
        ticket: Ticket,
        bytes: u64,
        is_corrupt: bool,
    },
}

pub(super) struct Request {
    ticket: Ticket,
    version: u64,
    ranges: Vec<Range<u64>>,
    through: bool,
}

/// Its file's version, and the bytes of it that have come.
#[derive(Clone)]
struct Chunk(u64, Rc<Cell<u64>>);

struct Neighbour {
    sighting: Sighting,
    received_bytes: u64,
    /// What it knows of our table and of our headline, once it has asked.
    told: Option<(Mark, Option<Headline>)>,
    waiting: Vec<Request>,
}

/// What a crash loses.
struct Memory {
    router: Router,
    bearings: Option<Bearings>,
    scheduler: Scheduler<PeerId, Chunk>,
    table: Table,
    neighbours: BTreeMap<usize, Neighbour>,
    batches: BTreeMap<u64, BatchId>,
    flying: BTreeMap<Ticket, Block<PeerId, Chunk>>,
    outbox: Vec<(usize, Message)>,
    next_tick: Option<Instant>,
}

pub(super) struct Site {
    own: usize,
    pub(super) is_up: bool,
    /// It keeps its connections, and serves no block.
    pub(super) is_frozen: bool,
    pub(super) version: u64,
    pub(super) upstream: Option<usize>,
    /// By version.
    files: BTreeMap<u64, Holding>,
    memory: Memory,
}

impl Message {
    pub(super) fn content_bytes(&self) -> u64 {
        if let Self::Block { bytes, .. } = self { *bytes } else { 0 }
    }
}

impl Wanted for Chunk {
    fn urgency(&self) -> Option<Urgency> {
        Some(Urgency::default())
    }

    fn key(&self) -> i64 {
        Rc::as_ptr(&self.1) as i64
    }
}

impl Memory {
    fn new(own: usize, seed: u64) -> Self {
        Self {
            router: Router::new(id(own), id(ORIGIN)),
            bearings: None,
            scheduler: Scheduler::new(16 << 20, seed),
            table: Table::new(seed | 1),
            neighbours: BTreeMap::new(),
            batches: BTreeMap::new(),
            flying: BTreeMap::new(),
            outbox: Vec::new(),
            next_tick: None,
        }
    }
}

impl Site {
    pub(super) fn new(own: usize, seed: u64) -> Self {
        let (files, memory) = (BTreeMap::new(), Memory::new(own, seed));
        Self { own, is_up: true, is_frozen: false, version: 0, upstream: None, files, memory }
    }

    pub(super) fn release(&mut self) {
        self.version += 1;
        self.files.entry(self.version).or_default().add(0..file(self.version).size);
    }

    /// Some of what it had staged is lost too.
    pub(super) fn crash(&mut self, dice: &mut StdRng) {
        (self.is_up, self.upstream, self.memory) = (false, None, Memory::new(self.own, dice.random()));
        for (&version, holding) in
            self.files.iter_mut().filter(|(version, it)| it.bytes() < file(**version).size)
        {
            holding.ranges.remove(dice.random_range(0..FILE_CHUNKS) * CHUNK..file(version).size);
        }
    }

    pub(super) fn has_all_of(&self, version: u64) -> bool {
        (1..=version).all(|version| self.has(version))
    }

    fn has(&self, version: u64) -> bool {
        self.files.get(&version).is_some_and(|it| it.bytes() == file(version).size)
    }

    /// With the link's round trip and cost, if it has come up.
    pub(super) fn on_link(&mut self, now: Instant, other: usize, link: Option<(Duration, u32)>) {
        let Memory { scheduler, neighbours, flying, outbox, .. } = &mut self.memory;
        let id = id(other);
        let Some((rtt, cost)) = link else {
            neighbours.remove(&other);
            outbox.retain(|(to, _)| *to != other);
            scheduler.source_down(id);
            return flying
                .extract_if(.., |_, it| it.source == id)
                .for_each(|(ticket, _)| scheduler.on_lost(ticket));
        };
        let sighting = Sighting {
            id,
            cost,
            policy: SourcePolicy::Auto,
            rtt,
            is_troubled: false,
            is_paused: false,
            word: Word::Awaited(now),
        };
        neighbours.insert(other, Neighbour { sighting, received_bytes: 0, told: None, waiting: Vec::new() });
        scheduler.source_up(id, rtt);
        scheduler.restrict(id, Restrictions { cost, ..Restrictions::default() });
        if self.own != ORIGIN {
            outbox.push((other, Message::Subscribe(scheduler.mark(SHARE, id))));
        }
    }

    pub(super) fn receive(&mut self, now: Instant, from: usize, message: Message) {
        let Some(neighbour) = self.memory.neighbours.get_mut(&from) else { return };
        neighbour.received_bytes += message.content_bytes();
        match message {
            Message::Subscribe(mark) => neighbour.told = Some((mark, None)),
            Message::News(headline, delta) => {
                neighbour.sighting.word = Word::Offered(*headline);
                delta.inspect(|delta| self.memory.scheduler.on_table(SHARE, id(from), Some(delta)));
            }
            Message::Ask(request) => neighbour.waiting.push(request),
            Message::Recall(ticket) => neighbour.waiting.retain(|request| request.ticket != ticket),
            Message::Block { ticket, bytes, is_corrupt } => {
                let (rtt, received_bytes) = (neighbour.sighting.rtt, neighbour.received_bytes);
                self.memory.scheduler.on_path(id(from), now, rtt, received_bytes);
                if let Some(block) = self.memory.flying.remove(&ticket) {
                    self.land(now, block, bytes, is_corrupt);
                }
            }
        }
    }

    fn land(&mut self, now: Instant, block: Block<PeerId, Chunk>, bytes: u64, is_corrupt: bool) {
        let Memory { scheduler, table, .. } = &mut self.memory;
        scheduler.on_delivered(block.ticket, now, Delivery { wire_bytes: bytes, ..Delivery::default() });
        if is_corrupt {
            scheduler.bench(block.source, Trouble::Corrupt, now);
        }
        if is_corrupt || bytes == 0 {
            // The engine fails the file, and begins it again.
            let hopeless = scheduler.on_refused(block.batch, block.source, block.pieces, true, now);
            return scheduler.push(block.batch, hopeless);
        }
        for Piece { chunk: Chunk(version, filled), at, length, .. } in block.pieces {
            filled.set(filled.get() + length);
            assert!(filled.get() <= CHUNK, "a piece has been stored twice");
            if filled.get() == CHUNK {
                self.files.entry(version).or_default().add(at..at + CHUNK);
                table.change(file(version), |holding| holding.add(at..at + CHUNK));
            }
        }
    }

    /// Returns what it has to send.
    pub(super) fn work(&mut self, now: Instant) -> Vec<(usize, Message)> {
        if self.memory.next_tick.is_none_or(|tick| tick <= now) {
            self.memory.next_tick = Some(now + TICK);
            let headline = match self.own {
                ORIGIN => Headline {
                    route: Some(Route::default()),
                    stamp: Some(cursor(self.version).moment()),
                    ..Headline::default()
                },
                _ => self.review(now),
            };
            self.tell(&headline);
        }
        if !self.is_frozen {
            self.serve();
        }
        let Memory { scheduler, flying, outbox, .. } = &mut self.memory;
        for block in scheduler.take_recalls().iter().filter_map(|ticket| flying.remove(ticket)) {
            scheduler.on_lost(block.ticket);
            outbox.push((number(block.source), Message::Recall(block.ticket)));
        }
        while scheduler.has_work()
            && let Some(block) = scheduler.poll(now)
        {
            let ranges =
                block.pieces.iter().map(|it| it.at + it.start..it.at + it.start + it.length).collect();
            let request = Request {
                ticket: block.ticket,
                version: block.pieces[0].chunk.0,
                ranges,
                through: block.through,
            };
            outbox.push((number(block.source), Message::Ask(request)));
            flying.insert(block.ticket, block);
        }
        std::mem::take(outbox)
    }

    /// Takes bearings, follows the catalog, and begins and ends downloads.
    fn review(&mut self, now: Instant) -> Headline {
        let Memory { router, bearings, scheduler, neighbours, batches, .. } = &mut self.memory;
        scheduler.on_tick(now, |id| neighbours[&number(id)].received_bytes);
        let sighting = |Neighbour { sighting, .. }: &Neighbour| Sighting {
            is_troubled: scheduler.trouble(sighting.id, now).is_some_and(Trouble::is_grave),
            ..sighting.clone()
        };
        let situation = Situation {
            sightings: neighbours.values().map(sighting).collect(),
            stamp: Some(cursor(self.version).moment()),
            fetching: !batches.is_empty(),
            is_backlogged: scheduler.is_backlogged(SHARE),
            ..Situation::default()
        };
        let new = router.decide(now, &situation);
        if bearings.replace(new.clone()).is_none_or(|old| old.guidance != new.guidance) {
            scheduler.guide(SHARE, Some(new.guidance.clone()));
        }
        if let Some(Word::Offered(theirs)) = neighbours.get(&number(new.followed)).map(|it| &it.sighting.word)
        {
            self.version = self.version.max(theirs.stamp.unwrap_or_default().version);
        }
        self.upstream = new.guidance.upstream.map(number);
        (1..=self.version).for_each(|version| self.fetch(version));
        let complete = (1..=self.version).take_while(|&version| self.has(version)).last();
        self.memory.table.set_complete(complete.map(cursor));
        new.headline
    }

    fn fetch(&mut self, version: u64) {
        let (is_whole, content) = (self.has(version), file(version));
        let Memory { scheduler, table, batches, .. } = &mut self.memory;
        if is_whole && let Some(batch) = batches.remove(&version) {
            scheduler.remove_batch(batch);
            table.change(content, |holding| holding.coming = false);
        } else if !is_whole && !batches.contains_key(&version) {
            let held = self.files.entry(version).or_default();
            table.change(content, |holding| *holding = Holding { coming: true, ..held.clone() });
            let subject = Subject {
                share: SHARE,
                content: Some(content),
                generation: 0,
                since: version,
                by: self.version,
            };
            let batch = scheduler.add_batch(subject, content.size - held.bytes());
            let lacking = (0..FILE_CHUNKS).map(|it| it * CHUNK).filter(|at| !held.ranges.contains(at));
            scheduler.push(batch, lacking.map(|at| Piece::whole(Chunk(version, Rc::default()), at, CHUNK)));
            batches.insert(version, batch);
        }
    }

    fn tell(&mut self, headline: &Headline) {
        let Memory { table, neighbours, outbox, .. } = &mut self.memory;
        for (&other, (mark, told)) in
            neighbours.iter_mut().filter_map(|(other, it)| Some((other, it.told.as_mut()?)))
        {
            let delta = table.delta(*mark);
            if told.replace(headline.clone()).as_ref() != Some(headline) || delta.is_some() {
                *mark = delta.as_ref().map_or(*mark, Delta::mark);
                outbox.push((other, Message::News(Box::new(headline.clone()), delta)));
            }
        }
    }

    fn serve(&mut self) {
        let Memory { scheduler, neighbours, batches, outbox, .. } = &mut self.memory;
        for (&other, neighbour) in neighbours {
            neighbour.waiting.retain(|Request { ticket, version, ranges, through }| {
                let is_held =
                    self.files.get(version).is_some_and(|held| ranges.iter().all(|range| held.covers(range)));
                if is_held || !through {
                    let bytes = ranges.iter().filter(|_| is_held).map(|range| range.end - range.start).sum();
                    outbox.push((other, Message::Block { ticket: *ticket, bytes, is_corrupt: false }));
                } else if let Some(&batch) = batches.get(version) {
                    ranges.iter().for_each(|range| scheduler.press(batch, range, Class::Normal));
                }
                !is_held && *through
            });
        }
    }
}

fn cursor(version: u64) -> Cursor {
    Cursor { version, ..Cursor::default() }
}
