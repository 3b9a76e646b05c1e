//! An S3 bucket. A folder is a prefix, and an empty object whose key ends with `/` keeps one that has nothing in it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::TryStreamExt;
use longhaul_lar::{Object, ObjectKind};
use opendal::Operator;
use opendal::options::{CopyOptions, DeleteOptions, WriteOptions};
use opendal::services::S3;

use super::dal::{self, describe, entries, step};
use super::transport;
use super::{Backend, PASSING, STEP_TIME, Upload, retrying, split, time_for};
use crate::remote::{Credentials, RemoteSettings};
use crate::web::Feed;

const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const COPIED_PART_BYTES: usize = 1 << 30;

pub(super) struct Bucket {
    operator: Operator,
    /// Some services give no ETags in listings. Those from elsewhere would then make every file look changed.
    lacks_tags: AtomicBool,
    /// The service has answered a conditional request with "not implemented".
    lacks_conditions: AtomicBool,
}

impl Bucket {
    pub(super) fn new(settings: &RemoteSettings, credentials: &Credentials) -> Result<Self, String> {
        let endpoint =
            settings.endpoint.clone().unwrap_or(format!("https://s3.{}.amazonaws.com", settings.region));
        let builder = S3::default()
            .bucket(settings.location.server.trim_start_matches("s3://"))
            .endpoint(&endpoint)
            .region(&settings.region)
            .disable_config_load()
            .disable_ec2_metadata();
        // With keys or with no signature, it looks for no others.
        let builder = match credentials {
            Credentials { user: Some(id), secret: Some(secret), token } => builder
                .access_key_id(id)
                .secret_access_key(secret)
                .session_token(token.as_deref().unwrap_or_default()),
            _ => builder.skip_signature(),
        };
        // opendal puts the region into Amazon's general address.
        let server =
            endpoint.replace("://s3.amazonaws.com", &format!("://s3.{}.amazonaws.com", settings.region));
        let operator = transport::operator(builder, &server, Default::default())?;
        Ok(Self { operator, lacks_tags: false.into(), lacks_conditions: false.into() })
    }

    async fn has_keys(&self, folder: &str) -> io::Result<bool> {
        let first =
            async { self.operator.lister_with(&format!("/{folder}/")).limit(2).await?.try_next().await };
        Ok(step(STEP_TIME, first).await?.is_some())
    }

    /// `change` is told whether to set its condition. If the service has none, it is told to try again.
    async fn on_condition<T>(&self, change: impl AsyncFnOnce(bool) -> io::Result<T>) -> io::Result<()> {
        match change(!self.lacks_conditions.load(Relaxed)).await {
            Err(error)
                if error.kind() == ErrorKind::Unsupported && !self.lacks_conditions.swap(true, Relaxed) =>
            {
                Err(io::Error::new(PASSING, error))
            }
            result => result.map(drop),
        }
    }

    async fn copy(&self, from: &str, object: &Object, to: &str, replaces: Option<&Object>) -> io::Result<()> {
        self.on_condition(async |is_set| {
            let options = CopyOptions {
                if_not_exists: is_set && replaces.is_none(),
                if_match: replaces.filter(|_| is_set).and_then(|it| it.tag.clone()),
                source_content_length_hint: Some(object.size),
                chunk: Some(COPIED_PART_BYTES),
                ..CopyOptions::default()
            };
            step(
                time_for(object.size),
                self.operator.copy_options(&format!("/{from}"), &format!("/{to}"), options),
            )
            .await
        })
        .await
    }

    /// A folder's key ends with `/`.
    async fn delete(&self, path: &str, object: &Object) -> io::Result<()> {
        let key = format!("/{path}{}", if object.kind == ObjectKind::Folder { "/" } else { "" });
        if object.kind != ObjectKind::Folder {
            self.expect(path, Some(object)).await?;
        }
        self.on_condition(async |is_set| {
            let options =
                DeleteOptions { if_match: object.tag.clone().filter(|_| is_set), ..DeleteOptions::default() };
            step(STEP_TIME, self.operator.delete_options(&key, options)).await
        })
        .await
    }

    /// Marks the path's folder, before that loses what may be its last key.
    async fn keep_folder_of(&self, path: &str) -> io::Result<()> {
        match split(path).0 {
            "" => Ok(()),
            folder => self.make_folder(folder).await,
        }
    }
}

impl Backend for Bucket {
    async fn read(&self, path: &str, range: Range<u64>) -> io::Result<Feed> {
        dal::read(&self.operator, path, range).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<(String, Object)>> {
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let mut names = Vec::new();
        let found = entries(&self.operator, folder).await?;
        if found.is_empty() && !folder.is_empty() && !self.has_keys(folder).await? {
            return Err(io::Error::new(ErrorKind::NotFound, "the bucket has no key with that prefix"));
        }
        for (path, object) in found.into_iter().filter(|(path, _)| *path != prefix && path != "/") {
            let name = path
                .strip_prefix(&prefix)
                .ok_or_else(|| io::Error::other("the listing has a key from elsewhere"))?;
            self.lacks_tags.fetch_or(object.kind == ObjectKind::File && object.tag.is_none(), Relaxed);
            names.push((name.strip_suffix('/').unwrap_or(name).into(), object));
        }
        Ok(names)
    }

    async fn stat(&self, path: &str) -> io::Result<Option<Object>> {
        let mut file = match step(STEP_TIME, self.operator.stat(&format!("/{path}"))).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(describe(&found?)),
        };
        if let Some(file) = &mut file
            && self.lacks_tags.load(Relaxed)
        {
            file.tag = None;
        }
        // Some programs mark a folder with an empty file of its name.
        let is_folder = file.as_ref().is_none_or(|file| file.size == 0) && self.has_keys(path).await?;
        Ok(if is_folder { Some(Object::folder()) } else { file })
    }

    async fn probe(&self, top: &str) -> io::Result<()> {
        self.has_keys(top).await.map(drop)
    }

    async fn put(&self, path: &str, mut bytes: Upload, replaces: Option<&Object>) -> io::Result<()> {
        let part = PART_BYTES.max(bytes.size.div_ceil(MAX_PARTS));
        self.on_condition(async |is_set| {
            let options = WriteOptions {
                if_not_exists: is_set && replaces.is_none(),
                if_match: replaces.filter(|_| is_set).and_then(|it| it.tag.clone()),
                content_type: Some(mime_guess::from_path(path).first_or_octet_stream().to_string()),
                chunk: Some(part as usize),
                ..WriteOptions::default()
            };
            let mut writer =
                step(STEP_TIME, self.operator.writer_options(&format!("/{path}"), options)).await?;
            let written = async {
                while let Some(piece) = bytes.next(part)? {
                    step(time_for(part), writer.write(piece)).await?;
                }
                // A service may ignore conditions without a word.
                self.expect(path, replaces).await?;
                step(time_for(2 * part), writer.close()).await
            };
            let written = written.await;
            if written.is_err() {
                step(STEP_TIME, writer.abort()).await.ok();
            }
            written
        })
        .await
    }

    async fn make_folder(&self, path: &str) -> io::Result<()> {
        step(STEP_TIME, self.operator.create_dir(&format!("/{path}/"))).await?;
        // A gateway to a file system may make a file of it. Its folders come with their first files.
        match self.stat(path).await? {
            Some(file @ Object { kind: ObjectKind::File, size: 0, .. }) => self.delete(path, &file).await,
            _ => Ok(()),
        }
    }

    async fn remove(&self, path: &str, object: &Object) -> io::Result<()> {
        self.keep_folder_of(path).await?;
        self.delete(path, object).await
    }

    /// All is copied before anything is deleted. Each step is retried alone, since the whole could not be.
    async fn rename(
        &self,
        from: &str,
        object: &Object,
        to: &str,
        replaces: Option<&Object>,
    ) -> io::Result<()> {
        self.expect(to, replaces).await?;
        let (mut open, mut copied) = (vec![(String::new(), object.clone())], Vec::new());
        while let Some((tail, object)) = open.pop() {
            let (old, new) = (format!("{from}{tail}"), format!("{to}{tail}"));
            if object.kind == ObjectKind::Folder {
                let names = retrying(async || self.list(&old).await).await?.into_iter();
                // What opendal cannot name stays where it is.
                let names =
                    names.filter(|(name, _)| !matches!(&**name, "" | "." | "..") && name.trim_end() == name);
                open.extend(names.map(|(name, object)| (format!("{tail}/{name}"), object)));
                retrying(async || self.make_folder(&new).await).await?;
            } else {
                retrying(async || self.copy(&old, &object, &new, replaces).await).await?;
            }
            copied.push((old, object));
        }
        retrying(async || self.keep_folder_of(from).await).await?;
        for (path, object) in copied.iter().rev() {
            retrying(async || self.delete(path, object).await).await?;
        }
        Ok(())
    }
}
