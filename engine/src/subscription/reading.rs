//! Gets content for those at this site: from the disk if it is there, and else from the best sources.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use longhaul_lar::{Content, Error as LarError, Presence, Reader};

use super::{Part, Session, Subscription};
use crate::buffers::Buffer;
use crate::class::Class;
use crate::error::Result;
use crate::files::Fault;

/// Files are read ahead and filled in aligned steps of this size.
pub(crate) const STEP_BYTES: u64 = 1 << 20;
/// A read fails once there has been no way to the origin, and nothing has come, for this long.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(3);
const OUTAGE_CHECK: Duration = Duration::from_millis(250);

impl Session {
    /// From the mirror, staging or the cache. It may block.
    pub(crate) fn read_here(
        &self,
        reader: &mut Reader<'_>,
        content: Content,
        range: Range<u64>,
    ) -> Result<Option<Bytes>, LarError> {
        let part = Part::new(content, range, Bytes::new());
        Buffer::read(&part.range, |out| {
            Ok((self.staging.is_some() && reader.read(content.hash, part.range.start, part.length(), out)?)
                || self.read_unplaced(reader, &part, out)?)
        })
    }

    /// Each range's bytes, unless its sources no longer have them. It waits for as long as it takes.
    pub(crate) async fn bring(
        self: &Arc<Self>,
        ranges: &[(Content, Range<u64>)],
        class: Class,
    ) -> Result<Vec<Option<Bytes>>> {
        let mut parts = Vec::from_iter(
            ranges.iter().map(|(content, range)| Part::new(*content, range.clone(), Bytes::new())),
        );
        let work = async {
            drop(self.procure(None, &mut parts, class).await?);
            let is_lacking = |part: &&mut Part| part.bytes.is_none() && !part.was_sought;
            // The mirror has these, unless they are on their way from staging to their names, or are damaged.
            for has_waited in [false, true] {
                if has_waited {
                    self.until_placed(&parts).await;
                }
                for part in parts.iter_mut().filter(is_lacking) {
                    let (own, content, range) = (self.clone(), part.content, part.range.clone());
                    part.bytes =
                        self.look(class, move |reader| own.read_here(reader, content, range)).await?;
                }
            }
            self.run_errands(None, parts.iter_mut().filter(is_lacking).collect(), class).await
        };
        self.while_open(Box::pin(work)).await?;
        Ok(parts.into_iter().map(|part| part.bytes).collect())
    }

    /// How much of a file's data is on this disk. It may block.
    pub(crate) fn held_bytes(
        &self,
        reader: &Reader<'_>,
        content: Content,
        data_bytes: u64,
    ) -> Result<u64, LarError> {
        if self.staging.is_some() && reader.presence(content)? == Presence::Held {
            return Ok(data_bytes);
        }
        Ok(self.staged_bytes(content).max(self.cached_bytes(content)).min(data_bytes))
    }

    /// The parts of a range that the cache lacks. It may block.
    pub(crate) fn gaps(&self, content: Content, range: Range<u64>) -> Vec<Range<u64>> {
        self.cached(content).ranges.gaps(&range).collect()
    }

    /// Whether the mirror has some content or is fetching it, so that nobody else need.
    pub(crate) async fn is_mirrored(self: &Arc<Self>, content: Content) -> Result<bool> {
        let is_held = move |reader: &mut Reader<'_>| Ok(reader.presence(content)? == Presence::Held);
        Ok(self.staging.is_some()
            && (self.downloads.contains_key(&content) || self.look(Class::Urgent, is_held).await?))
    }
}

impl Subscription {
    /// Resolves once there is no point in waiting for content.
    pub(crate) async fn outage(&self) -> Fault {
        let fetched = || self.share.tally.wire_bytes.load(Relaxed);
        let (mut since, mut before) = (Instant::now(), fetched());
        while since.elapsed() < OUTAGE_PATIENCE {
            tokio::time::sleep(OUTAGE_CHECK).await;
            if std::mem::replace(&mut before, fetched()) != before || self.is_in_touch() {
                since = Instant::now();
            }
        }
        let why = self.obstacle().unwrap_or_else(|| "no source can be reached".into());
        Fault::Unavailable(format!("it is not held here, and {why}"))
    }
}
