//! One test's scratch folder, and the user as whom longhaul runs in it.

use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use rustix::process::geteuid;
use tempfile::TempDir;

use super::{Agent, Finished, Folder, Process};

const BINARY: &str = env!("CARGO_BIN_EXE_longhaul");
const NOBODY: u32 = 65534;

/// The folder is removed when the last clone goes, and so after the agents that work in it.
#[derive(Clone)]
pub(crate) struct World {
    scratch: Arc<Scratch>,
    binary: PathBuf,
    user: Option<u32>,
    clock: Option<PathBuf>,
}

impl World {
    pub(crate) fn new() -> Self {
        Self::within(&std::env::temp_dir())
    }

    /// On a tmpfs, where [`Folder::flip_unseen`] works.
    pub(crate) fn in_memory() -> Self {
        Self::within(Path::new("/dev/shm"))
    }

    /// One in which file permissions bind longhaul, even if the tests run as root.
    pub(crate) fn unprivileged() -> Self {
        let mut world = Self::new();
        if geteuid().is_root() {
            // The build folder may be closed to other users. Another process makes the copy, since a
            // child forked while we held it open for writing would make it too busy to execute.
            world.binary = world.path("longhaul");
            let copied = Command::new("install").args(["-m", "755", BINARY]).arg(&world.binary).status();
            assert!(copied.unwrap().success());
            for folder in ["", "tmp"] {
                chown(world.path(folder), Some(NOBODY), Some(NOBODY)).unwrap();
            }
            world.user = Some(NOBODY);
        }
        world
    }

    /// One in which schedules and jobs go by the time written in the file `name`.
    pub(crate) fn with_clock(name: &str) -> Self {
        let world = Self::new();
        Self { clock: Some(world.path(name)), ..world }
    }

    fn within(place: &Path) -> Self {
        let place = place.canonicalize().unwrap();
        let scratch = Scratch(tempfile::Builder::new().prefix("longhaul-e2e-").tempdir_in(place).unwrap());
        let world = Self { scratch: Arc::new(scratch), binary: BINARY.into(), user: None, clock: None };
        world.folder("tmp");
        world
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.0.path().join(name)
    }

    /// A new, empty folder.
    pub(crate) fn folder(&self, name: &str) -> Folder {
        let folder = self.place(name);
        folder.make_folder("");
        folder
    }

    /// Where a folder will be, once longhaul has made it.
    pub(crate) fn place(&self, name: &str) -> Folder {
        Folder::at(self.path(name))
    }

    /// An agent with a home and a key, not yet running.
    pub(crate) fn agent(&self, name: &str) -> Agent {
        Agent::init(self, name)
    }

    /// The binary, with its working folder and every default place inside the world.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(self.path("")).env("HOME", self.path("user")).env("TMPDIR", self.path("tmp"));
        command.env_remove("LONGHAUL_HOME").env_remove("XDG_DATA_HOME");
        command.env("LONGHAUL_CLOCK", self.clock.clone().unwrap_or_default());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub(crate) fn spawn(&self, arguments: &[&str]) -> Process {
        Process::spawn(self.command().args(arguments))
    }

    #[track_caller]
    pub(crate) fn run(&self, arguments: &[&str]) -> Finished {
        self.spawn(arguments).finish()
    }
}

struct Scratch(TempDir);

impl Drop for Scratch {
    /// Opens up read-only folders, which an ordinary user could not empty.
    fn drop(&mut self) {
        Command::new("chmod").args(["-R", "u+rwX"]).arg(self.0.path()).output().ok();
    }
}
