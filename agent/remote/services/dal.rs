//! Calls opendal, and puts its answers and errors in our terms.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use longhaul_lar::{Object, ObjectKind};
use opendal::{Metadata, Operator};

use super::{LISTING_TIME, MAX_FOLDER_ENTRIES, PASSING, STEP_TIME, changed, denied};
use crate::web::{Feed, root_cause, within};

pub(super) async fn step<T>(
    time: Duration,
    work: impl IntoFuture<Output = opendal::Result<T>>,
) -> io::Result<T> {
    within(time, async { work.await.map_err(failure) }).await
}

fn failure(error: opendal::Error) -> io::Error {
    let kind = match error.kind() {
        opendal::ErrorKind::NotFound => {
            return io::Error::new(ErrorKind::NotFound, "the service has no such file or folder");
        }
        opendal::ErrorKind::PermissionDenied => return denied(),
        opendal::ErrorKind::ConditionNotMatch | opendal::ErrorKind::Conflict => return changed(),
        opendal::ErrorKind::RangeNotSatisfied => ErrorKind::UnexpectedEof,
        opendal::ErrorKind::Unsupported => ErrorKind::Unsupported,
        _ if error.is_temporary() => PASSING,
        _ => ErrorKind::Other,
    };
    let why = std::error::Error::source(&error)
        .map_or_else(|| longhaul_lar::printable(error.message()), root_cause);
    io::Error::new(kind, format!("{why:.200}"))
}

/// Some servers leave the quotes off in listings.
fn quoted(tag: &str) -> String {
    if tag.ends_with('"') { tag.into() } else { format!("\"{tag}\"") }
}

pub(super) fn describe(metadata: &Metadata) -> Object {
    if metadata.is_dir() {
        return Object::folder();
    }
    Object {
        kind: if metadata.is_file() { ObjectKind::File } else { ObjectKind::Other },
        size: metadata.content_length(),
        modified: metadata.last_modified().map_or(0, |time| time.into_inner().as_second()),
        tag: metadata.etag().filter(|tag| !tag.is_empty()).map(quoted),
    }
}

/// Every page of a folder's listing, with the paths as the service gives them.
pub(super) async fn entries(operator: &Operator, folder: &str) -> io::Result<Vec<(String, Object)>> {
    let mut lister = step(STEP_TIME, operator.lister(&format!("/{folder}/"))).await?;
    let mut entries = Vec::new();
    while let Some(entry) = step(LISTING_TIME, lister.try_next()).await? {
        if entries.len() == MAX_FOLDER_ENTRIES {
            return Err(io::Error::other(format!("the folder has more than {MAX_FOLDER_ENTRIES} entries")));
        }
        entries.push((entry.path().to_owned(), describe(entry.metadata())));
    }
    Ok(entries)
}

pub(super) async fn read(operator: &Operator, path: &str, range: Range<u64>) -> io::Result<Feed> {
    let stream =
        step(STEP_TIME, async { operator.reader(&format!("/{path}")).await?.into_bytes_stream(range).await })
            .await?;
    // It gives opendal's errors inside those of I/O.
    Ok(stream
        .map_err(|error| match error.downcast() {
            Ok(own) => failure(own),
            Err(other) => other,
        })
        .boxed())
}
