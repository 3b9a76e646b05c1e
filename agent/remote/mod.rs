//! Sources that are not local folders: S3 buckets, and WebDAV and FTP servers.

mod credentials;
mod location;
#[cfg(feature = "remote")]
mod services;

use std::path::PathBuf;

pub(crate) use credentials::Credentials;
pub(crate) use location::{Location, Protocol, endpoint};
use longhaul_lar::{Ownership, Source};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RemoteSettings {
    pub(crate) location: Location,
    /// For S3. With `None`, Amazon's.
    pub(crate) endpoint: Option<String>,
    pub(crate) region: String,
    pub(crate) credentials_file: Option<PathBuf>,
    pub(crate) ownership: Ownership,
}

/// Nothing is sent until the source is used.
#[cfg(feature = "remote")]
pub(crate) fn source(settings: &RemoteSettings, credentials: &Credentials) -> Result<Source, String> {
    services::open(settings, credentials).map(Source::Remote)
}

#[cfg(not(feature = "remote"))]
pub(crate) fn source(_: &RemoteSettings, _: &Credentials) -> Result<Source, String> {
    Err("this longhaul was built without the cargo feature `remote`, and publishes only folders".into())
}
