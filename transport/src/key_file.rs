//! The file that holds an agent's secret key. It has two lines:
//!
//! ```text
//! longhaul-secret-key 1
//! <the Ed25519 seed, as 64 hexadecimal digits>
//! ```

use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER_PERMISSIVE;
use rustix::fs::{Mode, OFlags};

const MAGIC: &str = "longhaul-secret-key";
const FORMAT: u64 = 1;
const MAX_FILE_BYTES: u64 = 4096;
const OWNER_ONLY: u32 = 0o600;
const GROUP_AND_OTHERS: u32 = 0o077;

/// Why a key could not be stored or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    #[error("{} already exists, and a key is never replaced", path.display())]
    Exists { path: PathBuf },
    #[error("there is no key at {}; `longhaul init` creates one", path.display())]
    Missing { path: PathBuf },
    #[error("other users have access to the key {0} (mode {mode:04o}); run `chmod 600 {0}`", path.display())]
    Exposed { path: PathBuf, mode: u32 },
    #[error(
        "the key {} has format {format}, and this longhaul reads only format {FORMAT}; upgrade longhaul",
        path.display()
    )]
    NewerFormat { path: PathBuf, format: u64 },
    #[error("{} is not a longhaul key, or is damaged; restore it from a backup", path.display())]
    Malformed { path: PathBuf },
    #[error("cannot {action} the key {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

pub(crate) fn create(path: &Path, seed: &[u8; 32]) -> Result<(), KeyError> {
    write_new(path, &format!("{MAGIC} {FORMAT}\n{}\n", HEXLOWER_PERMISSIVE.encode(seed))).map_err(|cause| {
        match cause.kind() {
            io::ErrorKind::AlreadyExists => KeyError::Exists { path: path.into() },
            _ => KeyError::Io { action: "create", path: path.into(), cause },
        }
    })
}

fn write_new(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let folder_handle = File::open(folder)?;
    let mut file = tempfile::Builder::new().prefix(".key-").tempfile_in(folder)?;
    // The file is created private, but a umask may also have taken the owner's own rights.
    file.as_file().set_permissions(Permissions::from_mode(OWNER_ONLY))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist_noclobber(path)?;
    folder_handle.sync_all()
}

pub(crate) fn load(path: &Path) -> Result<[u8; 32], KeyError> {
    let failed = |cause: io::Error| match cause.kind() {
        io::ErrorKind::NotFound => KeyError::Missing { path: path.into() },
        _ => KeyError::Io { action: "read", path: path.into(), cause },
    };
    // Without NONBLOCK, opening a FIFO would wait for a writer.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file =
        File::from(rustix::fs::open(path, flags, Mode::empty()).map_err(|errno| failed(errno.into()))?);
    let metadata = file.metadata().map_err(failed)?;
    if !metadata.is_file() {
        return Err(KeyError::Malformed { path: path.into() });
    }
    let mode = metadata.permissions().mode() & 0o7777;
    if mode & GROUP_AND_OTHERS != 0 {
        return Err(KeyError::Exposed { path: path.into(), mode });
    }
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map_err(failed)?;
    parse(path, &String::from_utf8_lossy(&bytes))
}

fn parse(path: &Path, text: &str) -> Result<[u8; 32], KeyError> {
    let malformed = || KeyError::Malformed { path: path.into() };
    let words: Vec<&str> = text.split_whitespace().collect();
    let [MAGIC, format, rest @ ..] = words.as_slice() else { return Err(malformed()) };
    match (format.parse(), rest) {
        (Ok(format), _) if format > FORMAT => Err(KeyError::NewerFormat { path: path.into(), format }),
        (Ok(FORMAT), [seed]) => {
            let seed = HEXLOWER_PERMISSIVE.decode(seed.as_bytes()).map_err(|_| malformed())?;
            seed.try_into().map_err(|_| malformed())
        }
        _ => Err(malformed()),
    }
}
