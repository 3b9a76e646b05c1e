//! Which folders may lie inside which.
//!
//! A mirror inside a published folder would be sent back out, two mirrors would fight over the same
//! names, and a home inside either would give its key away or let a peer replace it. A cache
//! inside either would be taken for files of the share. Folders are compared by where they really are,
//! even through symlinks and before they exist.

use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use longhaul_lar::WORK_FOLDER;

use super::table::{Field, Problem};
use crate::home::Home;

/// The kernel's own limit for one path.
const MAX_SYMLINKS: u32 = 40;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Published,
    Mirror,
}

pub(super) struct Folder<'a> {
    share: String,
    used_as: Use,
    written: PathBuf,
    real: PathBuf,
    field: Field<'a>,
}

impl<'a> Folder<'a> {
    pub(super) fn new(share: &str, used_as: Use, path: &Path, field: Field<'a>, home: &Home) -> Self {
        Self { share: share.to_owned(), used_as, written: path.to_owned(), real: resolve(path, home), field }
    }

    fn shown(&self) -> String {
        shown(&self.written, &self.real)
    }

    /// Why this folder cannot be where it is, given the other.
    fn clash_with(&self, outer: &Self) -> Option<String> {
        let inside = self.real.starts_with(&outer.real);
        let same = self.real == outer.real;
        let (what, rule) = match (self.used_as, outer.used_as) {
            (Use::Mirror, Use::Mirror) if same => {
                ("is also the mirror", "each mirror needs a folder of its own")
            }
            (Use::Mirror, Use::Mirror) if inside => {
                ("is inside the mirror", "each mirror needs a folder of its own")
            }
            (Use::Mirror, Use::Published) if inside && !same => (
                "is inside the published folder",
                "move the mirror out, or what it receives would be published too",
            ),
            (Use::Published, Use::Mirror) if self.real.starts_with(outer.real.join(WORK_FOLDER)) => {
                ("is among the working files of the mirror", "those cannot be published")
            }
            _ => return None,
        };
        Some(format!("{} {what} of share `{}`, {}; {rule}", self.shown(), outer.share, outer.shown()))
    }

    /// A folder that is missing is no error: it may be a disk that is not mounted yet.
    fn warning(&self) -> Result<Option<String>, Problem> {
        let trouble = match (fs::read_dir(&self.written), self.used_as) {
            (Ok(_), _) => return Ok(None),
            (Err(error), _) if error.kind() == ErrorKind::NotADirectory => {
                return Err(self.field.problem(format_args!("{} is not a folder", self.shown())));
            }
            (Err(error), Use::Mirror) if error.kind() == ErrorKind::NotFound => return Ok(None),
            (Err(error), Use::Published) if error.kind() == ErrorKind::NotFound => {
                "does not exist; the share will wait for it".to_owned()
            }
            (Err(error), _) => format!("cannot be read: {error}"),
        };
        Ok(Some(format!("the folder of share `{}`, {}, {trouble}", self.share, self.shown())))
    }
}

/// Refuses folders that overlap harmfully, and gives warnings about the others.
pub(super) fn check(folders: &[Folder<'_>], home: &Home) -> Result<Vec<String>, Problem> {
    let (real_home, real_state) = (resolve(home.folder(), home), resolve(&home.state(), home));
    let mut warnings = Vec::new();
    // From the end, so that of two equal folders the later is blamed.
    for folder in folders.iter().rev() {
        if real_home.starts_with(&folder.real) {
            return Err(folder.field.problem(format_args!(
                "{} contains the agent's home, {}, with its private key; move one of them",
                folder.shown(),
                home.folder().display()
            )));
        }
        if folder.real.starts_with(&real_state) || real_state.starts_with(&folder.real) {
            let message = format!("{} overlaps the agent's state, {}", folder.shown(), real_state.display());
            return Err(folder.field.problem(message));
        }
        let mut others = folders.iter().filter(|other| other.share != folder.share);
        if let Some(clash) = others.find_map(|other| folder.clash_with(other)) {
            return Err(folder.field.problem(clash));
        }
        if home.is_here() {
            warnings.extend(folder.warning()?);
        }
    }
    warnings.reverse();
    Ok(warnings)
}

/// Refuses a cache among a share's files. It may hold other things, even the home, since the cache makes
/// a folder of its own there.
pub(super) fn check_cache(
    path: &Path,
    field: &Field<'_>,
    folders: &[Folder<'_>],
    home: &Home,
) -> Result<Option<String>, Problem> {
    let real = resolve(path, home);
    let shown = shown(path, &real);
    if let Some(outer) = folders.iter().find(|folder| real.starts_with(&folder.real)) {
        let (what, why) = match outer.used_as {
            Use::Published => ("published folder", "what it holds would be published too"),
            Use::Mirror => ("mirror", "its files would be in the way of the share's"),
        };
        return Err(field.problem(format_args!(
            "{shown} is inside the {what} of share `{}`, {}; move the cache out, or {why}",
            outer.share,
            outer.shown()
        )));
    }
    match fs::read_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            Err(field.problem(format_args!("{shown} is not a folder")))
        }
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Ok(Some(format!("the folder of the cache, {shown}, cannot be read: {error}")))
        }
        _ => Ok(None),
    }
}

fn shown(written: &Path, real: &Path) -> String {
    if real == written {
        written.display().to_string()
    } else {
        format!("{} (really {})", written.display(), real.display())
    }
}

/// Where an absolute path leads, or will once its missing folders are made.
pub(super) fn resolve(path: &Path, home: &Home) -> PathBuf {
    fn follow(real: &mut PathBuf, path: &Path, symlinks_left: &mut u32) {
        for component in path.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir => {
                    real.pop();
                }
                _ => {
                    real.push(component);
                    if *symlinks_left > 0
                        && let Ok(target) = fs::read_link(&real)
                    {
                        *symlinks_left -= 1;
                        real.pop();
                        follow(real, &target, symlinks_left);
                    }
                }
            }
        }
    }
    let (mut real, mut symlinks_left) = (PathBuf::new(), if home.is_here() { MAX_SYMLINKS } else { 0 });
    follow(&mut real, path, &mut symlinks_left);
    real
}
