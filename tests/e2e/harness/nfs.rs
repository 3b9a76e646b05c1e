//! A blocking NFS client, made of nfs3_client.

use nfs3_client::nfs3_types::nfs3::*;
use nfs3_client::nfs3_types::rpc::{auth_unix, opaque_auth};
use nfs3_client::tokio::{TokioConnector, TokioIo};
use nfs3_client::{ConnectError, Nfs3Connection, Nfs3ConnectionBuilder};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

use super::{Agent, MIB, SHARE};

pub(crate) use nfs3_client::nfs3_types::nfs3::{nfs_fh3 as Handle, nfsstat3 as Status};

/// Nobody on the machine that runs the tests.
pub(crate) const STRANGER: u32 = 54_321;

/// One reply's names, each with its cookie, and whether that is the end.
type Page = (Vec<(Vec<u8>, u64)>, bool);

pub(crate) struct Nfs {
    pub(crate) connection: Nfs3Connection<TokioIo<TcpStream>>,
    pub(crate) runtime: Runtime,
}

/// Has `$nfs` call a procedure. An error of NFS is its status.
macro_rules! call {
    ($nfs:expr, $procedure:ident, $arguments:expr) => {
        match $nfs.runtime.block_on($nfs.connection.$procedure(&$arguments)).unwrap() {
            nfs3_client::nfs3_types::nfs3::Nfs3Result::Ok(results) => Ok(results),
            nfs3_client::nfs3_types::nfs3::Nfs3Result::Err((status, _)) => Err(status),
        }
    };
}
pub(crate) use call;

impl Nfs {
    #[track_caller]
    pub(crate) fn mount(agent: &Agent) -> Self {
        Self::mount_as(agent, &format!("/{SHARE}"), STRANGER, &[STRANGER]).unwrap()
    }

    pub(crate) fn mount_as(agent: &Agent, path: &str, uid: u32, gids: &[u32]) -> Result<Self, ConnectError> {
        let (edge, runtime) =
            (agent.status().edge, Builder::new_current_thread().enable_all().build().unwrap());
        let (address, user) = (
            edge.nfs.unwrap(),
            auth_unix { uid, gid: gids[0], gids: gids[1..].into(), ..auth_unix::default() },
        );
        let builder = Nfs3ConnectionBuilder::new(TokioConnector, address.ip().to_string(), path);
        let builder = match edge.portmapper {
            Some(portmapper) => builder.portmapper_port(portmapper.port()),
            None => builder.mount_port(address.port()).nfs3_port(address.port()),
        };
        let mounting =
            builder.connect_from_privileged_port(false).credential(opaque_auth::auth_unix(&user)).mount();
        Ok(Self { connection: runtime.block_on(mounting)?, runtime })
    }

    pub(crate) fn open(&mut self, path: impl AsRef<[u8]>) -> Result<Handle, Status> {
        let mut names = path.as_ref().split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(self.connection.root_nfs_fh3(), |dir, name| {
            call!(self, lookup, LOOKUP3args { what: diropargs3 { dir, name: name.into() } })
                .map(|found| found.object)
        })
    }

    pub(crate) fn attributes(&mut self, handle: &Handle) -> Result<fattr3, Status> {
        call!(self, getattr, GETATTR3args { object: handle.clone() }).map(|it| it.obj_attributes)
    }

    pub(crate) fn stat(&mut self, path: &str) -> Result<fattr3, Status> {
        self.open(path).and_then(|handle| self.attributes(&handle))
    }

    /// With whether that is the end.
    pub(crate) fn read(
        &mut self,
        handle: &Handle,
        offset: u64,
        count: u64,
    ) -> Result<(Vec<u8>, bool), Status> {
        call!(self, read, READ3args { file: handle.clone(), offset, count: count as u32 })
            .map(|it| (it.data.to_vec(), it.eof))
    }

    /// Like a kernel, it tries again when it is told to.
    pub(crate) fn cat(&mut self, path: impl AsRef<[u8]>) -> Result<Vec<u8>, Status> {
        let (handle, mut bytes) = (self.open(path)?, Vec::new());
        loop {
            match self.read(&handle, bytes.len() as u64, MIB) {
                Ok((more, true)) => return Ok([bytes, more].concat()),
                Ok((more, false)) => bytes.extend(more),
                Err(Status::NFS3ERR_JUKEBOX) => {}
                Err(status) => return Err(status),
            }
        }
    }

    pub(crate) fn list(
        &mut self,
        folder: &Handle,
        cookie: u64,
        bytes: u32,
        is_plus: bool,
    ) -> Result<Page, Status> {
        let (dir, cookieverf) = (folder.clone(), cookieverf3::default());
        if is_plus {
            let reply = call!(
                self,
                readdirplus,
                READDIRPLUS3args { dir, cookie, cookieverf, dircount: bytes, maxcount: bytes }
            )?
            .reply;
            return Ok((
                reply.entries.0.iter().map(|it| (it.name.0.to_vec(), it.cookie)).collect(),
                reply.eof,
            ));
        }
        let reply = call!(self, readdir, READDIR3args { dir, cookie, cookieverf, count: bytes })?.reply;
        Ok((reply.entries.0.iter().map(|it| (it.name.0.to_vec(), it.cookie)).collect(), reply.eof))
    }

    /// Of a small folder, sorted, and without the dots.
    pub(crate) fn names(&mut self, path: &str) -> Result<Vec<Vec<u8>>, Status> {
        let (entries, is_all) = self.open(path).and_then(|folder| self.list(&folder, 2, 64 << 10, true))?;
        let mut names = Vec::from_iter(entries.into_iter().map(|(name, _)| name));
        names.sort_unstable();
        assert!(is_all);
        Ok(names)
    }
}
