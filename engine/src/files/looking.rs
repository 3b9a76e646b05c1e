//! Looks at a share's catalog and journal, having first waited for whatever freshness and leases call for.

use std::time::Duration;

use longhaul_lar::{Error as LarError, Form, Journal, Lens, Reader};

use super::{Fault, Node, Result, Volume};
use crate::class::Class;
use crate::serve;
use crate::settings::Freshness;

/// A catalog that is arriving for the first time is waited for this long.
const CATALOG_PATIENCE: Duration = Duration::from_secs(60);

/// What a look at the catalog is about, which decides how fresh that must be.
#[derive(Default)]
pub(super) struct Subject {
    pub(super) path: Vec<u8>,
    is_folder: Option<bool>,
    modified: i128,
}

impl Volume {
    /// An inode, or a name in it, as freshly as its rules say. Unless it `asks`, the origin is asked only if that
    /// is strict and out of touch.
    pub(super) async fn find(&self, id: u64, name: Option<Vec<u8>>, asks: bool) -> Result<Option<Node>> {
        let has_patterns = self.subscription().is_some_and(|share| share.has_freshness_patterns());
        let rule = |subject: &Subject| {
            self.subscription()
                .map(|share| share.freshness(&subject.path, subject.is_folder, subject.modified))
        };
        let is_relaxed = |subject: &Subject| rule(subject).is_some_and(|rule| rule.0 == Freshness::Relaxed);
        // Before the look, or the lease could speak of a later catalog.
        let sight =
            if !has_patterns && is_relaxed(&Subject::default()) { None } else { self.scribe.sight().await };
        let (mut found, mut subject) = self.examine(id, name.clone(), has_patterns).await?;
        if let Some((share, rule)) = self.subscription().zip(rule(&subject))
            && (asks || (rule.0 == Freshness::Strict && !share.is_in_touch()))
            && share.until_fresh(self.began, rule).await?
        {
            (found, subject) = self.examine(id, name.clone(), has_patterns).await?;
        }
        let (sight, mut recalled) = (sight.filter(|_| !is_relaxed(&subject)), Vec::new());
        let numbers = |found: &Option<Node>| [id].into_iter().chain(found.as_ref().map(|it| it.inode.number));
        while let Some(sight) = &sight
            && let Some(number) = numbers(&found).find(|it| sight.withholds(*it) && !recalled.contains(it))
        {
            self.scribe.recall(number).await;
            recalled.push(number);
            found = self.examine(id, name.clone(), false).await?.0;
        }
        Ok(found)
    }

    /// A name in a folder as it is here now.
    pub(super) async fn peek(&self, folder: u64, name: Vec<u8>) -> Result<Option<Node>> {
        Ok(self.examine(folder, Some(name), false).await?.0)
    }

    /// An inode, or a name in it, as it is here now.
    pub(super) async fn examine(
        &self,
        id: u64,
        name: Option<Vec<u8>>,
        needs_path: bool,
    ) -> Result<(Option<Node>, Subject)> {
        let generation = self.generation().await?;
        let work = move |journal: &Journal, lens: &Lens<'_>| {
            let Some(start) = journal.inode(lens, id)? else { return Ok((None, Subject::default())) };
            let mut path = if needs_path { journal.path_of(lens, &start)? } else { Vec::new() };
            let modified = start.modified;
            let found = name.as_ref().map_or(Ok(Some(start)), |name| journal.child(lens, id, name))?;
            if let Some(name) = name {
                path.extend((!path.is_empty()).then_some(b'/').into_iter().chain(name));
            }
            let (is_folder, modified) =
                found.as_ref().map_or((None, modified), |it| (Some(it.form == Form::Folder), it.modified));
            Ok((found, Subject { path, is_folder, modified }))
        };
        let (found, subject) = self.view(work).await?;
        Ok((found.map(|inode| Node::new(self.share.share(), generation, inode)), subject))
    }

    /// Does `work` on the catalog with the journal laid over it.
    pub(super) async fn view<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Journal, &Lens<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        let scribe = self.scribe.clone();
        self.with_lens(move |lens| work(&scribe.journal.read(), lens)).await
    }

    pub(super) async fn with_lens<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Lens<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        // While a mirror cannot get a file's new version, it shows the one that it has.
        let as_placed = self.subscription().is_some_and(|share| share.has_mirror() && !share.is_in_touch());
        let generation = self.known_generation();
        self.look(move |reader| work(&Lens { reader, generation, as_placed })).await
    }

    pub(super) fn known_generation(&self) -> u64 {
        self.share.share().view.borrow().summary.cursor.map_or(0, |cursor| cursor.generation)
    }

    /// Of the catalog's ids. It waits for a catalog that can tell what does not exist.
    pub(super) async fn generation(&self) -> Result<u64> {
        let share = self.share.share();
        let outage = async {
            match self.subscription() {
                Some(subscription) => subscription.outage().await,
                None => std::future::pending().await,
            }
        };
        let generation = tokio::select! {
            biased;
            generation = share.until_listed() => generation,
            _ = outage => None,
            () = tokio::time::sleep(CATALOG_PATIENCE) => None,
        };
        generation.ok_or_else(|| {
            let fault = share.view.borrow().fault.clone();
            Fault::Unavailable(fault.unwrap_or_else(|| "the share's catalog has not arrived yet".into()))
        })
    }

    pub(super) async fn look<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Reader<'_>) -> Result<T, LarError> + Send + 'static,
    ) -> Result<T> {
        Ok(serve::read(&self.share, &self.desk.workers, Class::Interactive, work).await?)
    }
}
