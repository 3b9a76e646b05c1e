//! Work at a branch that is cut off, and what comes of it.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::nfs::{Nfs, Status::*};
use crate::harness::{Folder, Offices};

/// Each begins with `f.txt`, `g.txt` and `d/in.txt`, which hold their first letters. It has what the branch does, what
/// the origin does, and what comes of that if the origin wins and, where that differs, if the branch does.
const CASES: &[[&str; 4]] = &[
    ["n.txt=B", "n.txt=O", "+n.txt=O +n.conflict-north-1.txt=B", "+n.txt=B +n.conflict-hq-1.txt=O"],
    ["n.txt=S", "n.txt=S", "+n.txt=S", ""],
    ["n/ n/b=B", "n/ n/o=O", "+n/ +n/b=B +n/o=O", ""],
    ["n/ n/b=B", "n=O", "+n=O +n.conflict-north-1/ +n.conflict-north-1/b=B", "+n/ +n/b=B +n.conflict-hq-1=O"],
    ["n=B", "n/ n/o=O", "+n/ +n/o=O +n.conflict-north-1=B", "+n=B +n.conflict-hq-1/ +n.conflict-hq-1/o=O"],
    [
        "n.txt=B",
        "f.txt>n.txt",
        "-f.txt +n.txt=f +n.conflict-north-1.txt=B",
        "-f.txt +n.txt=B +n.conflict-hq-1.txt=f",
    ],
    ["d/e/ d/e/n=B", "-d/in.txt -d/", "-d/in.txt +d/e/ +d/e/n=B", ""],
    ["d/n=B", "d>e", "-d/ -d/in.txt +e/ +e/in.txt=i +e/n=B", ""],
    ["f.txt=B", "f.txt=O", "+f.txt=O +f.conflict-north-1.txt=B", "+f.txt=B +f.conflict-hq-1.txt=O"],
    ["f.txt~B", "f.txt=O", "+f.txt=O +f.conflict-north-1.txt=B", "+f.txt=B +f.conflict-hq-1.txt=O"],
    ["f.txt=B", "f.txt~O", "+f.txt=O +f.conflict-north-1.txt=B", "+f.txt=B +f.conflict-hq-1.txt=O"],
    ["f.txt=S", "f.txt=S", "+f.txt=S", ""],
    ["f.txt=B", "-f.txt", "+f.txt=B", ""],
    ["f.txt=B", "f.txt>d/m.txt", "-f.txt +d/m.txt=B", ""],
    ["d/in.txt=B", "-d/in.txt -d/", "+d/in.txt=B", ""],
    ["-f.txt", "f.txt=O", "+f.txt=O", ""],
    ["-f.txt", "-f.txt", "-f.txt", ""],
    ["-f.txt", "f.txt>m.txt", "-f.txt +m.txt=f", ""],
    ["-d/in.txt -d/", "d/n=O", "-d/in.txt +d/n=O", ""],
    ["-d/in.txt -d/", "d/in.txt=O", "+d/in.txt=O", ""],
    ["-d/in.txt -d/", "-d/in.txt -d/", "-d/ -d/in.txt", ""],
    ["-d/in.txt -d/ d=B", "d/n=O", "-d/ -d/in.txt +d=B +d.conflict-hq-1/ +d.conflict-hq-1/n=O", ""],
    ["f.txt>m.txt", "f.txt=O", "-f.txt +m.txt=O", ""],
    ["f.txt>m.txt", "-f.txt", "-f.txt", ""],
    ["f.txt>b.txt", "f.txt>o.txt", "-f.txt +o.txt=f", "-f.txt +b.txt=f"],
    [
        "f.txt>m.txt",
        "m.txt=O",
        "-f.txt +m.txt=O +m.conflict-north-1.txt=f",
        "-f.txt +m.txt=f +m.conflict-hq-1.txt=O",
    ],
    [
        "f.txt>g.txt",
        "g.txt=O",
        "-f.txt +g.txt=O +g.conflict-north-1.txt=f",
        "-f.txt +g.txt=f +g.conflict-hq-1.txt=O",
    ],
    ["f.txt>g.txt", "-f.txt", "-f.txt", ""],
    ["f.txt=B f.txt>m.txt", "f.txt=O", "+f.txt=O +m.txt=B", ""],
    ["f.txt>d/f.txt", "-d/in.txt -d/", "-f.txt -d/in.txt +d/f.txt=f", ""],
    ["d>b", "d>o", "-d/ -d/in.txt +o/ +o/in.txt=i", "-d/ -d/in.txt +b/ +b/in.txt=i"],
    ["d>b", "d/n=O", "-d/ -d/in.txt +b/ +b/in.txt=i +b/n=O", ""],
    ["d>b", "-d/in.txt -d/", "-d/ -d/in.txt", ""],
    ["f.txt&b.txt g.txt>f.txt", "", "-g.txt +f.txt=g +b.txt=f", ""],
    ["-d/in.txt -d/ d/", "d/n=O", "-d/in.txt +d.conflict-hq-1/ +d.conflict-hq-1/n=O", ""],
    ["f.txt>t g.txt>f.txt t>g.txt", "", "+f.txt=g +g.txt=f", ""],
    ["e/ d>e/d e/d>x x/in.txt=B e>x/e x>d", "", "+d/in.txt=B +d/e/", ""],
];

/// `PATH/` makes a folder, `-PATH` removes, `A>B` renames, `A&B` links, `PATH=TEXT` saves in place,
/// and `PATH~TEXT` by a rename.
fn at_branch(nfs: &mut Nfs, top: &str, steps: &str) {
    for step in steps.split_whitespace() {
        let path = |path: &str| format!("{top}/{}", path.trim_end_matches('/'));
        let done = match (step.strip_prefix('-'), step.split_once(['=', '~', '>'])) {
            (Some(gone), _) if gone.ends_with('/') => nfs.rmdir(&path(gone)),
            (Some(gone), _) => nfs.remove(&path(gone)),
            (_, Some((from, to))) if step.contains('>') => nfs.rename(&path(from), &path(to)),
            (_, Some((name, text))) if step.contains('~') => nfs.replace(&path(name), text),
            (_, Some((name, text))) => nfs.save(&path(name), text).map(drop),
            (None, None) if let Some((from, to)) = step.split_once('&') => nfs.link(&path(to), &path(from)),
            (None, None) => nfs.mkdir(&path(step)),
        };
        assert_eq!(done, Ok(()), "{step} in {steps}");
    }
}

fn at_origin(top: &Folder, steps: &str) {
    for step in steps.split_whitespace() {
        match (step.strip_prefix('-'), step.split_once(['=', '~', '>'])) {
            (Some(gone), _) => top.remove(gone.trim_end_matches('/')),
            (_, Some((from, to))) if step.contains('>') => top.rename(from, to),
            (_, Some((name, text))) if step.contains('~') => {
                at_origin(top, &format!("saving={text} saving>{name}"))
            }
            (_, Some((name, text))) => top.write(name, text),
            (None, None) => top.make_folder(step),
        }
    }
}

fn expected(top: &str, changes: &str) -> BTreeMap<String, String> {
    let mut tree = BTreeMap::new();
    for change in ["+f.txt=f", "+g.txt=g", "+d/", "+d/in.txt=i"].into_iter().chain(changes.split_whitespace())
    {
        let (path, text) = change[1..].split_once('=').unwrap_or((&change[1..], ""));
        if change.starts_with('+') {
            tree.insert(format!("{top}/{path}"), text.into())
        } else {
            tree.remove(&format!("{top}/{path}"))
        };
    }
    tree
}

fn reintegrate(policy: &str, branch_is_later: bool) -> Offices {
    let within = |source: &Folder, number: usize| Folder::at(source.path(number.to_string()));
    let offices = Offices::new(Offices::ONE).publishing(&format!("conflicts = '{policy}'")).open(|source| {
        (0..CASES.len()).for_each(|number| at_origin(&within(source, number), "f.txt=f g.txt=g d/in.txt=i"));
    });
    let mut nfs = offices.mount("north");
    offices.cut("north");
    for is_branch in [!branch_is_later, branch_is_later] {
        for (number, [branch, origin, ..]) in CASES.iter().enumerate() {
            if is_branch {
                at_branch(&mut nfs, &number.to_string(), branch)
            } else {
                at_origin(&within(offices.source(), number), origin)
            }
        }
        offices.change_source(|_| {});
        offices["hq"].sync();
    }
    offices.mend("north");
    offices.settle();
    let mut origin = offices.mount("hq");
    for (number, case) in CASES.iter().enumerate() {
        let tree = expected(
            &number.to_string(),
            if policy == "branch" && !case[3].is_empty() { case[3] } else { case[2] },
        );
        assert_eq!(origin.tree(&format!("{number}/")).unwrap(), tree, "{case:?}");
        assert_eq!(nfs.tree(&format!("{number}/")).unwrap(), tree, "at the branch: {case:?}");
    }
    offices
}

#[test]
fn each_pair_of_changes_comes_out_right_when_the_origin_wins_and_conflicts_are_resolved() {
    let offices = reintegrate("origin", true);
    let list = |name: &str, target| {
        offices[name].run(&["conflicts", target, "--json"]).exits(0).json::<Value>()["conflicts"].clone()
    };
    let count = CASES.iter().filter(|case| case[2].contains(".conflict-")).count();
    assert_eq!(["hq", "north"].map(|name| list(name, "data").as_array().unwrap().len()), [count; 2]);
    let own = &list("north", "data/0/n.txt")[0];
    assert_eq!(
        [&own["path"], &own["original"], &own["site"]],
        ["0/n.conflict-north-1.txt", "0/n.txt", "north"]
    );
    assert!(offices["north"].writing().conflicts > 0);
    offices["hq"].run(&["conflicts"]).exits(0).prints("data/8/f.conflict-north-1.txt");

    offices["hq"].run(&["conflicts", "data/0/n.conflict-north-1.txt", "--keep", "copy"]).exits(0);
    offices["north"].run(&["conflicts", "data/8/f.conflict-north-1.txt", "--keep", "current"]).exits(0);
    offices["hq"]
        .run(&["conflicts", "data/8/f.txt", "--keep", "copy"])
        .exits(2)
        .complains("is not a conflict copy");
    let resolve = |keep| offices["hq"].run(&["conflicts", "data/3/n.conflict-north-1", "--keep", keep]);
    resolve("current").exits(1).complains("is a folder; empty it first");
    resolve("copy").exits(0);
    offices.source().assert_holds("3/n/b", "B");
    offices.source().assert_holds("0/n.txt", "B");
    offices.source().assert_holds("8/f.txt", "O");
    assert_eq!(list("hq", "data").as_array().unwrap().len(), count - 3);
}

#[test]
fn each_pair_of_changes_comes_out_right_when_the_branch_wins() {
    reintegrate("branch", false);
}

#[test]
fn the_newest_keeps_the_name() {
    let offices = Offices::new(Offices::ONE).publishing("conflicts = 'newest'").subscribing("weak = true");
    let offices = offices.open(|source| at_origin(source, "early=old late=old"));
    at_branch(&mut offices.mount("north"), "", "early=B late=B");
    at_origin(offices.source(), "early=O late=O");
    offices.source().set_mtime("early", 1_000_000_000, 0);
    offices.source().set_mtime("late", 4_000_000_000, 0);
    offices.settle();
    let tree = Vec::from_iter(
        offices.mount("north").tree("").unwrap().into_iter().map(|(path, text)| format!("{path}={text}")),
    );
    assert_eq!(tree, ["early=B", "early.conflict-hq-1=O", "late=O", "late.conflict-north-1=B"]);
}

#[test]
fn work_goes_on_from_a_start_without_a_link_and_outlasts_a_new_generation() {
    let mut offices = Offices::new(Offices::ONE)
        .open(|source| at_origin(source, "d/held=held d/remote=remote d/gone=gone"));
    assert_eq!(offices.mount("north").text("d/held").unwrap(), "held");
    offices["hq"].stop();
    offices["north"].kill();
    offices["north"].start();
    let mut nfs = offices.mount("north");
    let (held, remote) = (nfs.open("d/held").unwrap(), nfs.open("d/remote").unwrap());
    nfs.write(&held, 4, " and more").unwrap();
    assert_eq!(nfs.write(&remote, 1, "x"), Err(NFS3ERR_IO), "the rest of it is not here");
    at_branch(&mut nfs, "", "d/new/ d/new/file=new -d/gone d>e");
    let writing = offices["north"].writing();
    assert_eq!((&*writing.mode, writing.unsent_changes), ("disconnected", 5));

    offices["hq"].lose_index();
    offices.source().write("a/takes/the/ids", "");
    offices["hq"].start();
    offices.await_at_origin("e/new/file", "new");
    offices.settle();
    let tree = Vec::from_iter(
        offices.mount("north").tree("e/").unwrap().into_iter().map(|(path, text)| format!("{path}={text}")),
    );
    assert_eq!(tree, ["e/held=held and more", "e/new/=", "e/new/file=new", "e/remote=remote"]);
    assert_eq!(offices.source().entries(), ["a", "e"]);
}
