//! The home: one folder, private to its owner, with an agent's key, configuration, state and control
//! socket.

use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use longhaul_transport::Identity;
use tempfile::TempDir;

use crate::exit::{failure, usage};
use crate::lock::Lock;
use crate::shell::quote;

const KEY: &str = "key";
const CONFIG: &str = "longhaul.toml";
const STATE: &str = "state";
const JOURNALS: &str = "journal";
const SOCKET: &str = "control.sock";
const LOCK: &str = "lock";
const OVERRIDES: &str = "overrides.json";
const JOBS: &str = "jobs.json";
const PINS: &str = "pins.json";
const WEBDAV: &str = "webdav.json";
const FLEET: &str = "fleet.json";
const MANAGER: &str = "manager.json";
const OURS: [&str; 12] =
    [KEY, CONFIG, STATE, JOURNALS, SOCKET, LOCK, OVERRIDES, JOBS, PINS, WEBDAV, FLEET, MANAGER];

/// The home of the package's service, and where that service keeps mirrors.
const SYSTEM_HOME: &str = "/var/lib/longhaul";
const SYSTEM_SHARES: &str = "/srv/longhaul";
/// Nothing can be beneath it.
const NOWHERE: &str = "/dev/null/home";

pub(crate) const PRIVATE_FOLDER_MODE: u32 = 0o700;

/// Both paths are absolute. Neither need exist.
#[derive(Clone, Debug)]
pub(crate) struct Home {
    folder: PathBuf,
    config: PathBuf,
}

impl Home {
    /// The home and configuration file that the command line names, or the default ones.
    pub(crate) fn locate(folder: Option<&Path>, config: Option<&Path>) -> anyhow::Result<Self> {
        let folder = match folder {
            Some(folder) => absolute(folder)?,
            None => default_folder().ok_or_else(|| {
                usage("this user has no home directory; give --home DIR or set LONGHAUL_HOME")
            })?,
        };
        let config = config.map_or_else(|| Ok(folder.join(CONFIG)), absolute)?;
        Ok(Self { folder, config })
    }

    /// Stands for the home of another site, whose folders cannot be looked at.
    pub(crate) fn elsewhere() -> Self {
        Self { folder: NOWHERE.into(), config: Path::new(NOWHERE).join(CONFIG) }
    }

    pub(crate) fn is_here(&self) -> bool {
        self.folder != Path::new(NOWHERE)
    }

    /// A new private folder in `place`, removed when dropped.
    pub(crate) fn temporary(place: &Path, prefix: &str) -> anyhow::Result<TempDir> {
        tempfile::Builder::new()
            .prefix(prefix)
            .permissions(Permissions::from_mode(PRIVATE_FOLDER_MODE))
            .tempdir_in(place)
            .with_context(|| {
                format!("cannot create a folder in {}; set TMPDIR to another place", place.display())
            })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn config(&self) -> &Path {
        &self.config
    }

    pub(crate) fn key(&self) -> PathBuf {
        self.folder.join(KEY)
    }

    pub(crate) fn state(&self) -> PathBuf {
        self.folder.join(STATE)
    }

    /// They are kept outside the state folder, since all that is in that can be rebuilt.
    pub(crate) fn journals(&self) -> PathBuf {
        self.folder.join(JOURNALS)
    }

    pub(crate) fn overrides(&self) -> PathBuf {
        self.folder.join(OVERRIDES)
    }

    pub(crate) fn jobs(&self) -> PathBuf {
        self.folder.join(JOBS)
    }

    pub(crate) fn pins(&self) -> PathBuf {
        self.folder.join(PINS)
    }

    pub(crate) fn webdav(&self) -> PathBuf {
        self.folder.join(WEBDAV)
    }

    /// What this agent has decided as a manager.
    pub(crate) fn fleet(&self) -> PathBuf {
        self.folder.join(FLEET)
    }

    /// What its own manager has sent.
    pub(crate) fn manager(&self) -> PathBuf {
        self.folder.join(MANAGER)
    }

    /// Where `join` puts mirrors, unless it is told otherwise.
    pub(crate) fn shares(&self) -> PathBuf {
        if self.folder == Path::new(SYSTEM_HOME) { SYSTEM_SHARES.into() } else { self.folder.join("shares") }
    }

    pub(crate) fn socket(&self) -> PathBuf {
        self.folder.join(SOCKET)
    }

    /// Creates the folder, private. One that exists is made private too, unless it holds things that
    /// are not ours: `--home /srv` must not lock everyone out of `/srv`.
    pub(crate) fn create(&self) -> anyhow::Result<()> {
        let create = || {
            if let Some(parent) = self.folder.parent() {
                fs::create_dir_all(parent)?;
            }
            DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER_MODE).create(&self.folder)?;
            for entry in fs::read_dir(&self.folder)? {
                let name = entry?.file_name();
                if !OURS.iter().any(|ours| name == *ours) {
                    return Ok(());
                }
            }
            fs::set_permissions(&self.folder, Permissions::from_mode(PRIVATE_FOLDER_MODE))
        };
        create().with_context(|| format!("cannot create the home {}", self.folder.display()))
    }

    /// A warning, if other users can enter the folder.
    pub(crate) fn exposure(&self) -> Option<String> {
        let mode = fs::metadata(&self.folder).ok()?.permissions().mode() & 0o777;
        (mode & !PRIVATE_FOLDER_MODE != 0).then(|| {
            format!(
                "the home is open to other users (mode {mode:o}); run `chmod 700 {}`",
                quote(&self.folder)
            )
        })
    }

    /// The key, or `None` before `init`.
    pub(crate) fn find_identity(&self) -> anyhow::Result<Option<Identity>> {
        let key = self.key();
        match fs::symlink_metadata(&key) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            _ => Identity::load(&key).map(Some).map_err(failure),
        }
    }

    pub(crate) fn identity(&self) -> anyhow::Result<Identity> {
        self.find_identity()?.ok_or_else(|| usage(self.no_key()))
    }

    pub(crate) fn no_key(&self) -> String {
        format!(
            "{} holds no key; create one with `{}`",
            self.folder.display(),
            self.command("init --name NAME")
        )
    }

    /// Claims the home for one agent, and prepares its state folder.
    pub(crate) fn claim(&self) -> anyhow::Result<Lock> {
        let lock = Lock::take(&self.folder.join(LOCK), |holder| {
            format!("another agent ({holder}) is already running on the home {}", self.folder.display())
        })?;
        let state = self.state();
        DirBuilder::new()
            .recursive(true)
            .mode(PRIVATE_FOLDER_MODE)
            .create(&state)
            .with_context(|| format!("cannot create {}", state.display()))?;
        Ok(lock)
    }

    /// The command line that runs `arguments` on this home, ready to paste into a shell.
    pub(crate) fn command(&self, arguments: &str) -> String {
        if default_folder().as_ref() == Some(&self.folder) {
            format!("longhaul {arguments}")
        } else {
            format!("longhaul --home {} {arguments}", quote(&self.folder))
        }
    }

    pub(crate) fn run_command(&self) -> String {
        if self.config == self.folder.join(CONFIG) {
            self.command("run")
        } else {
            self.command(&format!("--config {} run", quote(&self.config)))
        }
    }

    pub(crate) fn confirm_command(&self, share: &str) -> String {
        self.command(&format!("sync {share} --confirm-deletions"))
    }
}

/// Root and the package's user have the home of the package's service, unless they have one of their own.
fn default_folder() -> Option<PathBuf> {
    if let Some(data) = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|it| it.is_absolute()) {
        return Some(data.join("longhaul"));
    }
    let user = std::env::home_dir().filter(|path| path.is_absolute())?;
    let (own, system) = (user.join(".local/share/longhaul"), Path::new(SYSTEM_HOME));
    let runs_the_service = [Path::new("/root"), system].contains(&&*user);
    Some(if runs_the_service && !own.join(KEY).exists() && system.join(KEY).exists() {
        system.into()
    } else {
        own
    })
}

pub(crate) fn absolute(path: &Path) -> anyhow::Result<PathBuf> {
    std::path::absolute(path).map_err(|error| usage(format_args!("cannot use the path {path:?}: {error}")))
}

#[cfg(test)]
mod tests {

    use super::*;

    fn mode(path: &Path) -> u32 {
        fs::metadata(path).unwrap().permissions().mode() & 0o777
    }

    #[test]
    fn commands_name_the_home_unless_it_is_the_default() {
        let other = Home::locate(Some(Path::new("/srv/long haul")), None).unwrap();
        assert_eq!(other.confirm_command("x"), "longhaul --home '/srv/long haul' sync x --confirm-deletions");
        assert_eq!(Home::locate(None, None).unwrap().command("run"), "longhaul run");
    }

    #[test]
    fn a_home_is_made_private_unless_it_is_shared_with_other_things() {
        let scratch = tempfile::tempdir().unwrap();
        for (name, content, expected) in [("ours", CONFIG, 0o700), ("shared", "www", 0o755)] {
            let folder = scratch.path().join(name);
            fs::create_dir(&folder).unwrap();
            fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
            fs::write(folder.join(content), "").unwrap();
            let home = Home::locate(Some(&folder), None).unwrap();
            home.create().unwrap();
            assert_eq!(mode(&folder), expected);
            assert_eq!(home.exposure().is_some(), expected != 0o700);
        }
    }
}
