//! Journals and an origin, with every step between them taken at random: edits fall between the sealing of a batch
//! and its answer, answers are lost, and either side stops at any point.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::FIRSTHAND;
use super::service::Service;
use crate::*;

/// By path: a file's text, and how many names it has. A folder has no text.
type Tree = BTreeMap<String, Option<(String, u64)>>;

#[derive(Clone, Debug)]
enum Step {
    Create(String),
    Append(String, String),
    Empty(String),
    Mkdir(String),
    Remove(String, bool),
    Rename(String, String),
    Link(String, String),
}

impl Step {
    fn random(rng: &mut StdRng, text: String, has_links: bool) -> Self {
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

    fn on_disk(&self, top: &Path) -> std::io::Result<()> {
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

    fn victim(&self) -> Option<&str> {
        match self {
            Self::Empty(path) | Self::Remove(path, _) | Self::Rename(_, path) => Some(path),
            _ => None,
        }
    }
}

fn tree_on_disk(top: &Path, above: &str) -> Tree {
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

fn marks(tree: &Tree, only: Option<&str>) -> BTreeSet<String> {
    let texts = tree.iter().filter(|it| only.is_none_or(|path| path == it.0)).filter_map(|it| it.1.as_ref());
    texts.flat_map(|it| it.0.split(';')).filter(|mark| mark.starts_with('#')).map(String::from).collect()
}

struct Site {
    name: &'static str,
    listing: Listing,
    store: Store,
    journal: Journal,
    parcels: Vec<Parcel>,
    sealed: Option<Sealed>,
    answer: Option<Settlement>,
}

struct World {
    scratch: tempfile::TempDir,
    origin: Option<(Origin, Store)>,
    progress: Arc<Progress>,
    policy: Policy,
    source: Source,
    sites: Vec<Site>,
    /// Every content that the origin has had, as a cache would.
    contents: HashMap<Hash, String>,
    minted: u64,
}

impl World {
    /// Every third seed has a service for its source.
    fn new(names: &[&'static str], policy: Policy, seed: u64) -> Self {
        let scratch = super::Pair::new().scratch;
        fs::set_permissions(scratch.path().join("source"), fs::Permissions::from_mode(0o777)).unwrap();
        let site = |&name: &&'static str| {
            let (listing, store) = Listing::open(&scratch.path().join(format!("{name}.db")), "hq").unwrap();
            let journal = Journal::open(&scratch.path().join(name)).unwrap();
            Site { name, listing, store, journal, parcels: Vec::new(), sealed: None, answer: None }
        };
        let (sites, minted) = (names.iter().map(site).collect(), mint_brood());
        let top = scratch.path().join("source");
        let source = match seed % 3 {
            2 => Source::Remote(Arc::new(Service { top, can_stat: seed.is_multiple_of(2) })),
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
        };
        (0..names.len()).for_each(|site| world.follow(site));
        world
    }

    fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn origin(&mut self) -> &mut (Origin, Store) {
        if self.origin.is_none() {
            let (filter, charter, confirm_command) = Default::default();
            let (source, rescan) = (self.source.clone(), Duration::from_secs(3600));
            let settings = OriginSettings {
                source,
                filter,
                rescan,
                watch: false,
                max_deletion_percent: 100,
                confirm_command,
                charter,
            };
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

    fn tree(&self, site: usize) -> Tree {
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

    fn perform(&mut self, site: usize, step: &Step) -> Option<()> {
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

    /// Takes a site's sending one step further.
    fn send(&mut self, site: usize, rng: &mut StdRng, has_faults: bool) {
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
            match self.origin().0.merge(&terms, &batch, drop) {
                Err(Error::Stopped) => self.origin = None,
                answer => {
                    self.sites[site].answer =
                        Some(answer.unwrap()).filter(|_| !has_faults || rng.random_bool(0.9))
                }
            }
            self.progress.fuse.store(0, Relaxed);
        } else {
            let objects = Vec::from_iter(own.journal.objects().map(|it| it.0));
            let flushes = [own.journal.flush(objects.choose(rng).copied().filter(|_| has_faults), u64::MAX)];
            let demand = Demand {
                flushes: &flushes,
                is_open: rng.random(),
                is_local: &|_, _| false,
                now: Instant::now(),
            };
            let plan = own.journal.plan(&demand).unwrap();
            own.parcels.extend(plan.parcels);
            own.sealed = plan.sealed;
        }
    }

    fn stir(&mut self, site: usize, rng: &mut StdRng, origin_may_stop: bool) {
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
    fn drain(&mut self, rng: &mut StdRng, seed: u64) -> Tree {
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
fn brief(tree: &Tree) -> Tree {
    tree.iter()
        .map(|(path, file)| (path.clone(), file.as_ref().map(|it| (it.0.replace('.', ""), it.1))))
        .collect()
}

/// They mostly wait for files' times to move on, and so run together.
fn with_each_seed(test: fn(u64)) {
    let seeds = std::env::var("LONGHAUL_TEST_SEED")
        .map_or(0..12, |text| text.parse().map(|series: u64| 64 * series..64 * series + 64).unwrap());
    std::thread::scope(|scope| seeds.for_each(|seed| drop(scope.spawn(move || test(seed)))));
}

#[test]
fn one_site_behaves_as_a_plain_folder_and_the_origin_comes_to_equal_it() {
    with_each_seed(|seed| {
        let (mut rng, mut world) =
            (StdRng::seed_from_u64(seed), World::new(&["north"], Policy::Origin, seed));
        let model = world.path("model");
        fs::create_dir(&model).unwrap();
        let texts = |tree: Tree| {
            Vec::from_iter(brief(&tree).into_iter().map(|(path, file)| (path, file.map(|it| it.0))))
        };
        for count in 0..300 {
            let step = Step::random(&mut rng, format!("#{count};"), world.source.folder().is_some());
            assert_eq!(
                world.perform(0, &step).is_some(),
                step.on_disk(&model).is_ok(),
                "seed {seed}, step {count}: {step:.99?}"
            );
            world.stir(0, &mut rng, false);
            assert_eq!(texts(world.tree(0)), texts(tree_on_disk(&model, "")), "seed {seed}, step {count}");
        }
        assert_eq!(brief(&world.drain(&mut rng, seed)), brief(&tree_on_disk(&model, "")), "seed {seed}");
    });
}

#[test]
fn no_text_is_lost_unless_somebody_who_saw_it_gave_it_up() {
    with_each_seed(|seed| {
        let policy = [Policy::Origin, Policy::Branch, Policy::Newest][(seed + seed / 3) as usize % 3];
        let (mut rng, mut world, mut owed) =
            (StdRng::seed_from_u64(seed), World::new(&["north", "south"], policy, seed), BTreeSet::new());
        for count in 0..400 {
            let (site, step, source) = (
                rng.random_range(0..3),
                Step::random(&mut rng, format!("#{count};"), world.source.folder().is_some()),
                world.path("source"),
            );
            let seen = step.victim().map(|path| {
                marks(&if site < 2 { world.tree(site) } else { tree_on_disk(&source, "") }, Some(path))
            });
            if if site < 2 { world.perform(site, &step) } else { step.on_disk(&source).ok() }.is_some() {
                owed = &owed - &seen.unwrap_or_default();
                owed.extend(matches!(step, Step::Append(..)).then(|| format!("#{count}")));
            }
            world.stir(rng.random_range(0..2), &mut rng, true);
        }
        let kept = marks(&world.drain(&mut rng, seed), None);
        assert!(owed.is_subset(&kept), "seed {seed}: lost {:?}", owed.difference(&kept));
    });
}

#[test]
fn a_name_goes_ahead_of_its_bytes_only_if_the_file_was_empty_under_it() {
    for (is_renamed, is_restarted) in [(false, false), (true, false), (true, true)] {
        let mut world = World::new(&["north"], Policy::Origin, 0);
        world.perform(0, &Step::Create("x".into())).unwrap();
        world.perform(0, &Step::Append("x".into(), ".".repeat(70_000))).unwrap();
        if is_renamed {
            world.perform(0, &Step::Rename("x".into(), "y".into())).unwrap();
        }
        let path = world.path("north");
        let journal = &mut world.sites[0].journal;
        if is_restarted {
            *journal = Journal::empty(&path);
            *journal = Journal::open(&path).unwrap();
        }
        let flushes = [journal.flush(Some(TOP_INODE), u64::MAX)];
        let demand =
            Demand { flushes: &flushes, is_open: false, is_local: &|_, _| false, now: Instant::now() };
        let plan = journal.plan(&demand).unwrap();
        assert_eq!((plan.sealed.is_none(), plan.parcels.len()), (is_renamed, is_renamed.into()));
    }
}

#[test]
fn a_batch_that_could_lead_out_of_the_folder_or_confuse_kinds_is_unsound() {
    let mut world = World::new(&["north"], Policy::Origin, 0);
    let top = Setting { modified: Some(Some(1)), ..Setting::default() };
    for step in
        [Step::Mkdir("a".into()), Step::Create("a/x".into()), Step::Append("a/x".into(), "text".into())]
    {
        world.perform(0, &step).unwrap();
    }
    let Site { listing, store, journal, .. } = &mut world.sites[0];
    let (reader, generation) = (store.reader().unwrap(), listing.position().cursor.unwrap().generation);
    let edit = Edit::Set { id: TOP_INODE, setting: top, changed: None };
    journal
        .edit(&Lens { reader: &reader, generation, as_placed: false }, &Author::default(), &edit, 0)
        .unwrap();
    let flushes = [journal.flush(None, u64::MAX)];
    let demand = Demand { flushes: &flushes, is_open: true, is_local: &|_, _| false, now: Instant::now() };
    let sound = journal.plan(&demand).unwrap().sealed.unwrap().batch;
    assert!(sound.is_sound());
    let lies: [fn(&mut Batch); 5] = [
        |it| {
            (it.names[0].place.name, it.names[0].base.as_mut().unwrap().name) = ("../x".into(), "../x".into())
        },
        |it| it.names[1].place.name = "..".into(),
        |it| it.names[2].number = it.names[1].number,
        |it| it.names[2].id = it.names[1].id,
        |it| it.bodies[0].draft = 1,
    ];
    for (number, lie) in lies.into_iter().enumerate() {
        let mut batch = Batch::clone(&sound);
        lie(&mut batch);
        assert!(!batch.is_sound(), "{number}");
    }
}
