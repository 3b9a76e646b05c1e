//! Local files that new content can take bytes from. Whoever reads one checks what it gets.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::content::{Content, Hash};
use crate::folder::Folder;
use crate::manifest::Extent;

/// A move is remembered for longer than it takes readers to see its record, unless there are more than so many.
const MOVE_MEMORY: Duration = Duration::from_secs(10);
const MAX_MOVES: usize = 16 << 10;

/// A file that had some content, or parts of it, when it was last looked at.
#[derive(Clone, Debug)]
pub struct Basis {
    pub content: Content,
    tree: Arc<Tree>,
    path: Vec<u8>,
}

/// A folder with content in it, and what its index does not say of where that is.
#[derive(Debug)]
pub(crate) struct Tree {
    pub(crate) top: PathBuf,
    moves: Mutex<Moves>,
    /// Old versions that have lost their names, with their paths.
    pub(crate) spares: Mutex<HashMap<Hash, Vec<u8>>>,
}

#[derive(Debug)]
struct Moves {
    /// The newer half first.
    paths: [HashMap<Hash, Vec<u8>>; 2],
    since: Instant,
}

impl Basis {
    pub fn open(&self) -> Option<File> {
        let (top, hash) = (Folder::open(&self.tree.top).ok()?, self.content.hash);
        self.tree.elsewhere(hash).chain([self.path.clone()]).find_map(|path| {
            let (file, stat) = top.file_at(&path).ok()?;
            // A cache's file is only as long as what it has.
            (path == self.path || stat.stamp.size == self.content.size).then_some(file)
        })
    }

    /// The bytes at `offset`, if they are that chunk.
    pub fn read(&self, chunk: Extent, offset: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; chunk.length as usize];
        self.open()?.read_exact_at(&mut bytes, offset).ok()?;
        (Some(Hash::of(&bytes)) == chunk.hash).then_some(bytes)
    }
}

impl Tree {
    pub(crate) fn new(top: &Path) -> Arc<Self> {
        let moves = Moves { paths: Default::default(), since: Instant::now() };
        Arc::new(Self { top: top.into(), moves: Mutex::new(moves), spares: Mutex::default() })
    }

    pub(crate) fn basis(self: &Arc<Self>, content: Content, path: Vec<u8>) -> Basis {
        Basis { content, tree: self.clone(), path }
    }

    /// Call it before a file takes that path.
    pub(crate) fn on_move(&self, hash: Hash, path: Vec<u8>) {
        let mut moves = self.moves.lock();
        moves.age();
        moves.paths[0].insert(hash, path);
    }

    /// Where some content is spared, and where it has lately been moved to.
    pub(crate) fn elsewhere(&self, hash: Hash) -> impl Iterator<Item = Vec<u8>> + use<> {
        let mut moves = self.moves.lock();
        moves.age();
        let moved = moves.paths.iter().find_map(|paths| paths.get(&hash)).cloned();
        self.spares.lock().get(&hash).cloned().into_iter().chain(moved)
    }
}

impl Moves {
    fn age(&mut self) {
        let age = self.since.elapsed();
        if age > MOVE_MEMORY || self.paths[0].len() >= MAX_MOVES {
            let newer = std::mem::take(&mut self.paths[0]);
            self.paths[1] = if age > 2 * MOVE_MEMORY { HashMap::new() } else { newer };
            self.since = Instant::now();
        }
    }
}
