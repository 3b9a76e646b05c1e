//! What sites write gets to the origin, and nothing is lost on the way, in whatever order a [`World`] takes its steps.

use std::collections::BTreeSet;
use std::fs;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::world::{Site, Step, Tree, World, brief, tree_on_disk};
use crate::*;

/// The numbered texts in a tree, or in `only` one of its files.
fn marks(tree: &Tree, only: Option<&str>) -> BTreeSet<String> {
    let texts = tree.iter().filter(|it| only.is_none_or(|path| path == it.0)).filter_map(|it| it.1.as_ref());
    texts.flat_map(|it| it.0.split(';')).filter(|mark| mark.starts_with('#')).map(String::from).collect()
}

/// The seeds run side by side, since they mostly wait for files' times to move on. `LONGHAUL_TEST_SEED=1` takes
/// another series, of 64.
fn with_each_seed(test: fn(u64)) {
    let seeds = std::env::var("LONGHAUL_TEST_SEED")
        .map_or(0..12, |text| text.parse().map(|series: u64| 64 * series..64 * series + 64).unwrap());
    with_seeds(seeds, test);
}

fn with_seeds(seeds: impl Iterator<Item = u64>, test: fn(u64)) {
    std::thread::scope(|scope| seeds.for_each(|seed| drop(scope.spawn(move || test(seed)))));
}

fn compare_with_a_plain_folder(seed: u64, is_unreliable: bool) {
    let (mut rng, mut world) = (StdRng::seed_from_u64(seed), World::new(&["north"], Policy::Origin, seed));
    world.is_unreliable = is_unreliable;
    let model = world.path("model");
    fs::create_dir(&model).unwrap();
    let texts =
        |tree: Tree| Vec::from_iter(brief(&tree).into_iter().map(|(path, file)| (path, file.map(|it| it.0))));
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
}

#[test]
fn one_site_behaves_as_a_plain_folder_and_the_origin_comes_to_equal_it() {
    with_each_seed(|seed| compare_with_a_plain_folder(seed, false));
}

#[test]
fn changes_that_the_origin_cannot_make_at_first_cause_no_conflict() {
    with_each_seed(|seed| compare_with_a_plain_folder(seed, true));
}

/// These seeds meet the rarer ways in which one change depends on another.
#[test]
fn changes_wait_for_those_that_they_depend_on() {
    with_seeds([30, 82, 110, 292, 299, 345].into_iter(), |seed| compare_with_a_plain_folder(seed, true));
}

#[test]
fn unsent_writes_outlast_a_new_link_to_their_file() {
    let (mut rng, mut world) = (StdRng::seed_from_u64(0), World::new(&["north"], Policy::Origin, 0));
    let link = |name: &str| Step::Link("x".into(), name.into());
    for step in [Step::Create("x".into()), link("y")] {
        world.perform(0, &step).unwrap();
    }
    world.drain(&mut rng, 0);
    for step in [
        link("z"),
        Step::Remove("x".into(), false),
        Step::Append("z".into(), "text".into()),
        Step::Remove("z".into(), false),
    ] {
        world.perform(0, &step).unwrap();
    }
    assert_eq!(world.drain(&mut rng, 0), Tree::from([("y".into(), Some(("text".into(), 1)))]));
}

#[test]
fn unsent_writes_outlast_the_removal_of_a_new_file_that_the_origin_has_taken_for_theirs() {
    let (mut rng, mut world) = (StdRng::seed_from_u64(0), World::new(&["north"], Policy::Origin, 0));
    world.perform(0, &Step::Create("y".into())).unwrap();
    world.drain(&mut rng, 0);
    for step in [Step::Append("y".into(), "text".into()), Step::Create("x".into())] {
        world.perform(0, &step).unwrap();
    }
    world.plan(0, Some(TOP_INODE), false);
    world.perform(0, &Step::Remove("x".into(), false)).unwrap();
    Step::Rename("y".into(), "x".into()).on_disk(&world.path("source")).unwrap();
    assert_eq!(world.drain(&mut rng, 0), Tree::from([("x".into(), Some(("text".into(), 1)))]));
}

/// A site that has had a folder `b`, into which the origin has put a file since.
fn with_a_folder_filled_at_the_origin(steps: &[Step]) -> World {
    let mut world = World::new(&["north"], Policy::Origin, 0);
    world.perform(0, &Step::Mkdir("b".into())).unwrap();
    world.drain(&mut StdRng::seed_from_u64(0), 0);
    steps.iter().for_each(|step| world.perform(0, step).unwrap());
    Step::Create("b/x".into()).on_disk(&world.path("source")).unwrap();
    world
}

#[test]
fn the_removal_of_a_folder_that_has_replaced_another_can_be_taken_back() {
    let steps =
        [Step::Mkdir("a".into()), Step::Rename("b".into(), "a".into()), Step::Remove("a".into(), true)];
    let tree = with_a_folder_filled_at_the_origin(&steps).drain(&mut StdRng::seed_from_u64(0), 0);
    assert_eq!(Vec::from_iter(tree.keys()), ["b", "b/x"]);
}

#[test]
fn a_removal_that_cannot_be_taken_back_is_reported_and_not_sent_again_at_once() {
    let mut world = with_a_folder_filled_at_the_origin(&[Step::Remove("b".into(), true)]);
    let rng = &mut StdRng::seed_from_u64(0);
    world.plan(0, None, false);
    world.perform(0, &Step::Create("b".into())).unwrap();
    (0..2).for_each(|_| world.send(0, rng, false));
    assert_eq!(world.sites[0].journal.unsent(&|_, _| false, 9).refused.count, 1);
    assert_eq!(Vec::from_iter(world.drain(rng, 0).keys()), ["b", "b.conflict-hq-1", "b.conflict-hq-1/x"]);
}

#[test]
fn no_text_is_lost_unless_somebody_who_saw_it_gave_it_up() {
    with_each_seed(|seed| {
        let policy = [Policy::Origin, Policy::Branch, Policy::Newest][(seed + seed / 3) as usize % 3];
        let (mut rng, mut world, mut owed) =
            (StdRng::seed_from_u64(seed), World::new(&["north", "south"], policy, seed), BTreeSet::new());
        world.is_unreliable = seed % 4 >= 2;
        for count in 0..400 {
            let (site, step, source) = (
                rng.random_range(0..3),
                Step::random(&mut rng, format!("#{count};"), world.source.folder().is_some()),
                world.path("source"),
            );
            let seen = step.victim().map(|path| {
                marks(&if site < 2 { world.tree(site) } else { tree_on_disk(&source, "") }, Some(path))
            });
            let done = if site < 2 { world.perform(site, &step) } else { step.on_disk(&source).ok() };
            if done.is_some() {
                owed = &owed - &seen.unwrap_or_default();
                owed.extend(matches!(step, Step::Append(..)).then(|| format!("#{count}")));
            }
            world.stir(rng.random_range(0..2), &mut rng, true);
        }
        let kept = marks(&world.drain(&mut rng, seed), None);
        assert!(owed.is_subset(&kept), "seed {seed}: lost {:?}", &owed - &kept);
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
