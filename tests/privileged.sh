#!/usr/bin/env bash
# The tests that need root, and one short race in the WAN lab. Arguments go to the test runner.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "$(id -u)" != 0 ]; then
    echo "tests/privileged.sh mounts file systems and creates network namespaces; run it as root" >&2
    exit 2
fi

missing=()
for need in ip:iproute2 sysctl:procps mount:mount unshare:util-linux diff:diffutils mkfs.xfs:xfsprogs python3:python3; do
    command -v "${need%:*}" >/dev/null || missing+=("${need#*:}")
done
if [ ${#missing[@]} != 0 ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
fi

# In a mount namespace of their own, so that no mount outlives a test that is interrupted.
# With --workspace, cargo reuses what `cargo test --workspace` built, the binary included.
unshare --mount cargo test --locked --workspace --test e2e -- --ignored "$@"

LONGHAUL=$(realpath "${CARGO_TARGET_DIR:-target}/debug/longhaul") python3 benches/wanlab/race.py rename longhaul
