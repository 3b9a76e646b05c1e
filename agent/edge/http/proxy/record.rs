//! What is kept for one URL: the heads of its variants. Each body is a value of its own.

use hyper::HeaderMap;
use longhaul_engine::{Borrowed, Class, Label, Stash};
use serde::{Deserialize, Serialize};

use super::caching::Stored;
use super::settings::Route;

/// It is part of the label, so that a record of another format is never met.
const FORMAT: u32 = 1;
const MAX_VARIANTS: usize = 8;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    /// The newest first.
    variants: Vec<Stored>,
    /// When the URL was last changed through this site. What a peer got earlier will not do.
    pub(super) invalidated: u64,
}

/// A rule's headers may change the response without its saying so.
pub(super) fn label(route: &Route) -> Label {
    let headers = route
        .rule
        .iter()
        .flat_map(|rule| &rule.headers)
        .map(|(name, value)| (name.as_str(), value.as_bytes()));
    Label::of(format!("web {FORMAT} {} {:?}", route.url, Vec::from_iter(headers)).as_bytes())
}

impl Record {
    pub(super) async fn load(stash: &Stash, label: Label) -> Self {
        stash.get(label).await.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
    }

    pub(super) async fn borrow(value: &Borrowed, class: Class) -> Option<Self> {
        serde_json::from_slice(&value.read(0, class).await.ok()?).ok()
    }

    pub(super) fn variant(&self, request: &HeaderMap) -> Option<&Stored> {
        self.variants.iter().find(|variant| variant.suits(request))
    }

    /// Has `new` take the place of what suits its request, or with no request, of everything. Call it for one at a
    /// time. Returns the bodies that nothing names any more.
    pub(super) async fn replace(
        stash: &Stash,
        label: Label,
        request: Option<&HeaderMap>,
        new: Option<Stored>,
        now: u64,
    ) -> Vec<Label> {
        let mut record = Self::load(stash, label).await;
        let before = Vec::from_iter(record.variants.iter().chain(&new).map(|variant| variant.body));
        let latest = request
            .and_then(|request| record.variant(request))
            .map_or(0, |old| old.requested)
            .min(now)
            .max(record.invalidated);
        // A slow download may end after one that was begun later.
        if new.as_ref().is_none_or(|new| new.requested >= latest) {
            record.variants.retain(|variant| request.is_some_and(|request| !variant.suits(request)));
            record.invalidated = if new.is_none() { now } else { record.invalidated };
            record.variants.splice(..0, new);
        }
        record.variants.truncate(MAX_VARIANTS);
        let mut bytes = serde_json::to_vec(&record).unwrap_or_default();
        while bytes.len() > Stash::PIECE_BYTES && record.variants.pop().is_some() {
            bytes = serde_json::to_vec(&record).unwrap_or_default();
        }
        stash.set(label, bytes.into()).await;
        before
            .into_iter()
            .filter(|body| record.variants.iter().all(|variant| variant.body != *body))
            .collect()
    }
}
