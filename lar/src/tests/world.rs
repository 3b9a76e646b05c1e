//! Journals and an origin, with every step between them taken at random: edits fall between the sealing of a batch
//! and its answer, answers are lost, single changes fail, and either side stops at any point.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::FIRSTHAND;
use super::service::Service;
use crate::*;

/// By path: a file's text, and how many names it has. A folder has no text.
pub(super) type Tree = BTreeMap<String, Option<(String, u64)>>;

#[derive(Clone, Debug)]
pub(super) enum Step {
    Create(String),
    Append(String, String),
    Empty(String),
    Mkdir(String),
    Remove(String, bool),
    Rename(String, String),
    Link(String, String),
}

impl Step {
    pub(super) fn random(rng: &mut StdRng, text: String, has_links: bool) -> Self {
        let mut path = |last: &[&str]| {
            format!("{}{}", ["", "", "a/", "b/", "a/b/"].choose(rng).unwrap(), last.choose(rng).unwrap())
        };
        let [file, other, folder, elsewhere] =
            [["x", "y", "a"], ["x", "y", "x"], ["a", "b", "a"], ["a", "b", "b"]].map(|it| path(&it));
        match rng.random_range(0..23 + u8::from(has_links)) {
            0..4 => Self::Create(file),
            4..9 => Self::Append(file, text),
            // Too large to go with its batch.
            9 => Self::Append(file, text + &".".repeat(70_000) + ";"),
            10 => Self::Empty(file),
            11..14 => Self::Mkdir(folder),
            14..16 => Self::Remove(file, false),
            16 => Self::Remove(folder, true),
            17..21 => Self::Rename(file, other),
            21 | 22 => Self::Rename(folder, elsewhere),
            _ => Self::Link(file, other),
        }
    }

    pub(super) fn on_disk(&self, top: &Path) -> std::io::Result<()> {
        let open = |path| fs::File::options().write(true).open(top.join(path));
        match self {
            Self::Create(path) => fs::File::create_new(top.join(path)).map(drop),
            Self::Append(path, text) => {
                open(path).and_then(|file| file.write_all_at(text.as_bytes(), file.metadata()?.len()))
            }
            Self::Empty(path) => open(path)?.set_len(0),
            Self::Mkdir(path) => fs::create_dir(top.join(path)),
            Self::Remove(path, false) => fs::remove_file(top.join(path)),
            Self::Remove(path, true) => fs::remove_dir(top.join(path)),
            Self::Rename(from, to) => fs::rename(top.join(from), top.join(to)),
            Self::Link(from, to) => fs::hard_link(top.join(from), top.join(to)),
        }
    }

    pub(super) fn victim(&self) -> Option<&str> {
        match self {
            Self::Empty(path) | Self::Remove(path, _) | Self::Rename(_, path) => Some(path),
            _ => None,
        }
    }
}

pub(super) fn tree_on_disk(top: &Path, above: &str) -> Tree {
    let mut tree = Tree::new();
    for entry in fs::read_dir(top.join(above)).unwrap().map(Result::unwrap) {
        let (path, metadata) = (format!("{above}{}", entry.file_name().display()), entry.metadata().unwrap());
        tree.extend(metadata.is_dir().then(|| tree_on_disk(top, &format!("{path}/"))).into_iter().flatten());
        tree.insert(
            path,
            metadata.is_file().then(|| (fs::read_to_string(entry.path()).unwrap(), metadata.nlink())),
        );
    }
    tree
}

fn content_of(text: &str) -> Content {
    let mut file = fs::File::from(rustix::fs::memfd_create("text", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    std::io::Write::write_all(&mut file, text.as_bytes()).unwrap();
    crate::chunker::digest(&file, text.len() as u64, |_| Ok(()), |_| Ok(())).unwrap().content
}

pub(super) struct Site {
    name: &'static str,
    pub(super) listing: Listing,
    pub(super) store: Store,
    pub(super) journal: Journal,
    parcels: Vec<Parcel>,
    sealed: Option<Sealed>,
    answer: Option<Settlement>,
}

pub(super) struct World {
    scratch: tempfile::TempDir,
    origin: Option<(Origin, Store)>,
    progress: Arc<Progress>,
    policy: Policy,
    pub(super) source: Source,
    pub(super) sites: Vec<Site>,
    /// Every content that the origin has had, as a cache would.
    contents: HashMap<Hash, String>,
    minted: u64,
    /// Whether the origin now and then cannot make a change, as when its disk is full.
    pub(super) is_unreliable: bool,
    mishaps: Arc<AtomicU64>,
}

impl World {
    /// Every third seed has a service for its source.
    pub(super) fn new(names: &[&'static str], policy: Policy, seed: u64) -> Self {
        let scratch = super::scratch();
        fs::set_permissions(scratch.path().join("source"), fs::Permissions::from_mode(0o777)).unwrap();
        let site = |&name: &&'static str| {
            let (listing, store) = Listing::open(&scratch.path().join(format!("{name}.db")), "hq").unwrap();
            let journal = Journal::open(&scratch.path().join(name)).unwrap();
            Site { name, listing, store, journal, parcels: Vec::new(), sealed: None, answer: None }
        };
        let (sites, minted) = (names.iter().map(site).collect(), mint_brood());
        let (top, mishaps) = (scratch.path().join("source"), Arc::<AtomicU64>::default());
        let source = match seed % 3 {
            2 => Source::Remote(Arc::new(Service {
                top,
                can_stat: seed.is_multiple_of(2),
                mishaps: mishaps.clone(),
            })),
            _ => Source::Folder(top),
        };
        let mut world = Self {
            source,
            scratch,
            origin: None,
            progress: Arc::default(),
            policy,
            sites,
            contents: HashMap::new(),
            minted,
            is_unreliable: false,
            mishaps,
        };
        (0..names.len()).for_each(|site| world.follow(site));
        world
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn origin(&mut self) -> &mut (Origin, Store) {
        if self.origin.is_none() {
            let settings = OriginSettings::for_tests(self.source.clone());
            let (mut origin, store) =
                Origin::open(&self.path("origin.db"), settings, self.progress.clone()).unwrap();
            origin.recover(&Inbox::new(&self.path("inbox"))).unwrap();
            origin.scan(Scan::Full, drop).unwrap();
            self.origin = Some((origin, store));
        }
        self.origin.as_mut().unwrap()
    }

    fn follow(&mut self, site: usize) {
        self.origin().0.scan(Scan::Full, drop).unwrap();
        for (path, file) in tree_on_disk(&self.path("source"), "") {
            let content = file.as_ref().map(|(text, _)| content_of(text));
            assert_eq!(
                self.origin().1.reader().unwrap().content_at(path.as_bytes()).unwrap(),
                Some(content),
                "{path}"
            );
            self.contents.extend(content.zip(file).map(|(content, (text, _))| (content.hash, text)));
        }
        let cursor = self.sites[site].listing.position().cursor;
        let (page, _) = self.origin().1.reader().unwrap().catalog_page(cursor, 10_000).unwrap().unwrap();
        self.sites[site]
            .listing
            .apply(&CatalogPage::decode(&page.encode().unwrap()).unwrap(), &FIRSTHAND)
            .unwrap();
    }

    fn text(contents: &HashMap<Hash, String>, inode: &Inode) -> Option<String> {
        let content = inode.content()?;
        Some(match &inode.draft {
            Some(draft) => String::from_utf8(draft.read(0..content.size).unwrap()).unwrap(),
            None if content.size == 0 => String::new(),
            None => contents.get(&content.hash).unwrap_or_else(|| panic!("nobody has had {inode:?}")).clone(),
        })
    }

    pub(super) fn tree(&self, site: usize) -> Tree {
        let Site { listing, store, journal, .. } = &self.sites[site];
        let (reader, mut tree, mut open) =
            (store.reader().unwrap(), Tree::new(), vec![(TOP_INODE, String::new())]);
        let lens = Lens {
            reader: &reader,
            generation: listing.position().cursor.unwrap().generation,
            as_placed: false,
        };
        while let Some((folder, above)) = open.pop() {
            let mut after = 0;
            while let children = journal.children(&lens, folder, &After::Id(after), 2).unwrap()
                && !children.is_empty()
            {
                for inode in children {
                    assert_eq!(
                        journal.child(&lens, folder, &inode.name).unwrap().map(|it| it.id),
                        Some(inode.id)
                    );
                    let path = format!("{above}{}", String::from_utf8_lossy(&inode.name));
                    let links = if let Form::File { links, .. } = inode.form { links.into() } else { 0 };
                    open.extend((inode.form == Form::Folder).then(|| (inode.id, format!("{path}/"))));
                    assert!(
                        tree.insert(path, Self::text(&self.contents, &inode).map(|text| (text, links)))
                            .is_none()
                    );
                    after = inode.id;
                }
            }
        }
        tree
    }

    pub(super) fn perform(&mut self, site: usize, step: &Step) -> Option<()> {
        let Site { listing, store, journal, .. } = &mut self.sites[site];
        let reader = store.reader().unwrap();
        let lens = Lens {
            reader: &reader,
            generation: listing.position().cursor.unwrap().generation,
            as_placed: false,
        };
        let find = |path: &str| {
            let top = journal.inode(&lens, TOP_INODE).unwrap();
            path.split('/')
                .filter(|it| !it.is_empty())
                .fold(top, |above, name| journal.child(&lens, above?.id, name.as_bytes()).unwrap())
        };
        let place = |path: &str| {
            let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
            Some((find(folder)?.id, name.as_bytes().to_vec()))
        };
        let make = |path, what| {
            place(path).map(|(folder, name)| Edit::Make { folder, name, what, setting: Setting::default() })
        };
        let edit =
            match step {
                Step::Create(path) => make(path, Making::File)?,
                Step::Mkdir(path) => make(path, Making::Folder)?,
                Step::Append(path, text) => {
                    let file = find(path)?;
                    Edit::Write { id: file.id, offset: file.content()?.size, bytes: text.clone().into() }
                }
                Step::Empty(path) => Edit::Set {
                    id: find(path)?.id,
                    setting: Setting { size: Some(0), ..Setting::default() },
                    changed: None,
                },
                Step::Remove(path, is_folder) => {
                    place(path).map(|(folder, name)| Edit::Remove { folder, name, is_folder: *is_folder })?
                }
                Step::Rename(from, to) => {
                    let ((folder, name), (to_folder, to_name)) = (place(from)?, place(to)?);
                    Edit::Rename { folder, name, to_folder, to_name }
                }
                Step::Link(from, to) => place(to)
                    .zip(find(from))
                    .map(|((folder, name), file)| Edit::Link { file: file.id, folder, name })?,
            };
        self.minted += 1;
        let author = Author { uid: 0, gids: vec![rustix::process::getegid().as_raw()] };
        while let Edited::NeedsCopy(inode, _) = journal.edit(&lens, &author, &edit, self.minted).ok()? {
            let draft = journal.new_draft().unwrap();
            draft.fill(0, Self::text(&self.contents, &inode).unwrap().as_bytes()).unwrap();
            journal.offer_copy(inode.number, inode.content().unwrap(), draft);
        }
        journal.save().unwrap();
        Some(())
    }

    fn put(&mut self, site: usize, content: Content, bytes: &[u8]) {
        let (inbox, name) = (Inbox::new(&self.path("inbox")), self.sites[site].name);
        let parts = (0..).step_by(1 << 16).zip(bytes.chunks(1 << 16));
        let slices = parts.map(|(at, bytes)| Slice {
            content,
            range: at..at + bytes.len() as u64,
            bytes,
            basis: None,
        });
        inbox.put(&mut self.origin().1.reader().unwrap(), name, &Vec::from_iter(slices)).unwrap();
        self.contents.insert(content.hash, String::from_utf8(bytes.into()).unwrap());
    }

    /// Has some of a batch's changes fail. Returns the folders that are in the way of files to be written at the top.
    fn obstruct(&self, site: usize, batch: &Batch, rng: &mut StdRng) -> Vec<PathBuf> {
        if !self.is_unreliable {
            return Vec::new();
        }
        self.mishaps.store(rng.random::<u64>() & rng.random::<u64>(), Relaxed);
        let Some(top) = self.source.folder() else { return Vec::new() };
        let path = |number: u64| top.join(format!("{TEMPORARY_PREFIX}{}-{number:x}", self.sites[site].name));
        let obstacles =
            Vec::from_iter(batch.bodies.iter().filter(|_| rng.random()).map(|it| path(it.number)));
        obstacles.iter().for_each(|path| fs::create_dir(path).unwrap());
        obstacles
    }

    /// Takes a site's sending one step further.
    pub(super) fn send(&mut self, site: usize, rng: &mut StdRng, has_faults: bool) {
        let own = &mut self.sites[site];
        if let Some(parcel) = rng.random_bool(0.3).then(|| own.parcels.pop()).flatten() {
            let content = parcel.draft.digest().unwrap().0;
            own.journal.on_shipped(&parcel, Some(content));
            self.put(site, content, &parcel.draft.read(0..content.size).unwrap());
        } else if let Some(answer) = own.answer.take() {
            self.follow(site);
            self.sites[site].journal.settle(&answer).unwrap();
        } else if let Some(Sealed { batch, inline, .. }) = own.sealed.take() {
            inline.iter().for_each(|(content, bytes)| self.put(site, *content, bytes));
            let (inbox, name, policy) =
                (&Inbox::new(&self.path("inbox")), self.sites[site].name, self.policy);
            let terms = MergeTerms {
                inbox,
                site_key: name,
                site_name: name,
                own_name: "hq",
                policy,
                is_trusted: true,
            };
            self.origin();
            self.progress
                .fuse
                .store(if has_faults && rng.random_bool(0.2) { rng.random_range(1..30) } else { 0 }, Relaxed);
            assert!(batch.is_sound());
            let obstacles = self.obstruct(site, &batch, rng);
            let merged = self.origin().0.merge(&terms, &batch, drop);
            self.mishaps.store(0, Relaxed);
            obstacles.iter().for_each(|path| fs::remove_dir(path).unwrap());
            match merged {
                Err(Error::Stopped) => self.origin = None,
                answer => {
                    self.sites[site].answer =
                        Some(answer.unwrap()).filter(|_| !has_faults || rng.random_bool(0.9))
                }
            }
            self.progress.fuse.store(0, Relaxed);
        } else {
            let objects = Vec::from_iter(own.journal.objects().map(|it| it.0));
            self.plan(site, objects.choose(rng).copied().filter(|_| has_faults), rng.random());
        }
    }

    /// Seals a batch, or makes parcels, for a flush of one object or of all.
    pub(super) fn plan(&mut self, site: usize, object: Option<u64>, is_open: bool) {
        let own = &mut self.sites[site];
        let flushes = [own.journal.flush(object, u64::MAX)];
        let demand = Demand { flushes: &flushes, is_open, is_local: &|_, _| false, now: Instant::now() };
        let plan = own.journal.plan(&demand).unwrap();
        own.parcels.extend(plan.parcels);
        own.sealed = plan.sealed;
    }

    /// Now and then, a site restarts, follows the origin or sends something.
    pub(super) fn stir(&mut self, site: usize, rng: &mut StdRng, origin_may_stop: bool) {
        match rng.random_range(0..20) {
            0 => {
                let path = self.path(self.sites[site].name);
                let own = &mut self.sites[site];
                (own.parcels, own.sealed, own.answer, own.journal) =
                    (Vec::new(), None, None, Journal::empty(&path));
                own.journal = Journal::open(&path).unwrap();
            }
            1..3 => self.follow(site),
            3..9 => self.send(site, rng, origin_may_stop),
            _ => {}
        }
    }

    /// Returns the tree that all then have.
    pub(super) fn drain(&mut self, rng: &mut StdRng, seed: u64) -> Tree {
        self.is_unreliable = false;
        for site in 0..self.sites.len() {
            for round in 0.. {
                let journal = &self.sites[site].journal;
                assert!(
                    round < 300,
                    "seed {seed}: it does not drain: {:?}",
                    journal.unsent(&|_, _| false, 9)
                );
                if journal.is_empty() {
                    break;
                }
                self.send(site, rng, false);
            }
        }
        let (version, tree) =
            (self.origin().0.summary().unwrap().cursor, tree_on_disk(&self.path("source"), ""));
        for site in 0..self.sites.len() {
            self.sites[site].parcels.clear();
            self.follow(site);
            assert_eq!(brief(&self.tree(site)), brief(&tree), "seed {seed}");
            assert!(
                fs::read_dir(self.path(self.sites[site].name)).into_iter().flatten().count() <= 3,
                "seed {seed}: drafts are left"
            );
        }
        assert!(
            self.sites.len() > 1 || self.origin().0.summary().unwrap().cursor == version,
            "seed {seed}: a scan has found more"
        );
        tree
    }
}

/// Without the padding.
pub(super) fn brief(tree: &Tree) -> Tree {
    tree.iter()
        .map(|(path, file)| (path.clone(), file.as_ref().map(|it| (it.0.replace('.', ""), it.1))))
        .collect()
}
