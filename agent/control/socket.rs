//! The control socket's file: private from the moment it exists, and at a path of any length.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::{Mode, OFlags};
use tokio::net::{UnixListener, UnixSocket, UnixStream};

/// What `sun_path` holds, less its terminator.
const MAX_SOCKET_PATH_BYTES: usize = 107;
const BACKLOG_CONNECTIONS: u32 = 1024;

/// Removes its file when dropped.
pub(crate) struct Listener {
    listener: UnixListener,
    path: PathBuf,
}

impl Listener {
    /// The caller holds the home's lock, so a socket that is already there is a dead agent's.
    pub(crate) fn bind(path: &Path) -> anyhow::Result<Self> {
        let bind = || {
            match std::fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
            let socket = UnixSocket::new_stream()?;
            // Linux gives the file the mode that the socket has when it is bound.
            rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            socket.bind(&ShortPath::to(path)?.path)?;
            socket.listen(BACKLOG_CONNECTIONS)
        };
        let listener =
            bind().with_context(|| format!("cannot create the control socket {}", path.display()))?;
        Ok(Self { listener, path: path.to_owned() })
    }

    pub(super) async fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.listener.accept().await?.0)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // One that is left behind is replaced by the next agent.
        std::fs::remove_file(&self.path).ok();
    }
}

pub(super) async fn connect(path: &Path) -> io::Result<UnixStream> {
    let short = ShortPath::to(path)?;
    UnixStream::connect(&short.path).await
}

/// A name for a file that fits in a socket address, by way of its open folder if need be.
struct ShortPath {
    path: PathBuf,
    _folder: Option<OwnedFd>,
}

impl ShortPath {
    fn to(path: &Path) -> io::Result<Self> {
        match (path.parent(), path.file_name()) {
            (Some(folder), Some(name)) if path.as_os_str().len() > MAX_SOCKET_PATH_BYTES => {
                let folder = rustix::fs::open(
                    folder,
                    OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
                    Mode::empty(),
                )?;
                let path = Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name);
                Ok(Self { path, _folder: Some(folder) })
            }
            _ => Ok(Self { path: path.to_owned(), _folder: None }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    async fn a_socket_at_a_long_path_is_private_reachable_and_removed() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = scratch.path().join("x".repeat(200));
        std::fs::create_dir(&folder).unwrap();
        let path = folder.join("control.sock");
        let listener = Listener::bind(&path).unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        let _client = connect(&path).await.unwrap();
        listener.accept().await.unwrap();
        drop(listener);
        assert!(!path.exists());
    }

    #[tokio::test]
    async fn a_dead_agents_socket_is_replaced() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("control.sock");
        drop(UnixListener::bind(&path).unwrap());
        assert!(path.exists());
        let _listener = Listener::bind(&path).unwrap();
        connect(&path).await.unwrap();
    }
}
