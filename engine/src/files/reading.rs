//! One read: from memory, from the disk, or from the best sources at top priority.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use longhaul_lar::{Content, Form, Reader};
use tokio::time::{sleep, timeout};

use super::ahead::Follower;
use super::slabs::Use;
use super::{Caller, Fault, Node, Permission, Result, Volume};
use crate::buffers::Buffer;
use crate::class::Class;
use crate::engine::Running;
use crate::serve;
use crate::subscription::STEP_BYTES;

/// What read-ahead has asked for is waited for this long. Hastening it has it asked for again.
const AHEAD_PATIENCE: Duration = Duration::from_secs(2);
/// The longest that a newer catalog is waited for, when a source no longer has a version.
const NEWS_PATIENCE: Duration = Duration::from_secs(5);
/// After each time that it has been asked for in vain.
const RESTS: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(1), Duration::ZERO];

/// A read that has been given what is here.
pub struct Read<'a> {
    volume: &'a Volume,
    node: &'a Node,
    content: Content,
    range: Range<u64>,
    is_on_its_way: bool,
    pieces: Option<Vec<Bytes>>,
}

impl Read<'_> {
    /// If not, it is going to wait for a source.
    pub fn is_ready(&self) -> bool {
        self.pieces.is_some()
    }

    /// The bytes, in pieces. It waits for as long as a source is within reach.
    pub async fn finish(mut self) -> Result<Vec<Bytes>> {
        let is_demanded = !self.is_ready() && !self.is_on_its_way;
        let pieces = match self.pieces.take() {
            Some(pieces) => pieces,
            None => vec![self.fetch().await?],
        };
        let bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
        let tally = &self.volume.share.share().tally;
        tally.read_bytes.fetch_add(bytes, Relaxed);
        tally.demanded_bytes.fetch_add(if is_demanded { bytes } else { 0 }, Relaxed);
        Ok(pieces)
    }

    /// An origin that lacks a version has a newer one, or has yet to notice that the file has been moved.
    async fn fetch(&self) -> Result<Bytes> {
        let Self { volume, node, content, range, .. } = self;
        for (round, rest) in RESTS.into_iter().enumerate() {
            let is_on_its_way = self.is_on_its_way && round == 0;
            if let Some(bytes) =
                volume.obtain(*content, range.clone(), Class::Interactive, is_on_its_way).await?
            {
                return Ok(bytes);
            }
            sleep(rest).await;
            volume.await_news(node).await?;
        }
        Err(Fault::Unavailable("it cannot be read at the origin".into()))
    }
}

impl Volume {
    /// The most that one read returns.
    pub const MAX_READ_BYTES: u32 = STEP_BYTES as u32;

    /// Begins to read `length` bytes of the node's version; fewer only at its end. They are the first of `request`,
    /// which is all that a client has asked for at once. `reader` tells one client's habits from another's.
    pub async fn read<'a>(
        &'a self,
        caller: &Caller,
        reader: u64,
        node: &'a Node,
        request: Range<u64>,
        length: u32,
    ) -> Result<Read<'a>> {
        let Form::File { content, .. } = node.inode.form else { return Err(Fault::NotFile) };
        // A client has to read a program to run it.
        let may_run = matches!(caller, Caller::User { .. }) && node.allows(caller, Permission::Execute);
        if !node.allows(caller, Permission::Read) && !may_run {
            return Err(Fault::Denied);
        }
        let until = content.size.min(request.end);
        let range =
            request.start..until.min(request.start.saturating_add(length.min(Self::MAX_READ_BYTES).into()));
        if range.is_empty() || node.inode.draft.is_some() {
            let mut pieces = Vec::new();
            if let Some((draft, range)) =
                node.inode.draft.clone().zip(Some(range.clone()).filter(|it| !it.is_empty()))
            {
                pieces.push(
                    self.desk.workers.run(Class::Interactive, move || Ok(draft.read(range)?)).await?.into(),
                );
            }
            return Ok(Read {
                volume: self,
                node,
                content,
                range,
                is_on_its_way: false,
                pieces: Some(pieces),
            });
        }
        self.subscription()
            .inspect(|share| share.on_read(reader, (node.handle.generation, node.inode.id), content, &range));
        let (is_in_a_run, is_on_its_way) = if content.has_manifest() {
            self.note(reader, node, content, &range, until)
        } else {
            (false, false)
        };
        let pieces = match if is_in_a_run { self.read_slabs(content, &range).await } else { None } {
            Some(pieces) => Some(pieces),
            None => {
                self.read_here(content, range.clone(), Class::Interactive).await?.map(|bytes| vec![bytes])
            }
        };
        Ok(Read { volume: self, node, content, range, is_on_its_way, pieces })
    }

    /// Asks for a newer catalog, and fails if that has other bytes for the node.
    pub(super) async fn await_news(&self, node: &Node) -> Result<()> {
        let news = async {
            match &self.share {
                Running::Publication(origin) => drop(origin.publish_known_changes().await),
                Running::Subscription(share) => drop(share.catch_up().await),
            }
        };
        let _ = timeout(NEWS_PATIENCE, news).await;
        if self.open_node(&node.handle).await?.inode.content() == node.inode.content() {
            Ok(())
        } else {
            Err(Fault::Stale)
        }
    }

    /// Has reading ahead follow. Returns whether the read is part of a run, and whether it has been asked for.
    fn note(
        &self,
        reader: u64,
        node: &Node,
        content: Content,
        range: &Range<u64>,
        until: u64,
    ) -> (bool, bool) {
        let mut streams = self.desk.streams.lock();
        let (stream, is_first) = streams.on_read(reader, content, range, until);
        if is_first && self.subscription().is_some() {
            tokio::spawn(self.clone().fetch_opening_parts(
                node.inode.name.clone(),
                content,
                range.start == 0,
            ));
        }
        let position = stream.position;
        if position.ahead_bytes == 0 {
            return (false, false);
        }
        match stream.follower.as_ref().and_then(|follower| follower.advance(position)) {
            Some(asked) => (true, range.end <= asked),
            None => {
                stream.follower = Some(Follower::start(self, content, position));
                (true, false)
            }
        }
    }

    async fn read_slabs(&self, content: Content, range: &Range<u64>) -> Option<Vec<Bytes>> {
        let mut pieces = Vec::new();
        for start in (range.start - range.start % STEP_BYTES..range.end).step_by(STEP_BYTES as usize) {
            let end = content.size.min(start + STEP_BYTES);
            let load = || async {
                self.read_here(content, start..end, Class::Interactive).await.ok().flatten().ok_or(())
            };
            let cell = self
                .desk
                .slabs
                .cell((content, start), if range.end >= end { Use::Spent } else { Use::Begun });
            let slab = cell.get_or_try_init(load).await.ok()?;
            pieces.push(slab.slice(
                range.start.saturating_sub(start) as usize..slab.len().min((range.end - start) as usize),
            ));
        }
        Some(pieces)
    }

    pub(super) async fn read_here(
        &self,
        content: Content,
        range: Range<u64>,
        class: Class,
    ) -> Result<Option<Bytes>> {
        let session = self.share.session().await?;
        let work = move |reader: &mut Reader<'_>| match session {
            Some(session) => session.read_here(reader, content, range),
            None => Buffer::read(&range, |out| {
                reader.read(content.hash, range.start, range.end - range.start, out)
            }),
        };
        Ok(serve::read(&self.share, self.share.workers_or(&self.desk.workers), class, work).await?)
    }

    /// `None` if that version is no longer to be had.
    pub(crate) async fn obtain(
        &self,
        content: Content,
        range: Range<u64>,
        class: Class,
        is_on_its_way: bool,
    ) -> Result<Option<Bytes>> {
        let here = self.read_here(content, range.clone(), class).await?;
        let Some(share) = self.subscription().filter(|_| here.is_none()) else { return Ok(here) };
        let (session, ranges, waits) =
            (share.open_session().await?, [(content, range)], is_on_its_way && share.pause().is_none());
        let hastened = async {
            if waits {
                sleep(AHEAD_PATIENCE).await;
            }
            session.bring(&ranges, class).await
        };
        let brought = tokio::select! {
            brought = session.bring(&ranges, Class::Normal), if waits => brought,
            brought = hastened => brought,
            fault = share.outage() => return Err(fault),
        };
        Ok(brought?.pop().flatten())
    }
}
