//! The example configurations of headquarters, a regional office and a branch work together as written.

use crate::harness::{Agent, Outcome, World, until};

const EXAMPLES: [(&str, &str); 3] = [
    ("hq", include_str!("../../examples/headquarters.toml")),
    ("athens", include_str!("../../examples/regional-office.toml")),
    ("haifa", include_str!("../../examples/branch.toml")),
];

/// The example with this test's ids, addresses and paths.
fn localised(example: &str, name: &str, agents: &[Agent], world: &World) -> String {
    let (mut text, tables) = (example.to_owned(), example.parse::<toml::Table>().unwrap());
    for agent in agents {
        if let Some(peer) = tables["peers"].get(&agent.name) {
            text = text.replace(peer["id"].as_str().unwrap(), &agent.id);
        }
        if agent.name == name {
            text = text.replace("0.0.0.0:4747", &agent.listen.to_string());
        }
        text = text.replace(&format!("{}.example.com:4747", agent.name), &agent.listen.to_string());
    }
    // Nothing may be left that leads off loopback.
    assert!(text.contains("\nlisten = \"127.") && !text.contains("example.com"), "{text}");
    text.replace("\"/srv/", &format!("\"{}/", world.place(name)))
}

#[test]
fn the_three_examples_bring_both_shares_to_the_branch_through_the_regional_office() {
    let world = World::new();
    let mut agents = EXAMPLES.map(|(name, _)| world.agent(name));
    let (media, archive) = (world.folder("hq/media"), world.folder("hq/archive"));
    media.write_sample();
    archive.write_many("haifa", 3);
    archive.write_many("lisbon", 3);
    for (index, (name, example)) in EXAMPLES.into_iter().enumerate() {
        let text = localised(example, name, &agents, &world);
        agents[index].start_with(&text);
        assert_eq!(agents[index].run(&["check"]).exits(0).stderr, "");
    }
    let [hq, athens, haifa] = &agents;
    let sync = |agent: &Agent, share| agent.job(&["sync", share]).exits(0).json::<Outcome>().share;
    let converge = || [hq, athens, haifa].map(|agent| ["media", "archive"].map(|share| sync(agent, share)));
    let [_, [_, cached], _] = converge();
    assert_eq!(cached.role, "cache");
    until("the branch follows the regional office", || {
        haifa.status().shares.iter().all(|share| share.upstream.as_deref() == Some("athens"))
    });

    let direct = haifa.peer("hq").fetched_bytes;
    media.write_many("later", 100);
    archive.write_many("haifa/later", 1);
    converge();
    assert_eq!(haifa.peer("hq").fetched_bytes, direct);
    world.place("athens/media").assert_copy_of(&media);
    world.place("haifa/media").assert_copy_of(&media);
    assert_eq!(world.place("haifa/archive").names(), ["haifa/0", "haifa/1", "haifa/2", "haifa/later/0"]);
}

#[test]
fn the_example_policy_is_valid() {
    let mut hq = World::new().agent("hq");
    hq.start();
    hq.policy("preview", include_str!("../../examples/policy.toml")).exits(0);
}
