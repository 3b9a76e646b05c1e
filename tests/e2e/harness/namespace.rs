//! A network of a test's own, from which no packet can leave. It takes root.

use std::process::Command;

const INSIDE: &str = "LONGHAUL_TEST_ISOLATED";
/// Multicast is routed to `air`, and comes back to this host's members there. Nothing is ever heard on `void`.
const SET_UP: &str = "
    ip link set lo up
    for name in air void; do
        ip link add $name type veth peer name $name-end
        ip link set $name up
        ip link set $name-end up
    done
    ip address add 198.18.0.1/24 dev air
    ip address add fd00::1/64 dev air nodad
    ip route add 224.0.0.0/4 dev air
    exec \"$@\"
";

/// Runs the calling test again in a new network namespace, and `test` only there.
pub(crate) fn isolated(test: impl FnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let (mut command, thread) = (Command::new("unshare"), std::thread::current());
    command.args(["--net", "sh", "-ec", SET_UP, "sh"]).arg(std::env::current_exe().unwrap());
    let run =
        command.args(["--ignored", "--exact", thread.name().unwrap()]).env(INSIDE, "1").output().unwrap();
    let [out, errors] = [run.stdout, run.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    assert!(run.status.success() && out.contains(" 1 passed"), "{out}{errors}");
}
