//! The keys of a `[publish.NAME]` whose source is a service.

use longhaul_lar::{Ownership, Source};

use super::paths;
use super::table::{Problem, Table};
use crate::home::Home;
use crate::remote::{self, Credentials, Location, Protocol, RemoteSettings};

const NOBODY: u32 = 65534;
const DEFAULT_UMASK: u32 = 0o022;
const DEFAULT_REGION: &str = "us-east-1";

/// `None` if it has no `url`.
pub(super) fn read(
    share: &str,
    table: &Table<'_>,
    home: &Home,
    warnings: &mut Vec<String>,
) -> Result<Option<(RemoteSettings, Source)>, Problem> {
    let refuse =
        |keys: &[&str], why: &str| table.first_of(keys).map_or(Ok(()), |field| Err(field.problem(why)));
    let Some(url) = table.get("url") else {
        return refuse(
            &["endpoint", "region", "credentials", "owner", "umask"],
            "it applies only to a share with a `url`",
        )
        .map(|()| None);
    };
    refuse(&["path", "watch", "lend"], "it applies only to a folder, and this share has a `url`")?;
    let location = url.parse(Location::parse)?;
    if location.protocol != Protocol::S3 {
        refuse(&["endpoint", "region"], "it applies only to an s3:// URL")?;
    }
    let (uid, gid) = table.parse("owner", owner)?.unwrap_or((NOBODY, NOBODY));
    let settings = RemoteSettings {
        location,
        endpoint: table.parse("endpoint", remote::endpoint)?,
        region: table.parse("region", super::values::name)?.unwrap_or(DEFAULT_REGION.into()),
        credentials_file: table.optional("credentials", |field| paths::path(field, home))?,
        ownership: Ownership { uid, gid, umask: table.parse("umask", umask)?.unwrap_or(DEFAULT_UMASK) },
    };
    let credentials =
        Credentials::find(share, settings.location.protocol, settings.credentials_file.as_deref());
    let credentials =
        credentials.map_err(|why| table.get("credentials").as_ref().unwrap_or(&url).problem(why))?;
    if !credentials.is_anonymous() && settings.location.exposes_password() {
        warnings.push(format!(
            "the password of share `{share}` crosses the network in the clear; use https:// or ftps://"
        ));
    }
    let source = remote::source(&settings, &credentials).map_err(|why| url.problem(why))?;
    Ok(Some((settings, source)))
}

fn owner(text: &str) -> Result<(u32, u32), String> {
    let id = |digits: &str| digits.trim().parse().ok().filter(|&id| id != u32::MAX);
    let (uid, gid) = text.split_once(':').unwrap_or((text, text));
    id(uid)
        .zip(id(gid))
        .ok_or_else(|| format!("{text:?} is not the numbers of a user and a group, such as \"1000:100\""))
}

fn umask(text: &str) -> Result<u32, String> {
    let mask = u32::from_str_radix(text, 8).ok().filter(|mask| mask & !0o077 == 0);
    mask.ok_or_else(|| {
        format!("{text:?} is not an octal mask that leaves the owner all rights, such as \"022\" or \"002\"")
    })
}
