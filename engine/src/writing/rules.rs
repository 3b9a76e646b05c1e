//! What the origin's charter and a site's own settings say about writing, put together.

use bytes::Bytes;
use jiff::Timestamp;
use longhaul_lar::Filter;
use longhaul_transport::{PeerId, WEEK_MINUTES};

use crate::charter::Charter;
use crate::class::Priorities;
use crate::engine::Running;
use crate::settings::{WriteRules, WritingSettings};
use crate::subscription::Classifier;

pub(crate) struct Rules {
    /// At a subscriber, the charter that they are from.
    pub(super) charter: Bytes,
    /// Whether anybody may write, so that readers need leases.
    pub(crate) has_writers: bool,
    pub(crate) may_write: bool,
    pub(crate) lacks_links: bool,
    pub(crate) own: WritingSettings,
    pub(super) classifier: Classifier,
    /// The origin's, if anybody may write, and then the site's own.
    both: Vec<WriteRules>,
    through: Vec<Filter>,
    local: Vec<Filter>,
}

impl Rules {
    pub(super) fn new(share: &Running, site: PeerId) -> Self {
        let text = share.share().view.borrow().summary.charter.clone();
        let (charter, may_write, own, priorities) = match share {
            Running::Publication(origin) => {
                let settings = origin.settings();
                let charter = Charter::read(&Charter::text(&settings).into());
                (charter, settings.writers.includes_origin, WritingSettings::default(), Priorities::default())
            }
            Running::Subscription(share) => {
                let (settings, charter) = (share.settings(), Charter::read(&text));
                let may_write = charter.has_writer(site);
                (charter, may_write, settings.writing.clone(), settings.priorities.clone())
            }
        };
        let both = Vec::from_iter(charter.write_rules().into_iter().chain([own.rules.clone()]));
        let filters = |patterns: fn(&WriteRules) -> &Vec<String>| {
            let lists = both.iter().map(patterns).filter(|list| !list.is_empty());
            lists
                .filter_map(|list| Filter::new(list, &[]).inspect_err(|error| tracing::warn!("{error}")).ok())
                .collect()
        };
        let (through, local) = (filters(|rules| &rules.through), filters(|rules| &rules.local));
        let classifier = Classifier::new(&priorities, &charter.priorities());
        Self {
            charter: text,
            has_writers: both.len() > 1,
            may_write,
            lacks_links: charter.lacks_links,
            own,
            classifier,
            both,
            through,
            local,
        }
    }

    pub(crate) fn is_local(&self, path: &[u8], is_folder: bool) -> bool {
        matches(&self.local, path, is_folder)
    }

    pub(crate) fn requires_through(&self, path: &[u8], now: Timestamp) -> bool {
        let is_in_window = |rules: &WriteRules| {
            let time = now.to_zoned(rules.zone.clone());
            let minute = (time.weekday().to_monday_zero_offset() as u32 * 24 + time.hour() as u32) * 60
                + time.minute() as u32;
            rules.windows.iter().any(|(start, length)| {
                (minute + WEEK_MINUTES - start % WEEK_MINUTES) % WEEK_MINUTES < *length
            })
        };
        let is_asked = self.both.iter().any(is_in_window) || matches(&self.through, path, false);
        is_asked && !self.is_local(path, false)
    }
}

/// A filter also wants the folders that lead to its files, so a folder goes by a name that is in it.
fn matches(filters: &[Filter], path: &[u8], is_folder: bool) -> bool {
    let is_top = path.is_empty();
    let path = || [path, if is_folder { b"/ " } else { b"" }].concat();
    !is_top && filters.iter().any(|filter| filter.wants_with_folders(&path(), Some(false)))
}
