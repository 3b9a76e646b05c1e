//! An NFS client whose server may die at any moment. A call that fails is not repeated, and the next one mounts again.

use std::net::SocketAddr;

use futures_util::FutureExt;
use nfs3_client::nfs3_types::nfs3::*;
use nfs3_client::nfs3_types::rpc::{auth_unix, opaque_auth};
use nfs3_client::nfs3_types::xdr_codec::Opaque;
use nfs3_client::{Nfs3Connection, Nfs3ConnectionBuilder};

use super::wire::{Dialler, Wire};
use crate::harness::nfs::{Handle, STRANGER, Status};
use crate::harness::{Agent, KIB, SHARE};

const TRANSFER_BYTES: usize = 256 * KIB as usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Trouble {
    Broken,
    Refused(Status),
}

pub(super) type Outcome<T> = Result<T, Trouble>;

pub(super) struct Client {
    pub(super) site: String,
    pub(super) http_address: SocketAddr,
    nfs_address: SocketAddr,
    connection: Option<Nfs3Connection<Wire>>,
}

fn finish<T>(work: impl Future<Output = T>) -> T {
    work.now_or_never().expect("the socket blocks")
}

macro_rules! attempt {
    ($client:expr, $procedure:ident, $arguments:expr) => {{
        let arguments = $arguments;
        match finish($client.mounted()?.$procedure(&arguments)) {
            Ok(Nfs3Result::Ok(results)) => Ok(results),
            Ok(Nfs3Result::Err((status, _))) => Err(Trouble::Refused(status)),
            Err(_) => {
                $client.connection = None;
                Err(Trouble::Broken)
            }
        }
    }};
}

impl Client {
    pub(super) fn of(agent: &Agent) -> Self {
        let (site, edge) = (agent.name.clone(), agent.status().edge);
        Self { site, http_address: edge.http.unwrap(), nfs_address: edge.nfs.unwrap(), connection: None }
    }

    fn mounted(&mut self) -> Outcome<&mut Nfs3Connection<Wire>> {
        if self.connection.is_none() {
            let (ip, port) = (self.nfs_address.ip().to_string(), self.nfs_address.port());
            let user =
                opaque_auth::auth_unix(&auth_unix { uid: STRANGER, gid: STRANGER, ..auth_unix::default() });
            let builder =
                Nfs3ConnectionBuilder::new(Dialler, ip, format!("/{SHARE}")).mount_port(port).nfs3_port(port);
            self.connection =
                finish(builder.connect_from_privileged_port(false).credential(user).mount()).ok();
        }
        self.connection.as_mut().ok_or(Trouble::Broken)
    }

    fn place(&mut self, path: &str) -> Outcome<diropargs3<'static>> {
        let (dir, name) = match path.rsplit_once('/') {
            Some((folder, name)) => (self.open(folder)?, name),
            None => (self.mounted()?.root_nfs_fh3(), path),
        };
        Ok(diropargs3 { dir, name: name.as_bytes().to_vec().into() })
    }

    pub(super) fn open(&mut self, path: &str) -> Outcome<Handle> {
        attempt!(self, lookup, LOOKUP3args { what: self.place(path)? }).map(|it| it.object)
    }

    /// With whether that is the end.
    pub(super) fn read(&mut self, file: &Handle, offset: usize, count: usize) -> Outcome<(Vec<u8>, bool)> {
        attempt!(self, read, READ3args { file: file.clone(), offset: offset as u64, count: count as u32 })
            .map(|it| (it.data.to_vec(), it.eof))
    }

    pub(super) fn cat(&mut self, path: &str) -> Outcome<Vec<u8>> {
        let (file, mut bytes) = (self.open(path)?, Vec::new());
        loop {
            let (more, is_end) = self.read(&file, bytes.len(), TRANSFER_BYTES)?;
            bytes.extend(more);
            if is_end {
                return Ok(bytes);
            }
        }
    }

    /// Opens the file if it is there, and cuts it to `size` if one is given.
    pub(super) fn create(&mut self, path: &str, size: Option<u64>) -> Outcome<Handle> {
        let size = size.map_or(Nfs3Option::None, Nfs3Option::Some);
        let how = createhow3::UNCHECKED(sattr3 { mode: Nfs3Option::Some(0o666), size, ..sattr3::default() });
        match attempt!(self, create, CREATE3args { where_: self.place(path)?, how })?.obj {
            Nfs3Option::Some(file) => Ok(file),
            Nfs3Option::None => self.open(path),
        }
    }

    /// It is stable when this succeeds, either write by write or through a commit.
    pub(super) fn write(
        &mut self,
        file: &Handle,
        offset: u64,
        bytes: &[u8],
        stable: stable_how,
    ) -> Outcome<()> {
        for (offset, part) in (offset..).step_by(TRANSFER_BYTES).zip(bytes.chunks(TRANSFER_BYTES)) {
            let (count, data) = (part.len() as u32, Opaque::borrowed(part));
            let written =
                attempt!(self, write, WRITE3args { file: file.clone(), offset, count, stable, data })?;
            assert_eq!((written.count, written.committed), (count, stable));
        }
        if stable == stable_how::UNSTABLE {
            attempt!(self, commit, COMMIT3args { file: file.clone(), offset: 0, count: 0 })?;
        }
        Ok(())
    }

    pub(super) fn rename(&mut self, from: &str, to: &str) -> Outcome<()> {
        attempt!(self, rename, RENAME3args { from: self.place(from)?, to: self.place(to)? }).map(drop)
    }

    pub(super) fn remove(&mut self, path: &str) -> Outcome<()> {
        attempt!(self, remove, REMOVE3args { object: self.place(path)? }).map(drop)
    }
}
