//! What an administrator does to a share's part of the cache: evicts files, and has them checked.

use std::ops::Range;

use longhaul_lar::{Content, Error as LarError, Reader, Reports, Selection, escape};

use super::filling::File;
use super::reading::STEP_BYTES;
use super::{Session, Subscription};
use crate::class::Class;
use crate::error::{Error, Result};
use crate::share::paths;
use crate::status::Eviction;

/// The damaged steps that are fetched again at a time.
const MAX_MENDED_STEPS: usize = 16;

impl Session {
    /// Reads all that the cache has of some content. It may block.
    fn damaged_steps(
        &self,
        reader: &Reader<'_>,
        content: Content,
    ) -> Result<Vec<(Content, Range<u64>)>, LarError> {
        let holding = self.fetcher.cache.if_used(|cache, _| cache.holding(content)).unwrap_or_default();
        let file = self.fetcher.cache.if_used(|cache, _| Ok(cache.file(content))).flatten();
        let mut damaged = Vec::new();
        for held in holding.ranges {
            for step in held.clone().step_by(STEP_BYTES as usize).map(|at| at..held.end.min(at + STEP_BYTES))
            {
                self.share.progress.check()?;
                let is_sound = match &file {
                    Some(file) => reader.read_from(file, content, step.clone(), &mut Vec::new())?,
                    None => false,
                };
                if !is_sound {
                    damaged.push((content, step));
                }
            }
        }
        Ok(damaged)
    }
}

impl Subscription {
    pub(crate) async fn evict(&self, selection: Selection) -> Result<Eviction> {
        let session = self.open_session().await?;
        let (files, missing) = session.select(vec![selection]).await?;
        if let Some(missing) = missing.listed.first() {
            return Err(Error::Share(format!("{} has no {}", self.share.name, missing.path)));
        }
        let evict = move || {
            let mut done = Eviction::default();
            for File { content, .. } in files {
                session.fetcher.cache.if_used(|cache, evicted| {
                    let (bytes, is_pinned) = (cache.holding(content)?.bytes(), cache.is_pinned(content)?);
                    done.pinned_files += u64::from(is_pinned);
                    if bytes > 0 && !is_pinned {
                        cache.forget(content, evicted)?;
                        (done.files, done.bytes) = (done.files + 1, done.bytes + bytes);
                    }
                    Ok(())
                });
            }
            Ok(done)
        };
        self.fetcher.workers.run(Class::Low, evict).await
    }

    /// Reads all that is cached of the share, and fetches again what is damaged. Returns the paths of that.
    pub(super) async fn verify_cached(&self) -> Result<Vec<String>> {
        let (session, mut damaged) = (self.open_session().await?, Reports::default());
        for File { id, content, .. } in session.select(vec![Selection::default()]).await?.0 {
            let own = session.clone();
            let check = move |reader: &mut Reader<'_>| {
                let bad = own.damaged_steps(reader, content)?;
                let inode = if bad.is_empty() { None } else { reader.inode(id)? };
                inode.map(|inode| Ok((reader.path_of(&inode)?, bad))).transpose()
            };
            if let Some((path, bad)) = session.look(Class::Low, check).await? {
                damaged.add(&escape(&path), "");
                for steps in bad.chunks(MAX_MENDED_STEPS) {
                    session.bring(steps, Class::Normal).await?;
                }
            }
        }
        Ok(paths(damaged))
    }
}
