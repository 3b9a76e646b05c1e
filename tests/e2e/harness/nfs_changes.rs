//! Changes over NFS, by path. Like a kernel, it tries again when it is told to.

use nfs3_client::nfs3_types::nfs3::*;

use nfs3_client::nfs3_types::xdr_codec::Opaque;

use super::MIB;
use super::nfs::{Handle, Nfs, Status, call};

/// As [`call`], for as long as the answer is JUKEBOX.
macro_rules! insist {
    ($nfs:expr, $procedure:ident, $arguments:expr) => {{
        let arguments = $arguments;
        super::eventually("the server stops putting it off", || match call!($nfs, $procedure, arguments) {
            Err(Status::NFS3ERR_JUKEBOX) => Err("JUKEBOX"),
            result => Ok(result),
        })
    }};
}

/// Anybody may do anything with what tests make, unless they say otherwise.
fn open_to_all() -> sattr3 {
    sattr3 { mode: Nfs3Option::Some(0o777), ..sattr3::default() }
}

impl Nfs {
    pub(crate) fn place(&mut self, path: &str) -> Result<diropargs3<'static>, Status> {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        Ok(diropargs3 { dir: self.open(folder)?, name: name.as_bytes().to_vec().into() })
    }

    pub(crate) fn create_how(&mut self, path: &str, how: createhow3) -> Result<Handle, Status> {
        insist!(self, create, CREATE3args { where_: self.place(path)?, how }).map(|it| it.obj.unwrap())
    }

    /// It fails if the name is taken.
    pub(crate) fn create(&mut self, path: &str) -> Result<Handle, Status> {
        self.create_how(path, createhow3::GUARDED(open_to_all()))
    }

    /// Returns the verifier.
    pub(crate) fn write_as(
        &mut self,
        file: &Handle,
        offset: u64,
        bytes: &[u8],
        stable: stable_how,
    ) -> Result<[u8; 8], Status> {
        let arguments = WRITE3args {
            file: file.clone(),
            offset,
            count: bytes.len() as u32,
            stable,
            data: Opaque::borrowed(bytes),
        };
        let written = insist!(self, write, arguments)?;
        assert_eq!((written.count as usize, written.committed), (bytes.len(), stable));
        Ok(written.verf.0)
    }

    pub(crate) fn commit(&mut self, file: &Handle) -> Result<[u8; 8], Status> {
        insist!(self, commit, COMMIT3args { file: file.clone(), offset: 0, count: 0 }).map(|it| it.verf.0)
    }

    /// Unstable writes, and then a commit.
    pub(crate) fn write(
        &mut self,
        file: &Handle,
        offset: u64,
        bytes: impl AsRef<[u8]>,
    ) -> Result<(), Status> {
        for (at, part) in (offset..).step_by(MIB as usize).zip(bytes.as_ref().chunks(MIB as usize)) {
            self.write_as(file, at, part, stable_how::UNSTABLE)?;
        }
        self.commit(file).map(drop)
    }

    /// As a shell's `>` does.
    pub(crate) fn save(&mut self, path: &str, bytes: impl AsRef<[u8]>) -> Result<Handle, Status> {
        let file = match self.open(path) {
            Ok(file) => self.truncate(&file, 0).map(|()| file),
            Err(Status::NFS3ERR_NOENT) => self.create_how(path, createhow3::UNCHECKED(open_to_all())),
            Err(status) => Err(status),
        }?;
        self.write(&file, 0, bytes).map(|()| file)
    }

    /// As an editor does: under another name, and then by a rename.
    pub(crate) fn replace(&mut self, path: &str, bytes: impl AsRef<[u8]>) -> Result<(), Status> {
        let temporary = format!("{path}.tmp");
        self.save(&temporary, bytes).and_then(|_| self.rename(&temporary, path))
    }

    pub(crate) fn set(&mut self, object: &Handle, new_attributes: sattr3) -> Result<(), Status> {
        insist!(
            self,
            setattr,
            SETATTR3args { object: object.clone(), new_attributes, guard: Nfs3Option::None }
        )
        .map(drop)
    }

    pub(crate) fn truncate(&mut self, file: &Handle, size: u64) -> Result<(), Status> {
        self.set(file, sattr3 { size: Nfs3Option::Some(size), ..sattr3::default() })
    }

    pub(crate) fn chmod(&mut self, path: &str, mode: u32) -> Result<(), Status> {
        self.open(path)
            .and_then(|it| self.set(&it, sattr3 { mode: Nfs3Option::Some(mode), ..sattr3::default() }))
    }

    pub(crate) fn mkdir(&mut self, path: &str) -> Result<(), Status> {
        insist!(self, mkdir, MKDIR3args { where_: self.place(path)?, attributes: open_to_all() }).map(drop)
    }

    pub(crate) fn symlink(&mut self, path: &str, target: &str) -> Result<(), Status> {
        let symlink =
            symlinkdata3 { symlink_attributes: sattr3::default(), symlink_data: target.as_bytes().into() };
        insist!(self, symlink, SYMLINK3args { where_: self.place(path)?, symlink }).map(drop)
    }

    pub(crate) fn link(&mut self, path: &str, existing: &str) -> Result<(), Status> {
        insist!(self, link, LINK3args { file: self.open(existing)?, link: self.place(path)? }).map(drop)
    }

    pub(crate) fn remove(&mut self, path: &str) -> Result<(), Status> {
        insist!(self, remove, REMOVE3args { object: self.place(path)? }).map(drop)
    }

    pub(crate) fn rmdir(&mut self, path: &str) -> Result<(), Status> {
        insist!(self, rmdir, RMDIR3args { object: self.place(path)? }).map(drop)
    }

    pub(crate) fn rename(&mut self, from: &str, to: &str) -> Result<(), Status> {
        insist!(self, rename, RENAME3args { from: self.place(from)?, to: self.place(to)? }).map(drop)
    }

    pub(crate) fn text(&mut self, path: &str) -> Result<String, Status> {
        self.cat(path).map(|bytes| String::from_utf8_lossy(&bytes).into())
    }

    /// Each path beneath a folder: a file's with its text, and a folder's with a slash after it.
    pub(crate) fn tree(
        &mut self,
        folder: &str,
    ) -> Result<std::collections::BTreeMap<String, String>, Status> {
        let mut tree = std::collections::BTreeMap::new();
        for name in self.names(folder)? {
            let path = format!("{folder}{}", String::from_utf8(name).unwrap());
            if self.stat(&path)?.type_ == ftype3::NF3DIR {
                tree.extend(self.tree(&format!("{path}/"))?.into_iter().chain([(path + "/", String::new())]));
            } else {
                tree.insert(path.clone(), self.text(&path)?);
            }
        }
        Ok(tree)
    }
}
