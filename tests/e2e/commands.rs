//! `init`, `id`, `check` and `status`, and the exit status of each kind of mistake.

use serde_json::Value;

use crate::harness::{Folder, MIB, Pair, Process, SHARE, State, TIMEOUT, World, until};

#[test]
fn init_makes_a_home_whose_commented_configuration_is_valid() {
    let world = World::new();
    world.run(&["--home", "new/home", "init", "--name", "haifa"]).exits(0);
    let text = String::from_utf8(world.place("new/home").read("longhaul.toml")).unwrap();
    assert!(text.lines().any(|line| line.starts_with('#')));
    let understood: Value = world.run(&["--home", "new/home", "check", "--json"]).exits(0).json();
    assert_eq!(understood["name"], "haifa");
}

#[test]
fn init_again_replaces_neither_the_key_nor_the_configuration() {
    let agent = World::new().agent("hq");
    agent.write_configuration();
    let before = ["key", "longhaul.toml"].map(|name| agent.home.read(name));
    agent.run(&["init", "--name", "other"]).exits(0);
    assert_eq!(["key", "longhaul.toml"].map(|name| agent.home.read(name)), before);
}

#[test]
fn id_prints_one_word_that_belongs_to_the_home() {
    let world = World::new();
    let (hq, branch) = (world.agent("hq"), world.agent("branch"));
    let printed = hq.run(&["id"]).exits(0);
    assert_eq!((printed.stdout, printed.stderr), (format!("{}\n", hq.id), String::new()));
    assert!(!hq.id.contains(char::is_whitespace) && hq.id != branch.id);
}

#[test]
fn the_home_comes_from_the_option_then_the_environment_then_the_usual_place() {
    let world = World::new();
    let (hq, branch) = (world.agent("hq"), world.agent("branch"));
    let with_variable = |arguments: &[&str]| {
        Process::spawn(world.command().env("LONGHAUL_HOME", hq.home.root()).args(arguments)).finish().exits(0)
    };
    with_variable(&["id"]).prints(&hq.id);
    with_variable(&["--home", &branch.home.to_string(), "id"]).prints(&branch.id);
    world.run(&["init", "--name", "usual"]).exits(0);
    assert!(world.place("user").has(".local/share/longhaul/key"));
}

#[test]
fn check_prints_the_configuration_as_understood_with_no_agent_running() {
    let pair = Pair::new().publishing("exclude = ['*.tmp']");
    pair.hq.write_configuration();
    pair.hq.run(&["check"]).exits(0).prints(&pair.branch.id).prints("*.tmp");
    let understood: Value = pair.hq.run(&["check", "--json"]).exits(0).json();
    assert_eq!(understood["publish"][SHARE]["path"], pair.source.to_string());
    assert_eq!(understood["peers"]["branch"]["id"], pair.branch.id);
}

#[test]
fn check_warns_of_a_door_that_admits_nobody_and_of_a_hook_for_no_share() {
    let mut agent = World::new().agent("hq");
    agent.set("http", "allow = ['192.0.2.0/24']");
    agent.set("[hook]", "command = 'true'\nshares = ['dta']");
    agent.write_configuration();
    agent.run(&["check"]).exits(0).complains("nobody may use it").complains("[[hook]] names `dta`");
}

#[test]
fn config_reads_another_file_even_one_saved_on_windows() {
    let world = World::new();
    let (agent, elsewhere) = (world.agent("hq"), world.folder("elsewhere"));
    let text = "\u{feff}name = 'windows'\r\nlisten = '127.0.0.1:0'\r\n";
    elsewhere.write("utf8.toml", text);
    elsewhere.write("utf16.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    for file in ["elsewhere/utf8.toml", "elsewhere/utf16.toml"] {
        assert_eq!(
            agent.run(&["--config", file, "check", "--json"]).exits(0).json::<Value>()["name"],
            "windows"
        );
    }
}

#[test]
fn a_wrong_configuration_exits_2_from_check_and_run_and_names_the_mistake() {
    let world = World::new();
    let (agent, peer, source) = (world.agent("hq"), world.agent("peer"), world.folder("source"));
    let start = format!("name = 'hq'\nlisten = '127.0.0.1:0'\n[peers.peer]\nid = '{}'\n", peer.id);
    let publish = format!("[publish.data]\npath = '{source}'\n");
    let mistakes = [
        ("adress = '127.0.0.1:1'".to_owned(), vec!["adress", "address", "line 5"]),
        ("[peers.other]\nid = 'nonsense'".to_owned(), vec!["id", "line 6"]),
        ("[unclosed".to_owned(), vec!["line 5"]),
        (publish.clone(), vec!["`to`"]),
        (format!("{publish}to = ['pear']"), vec!["pear", "peer"]),
        (format!("{publish}to = ['*']\nexclude = ['[z-a]']"), vec!["[z-a]"]),
        (
            format!("{publish}to = ['*']\n[subscribe.in]\nfrom = 'peer'\nmirror = '{source}/in'"),
            vec!["inside"],
        ),
    ];
    for (mistake, words) in mistakes {
        agent.home.write("longhaul.toml", format!("{start}{mistake}\n"));
        for command in ["check", "run"] {
            let refusal = words.iter().fold(agent.run(&[command]).exits(2), |run, word| run.complains(word));
            assert_eq!(refusal.stdout, "");
        }
    }
}

#[test]
fn wrong_usage_exits_2_and_help_exits_0() {
    let world = World::new();
    let mistakes: [&[&str]; 14] = [
        &[],
        &["limit", "10M"],
        &["limit", "1Mbit/s", "--up", "--down"],
        &["pause", "--for", "2"],
        &["fetch", "/srv/data"],
        &["fetch", "data/../x"],
        &["fetch", SHARE, "--rate", "paused"],
        &["fetch", SHARE, "--min-size", "2kB", "--max-size", "1kB"],
        &["jobs", "priority", "1", "asap"],
        &["frobnicate"],
        &["init"],
        &["sync"],
        &["sync", SHARE, "--timeout", "soon"],
        &["get", "ticket"],
    ];
    for arguments in mistakes {
        assert_eq!(world.run(arguments).exits(2).stdout, "");
    }
    world.run(&["id"]).exits(2).complains("init");
    world.run(&["--version"]).exits(0).prints(env!("CARGO_PKG_VERSION"));
    let commands = [
        "demo", "send", "get", "init", "id", "check", "run", "status", "sync", "verify", "fetch", "jobs",
        "schedule", "pause", "resume", "limit",
    ];
    commands
        .iter()
        .fold(world.run(&["--help"]).exits(0), |help, command| help.prints(&format!("  {command} ")));
}

#[test]
fn help_and_the_reference_call_times_and_durations_by_the_same_names() {
    let (world, reference) = (World::new(), include_str!("../../docs/commands.md"));
    for (command, option, value) in [
        ("sync", "--timeout", "DURATION"),
        ("pause", "--for", "DURATION"),
        ("invite", "--expires", "DURATION"),
        ("schedule", "--at", "TIME"),
    ] {
        world.run(&[command, "--help"]).exits(0).prints(&format!("{option} <{value}>"));
        let count = |text: String| reference.matches(&text).count();
        assert_eq!(count(format!("[{option} ")), count(format!("[{option} {value}]")), "{option}");
    }
}

#[test]
fn commands_that_need_an_agent_exit_1_without_one_and_say_how_to_start_it() {
    let agent = World::new().agent("hq");
    let commands: [&[&str]; 6] =
        [&["status"], &["sync", SHARE], &["verify", SHARE], &["fetch", SHARE], &["jobs"], &["pause"]];
    for arguments in commands {
        agent.run(arguments).exits(1).complains(&format!("{} run", agent.home));
    }
}

#[test]
fn status_waits_for_an_agent_that_is_starting() {
    let mut agent = World::new().agent("hq");
    // On a busy machine, an agent may take longer to start than `status` waits.
    until("a status that began before its agent is answered", || {
        let status = agent.spawn(&["status"]);
        agent.start();
        let code = status.finish().code;
        agent.kill();
        code == Some(0)
    });
}

#[test]
fn a_share_that_is_not_configured_is_wrong_usage() {
    let mut pair = Pair::new();
    pair.hq.start();
    pair.hq.job(&["sync", "dta"]).exits(2).complains("dta").complains(SHARE);
}

#[test]
fn an_agent_whose_port_is_taken_exits_1_and_names_it() {
    let mut pair = Pair::new();
    pair.hq.start();
    pair.branch.listen = pair.hq.listen;
    pair.branch.write_configuration();
    pair.branch.run(&["run"]).exits(1).complains(&pair.hq.listen.to_string());
}

#[test]
fn status_describes_the_agent_its_peers_and_its_shares() {
    let pair = Pair::new().mirroring(Folder::write_sample);
    let bytes = pair.source.snapshot().contents().map(|(name, _)| pair.source.stat(name).len()).sum();
    for (agent, other, role) in [(&pair.hq, &pair.branch, "origin"), (&pair.branch, &pair.hq, "mirror")] {
        let status = agent.status();
        assert_eq!((&status.name, &status.id, status.listen), (&agent.name, &agent.id, agent.listen));
        let ([peer], [share]) = (&status.peers[..], &status.shares[..]) else { panic!("{status:#?}") };
        assert_eq!((&peer.name, &peer.id, peer.connected), (&other.name, &other.id, true));
        assert_eq!((share.role.as_str(), share.state), (role, State::Current));
        assert_eq!((share.files, share.bytes, share.pending_bytes), (16, bytes, 0));
        agent.run(&["status"]).exits(0).prints(&other.name).prints(SHARE);
    }
    let (origin, mirror) = (pair.hq.share(), pair.branch.share());
    assert_eq!((origin.generation, origin.version), (mirror.generation, mirror.version));
    assert_eq!((origin.counters.served_bytes, mirror.counters.fetched_bytes), (bytes, bytes));
    assert!(pair.hq.peer("branch").sent_bytes > 2 * MIB && pair.branch.peer("hq").received_bytes > 2 * MIB);
}

#[test]
fn without_a_terminal_sync_prints_plain_lines() {
    let mut pair = Pair::new();
    pair.source.write_sample();
    pair.start();
    let sync = pair.branch.run(&["sync", SHARE, "--timeout", TIMEOUT]).exits(0).prints("16 files");
    assert!(!(sync.stdout + &sync.stderr).contains(['\r', '\x1b']));
}
