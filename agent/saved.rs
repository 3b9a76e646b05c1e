//! Small JSON files in the home, which a crash leaves either old or new, and which say their format.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;

#[derive(Deserialize)]
struct Header {
    format: u64,
}

#[derive(Serialize)]
struct Stamped<'a, T> {
    format: u64,
    #[serde(flatten)]
    content: &'a T,
}

/// A missing file is the default. One that is not understood is an error, and is left as it is.
pub(crate) fn load<T: DeserializeOwned + Default>(path: &Path) -> anyhow::Result<T> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let damaged = || format!("{} is damaged; remove it to go on without what it held", path.display());
    let Header { format } = serde_json::from_slice(&bytes).with_context(damaged)?;
    if format > FORMAT {
        bail!(
            "{} has format {format}, from a newer longhaul, and this one reads format {FORMAT}; upgrade, or \
             remove the file to go on without what it holds",
            path.display()
        );
    }
    serde_json::from_slice(&bytes).with_context(damaged)
}

pub(crate) fn encode(content: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Stamped { format: FORMAT, content })?)
}

pub(crate) async fn save(path: PathBuf, content: &impl Serialize) -> anyhow::Result<()> {
    store(path, encode(content)?).await
}

/// Returns once it is on the disk. Only one call at a time may be made for a path.
pub(crate) async fn store(path: PathBuf, bytes: Vec<u8>) -> anyhow::Result<()> {
    let replace = move |path: &Path| {
        let draft = path.with_extension("new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    };
    tokio::task::spawn_blocking(move || {
        replace(&path).with_context(|| format!("cannot write {}", path.display()))
    })
    .await?
}
