//! What a job is to do.

use std::path::PathBuf;

use longhaul_engine::{Action, Class, JobSettings};
use longhaul_lar::{Filter, Selection, printable};
use longhaul_transport::Rate;
use serde::{Deserialize, Serialize};

use super::{SharePath, When, read_list};

/// A `[[job]]` table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Definition {
    pub(crate) name: String,
    pub(crate) order: Order,
    pub(crate) when: When,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) share: String,
    /// If present, it is for the proxy and has no share, and its list has URLs too.
    pub(crate) urls: Option<Vec<String>>,
    pub(crate) action: Action,
    /// With neither these nor a list, the whole share.
    pub(crate) paths: Vec<SharePath>,
    /// A file of further paths, read at each run.
    #[serde(with = "any_path")]
    pub(crate) list: Option<PathBuf>,
    pub(crate) include: Vec<String>,
    pub(crate) exclude: Vec<String>,
    pub(crate) depth: Option<u32>,
    pub(crate) min_bytes: Option<u64>,
    pub(crate) max_bytes: Option<u64>,
    pub(crate) priority: Class,
    pub(crate) bits_per_second: Option<u64>,
}

pub(crate) fn verb(action: Action) -> &'static str {
    match action {
        Action::Fetch => "fetch",
        Action::Refresh => "refresh",
        Action::Invalidate => "invalidate",
    }
}

/// Why a share that is only cached can have no job with this action.
pub(crate) fn no_mirror(share: &str, action: Action) -> String {
    format!(
        "share {share:?} has no `mirror` to {}; in a cache, `fetch --pin` keeps files current, and `evict` drops them",
        verb(action)
    )
}

impl Order {
    pub(crate) fn check(&self) -> Result<(), String> {
        if self.min_bytes.zip(self.max_bytes).is_some_and(|(min, max)| min > max) {
            return Err("the least size is more than the greatest, so no file could match".to_owned());
        }
        self.filter().map(drop)
    }

    /// What it selects, leaving out the paths in its list file.
    pub(crate) fn selection(&self) -> Result<Selection, String> {
        let mut paths: Vec<Vec<u8>> = self.paths.iter().cloned().map(SharePath::into_bytes).collect();
        paths.sort_unstable();
        paths.dedup();
        Ok(Selection {
            paths,
            filter: self.filter()?,
            depth: self.depth,
            min_bytes: self.min_bytes,
            max_bytes: self.max_bytes,
        })
    }

    fn filter(&self) -> Result<Filter, String> {
        Filter::new(&self.include, &self.exclude).map_err(|error| printable(&error.to_string()))
    }

    /// Such as `media/video and 2 more`.
    pub(crate) fn target(&self) -> String {
        if let Some(urls) = &self.urls {
            return match (&urls[..], &self.list) {
                ([one], None) => one.clone(),
                ([first, rest @ ..], None) => format!("{first} and {} more", rest.len()),
                _ => "URLs by list".into(),
            };
        }
        match (&self.paths[..], &self.list) {
            ([], None) => self.share.clone(),
            ([], Some(_)) => format!("{} by list", self.share),
            ([one], None) if one.is_top() => self.share.clone(),
            ([one], None) => format!("{}/{one}", self.share),
            ([first, ..], Some(_)) => format!("{}/{first} and a list", self.share),
            ([first, rest @ ..], None) => format!("{}/{first} and {} more", self.share, rest.len()),
        }
    }

    /// Blocks while it reads the list. `None` if that is empty, which must not mean the whole share.
    pub(super) fn into_settings(mut self) -> Result<Option<JobSettings>, String> {
        if let Some(list) = &self.list {
            self.paths.extend(read_list(list)?);
            if self.paths.is_empty() {
                return Ok(None);
            }
        }
        Ok(Some(JobSettings {
            selection: self.selection()?,
            share: self.share,
            action: self.action,
            class: self.priority,
            rate: self.bits_per_second.map(Rate::from_bits_per_second),
        }))
    }
}

/// serde refuses a `PathBuf` that is not UTF-8.
mod any_path {
    use std::ffi::OsString;
    use std::os::unix::ffi::OsStringExt;
    use std::path::PathBuf;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::jobs::paths::Spelling;

    pub(super) fn serialize<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
        path.clone().map(|path| Spelling::from(path.into_os_string().into_vec())).serialize(serializer)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<PathBuf>, D::Error> {
        Ok(Option::<Spelling>::deserialize(deserializer)?.map(|path| OsString::from_vec(path.into()).into()))
    }
}
