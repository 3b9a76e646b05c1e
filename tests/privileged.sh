#!/usr/bin/env bash
# The tests that need root or system packages, the console in a browser, the Debian package, and one short race in the
# WAN lab. Arguments choose among the first alone, except for --prepare, which only installs what they all need.
set -euo pipefail
cd "$(dirname "$0")/.."

if [ "$(id -u)" != 0 ]; then
    echo "tests/privileged.sh mounts file systems and creates network namespaces; run it as root" >&2
    exit 2
fi

missing=()
for need in ip:iproute2 sysctl:procps mount:mount unshare:util-linux diff:diffutils mkfs.xfs:xfsprogs python3:python3 \
    nfs-ls:libnfs-utils qemu-system-x86_64:qemu-system-x86 cpio:cpio depmod:kmod litmus:litmus curl:curl \
    nginx:nginx-light smbd:samba smbclient:smbclient promtool:prometheus chromium:chromium adduser:adduser \
    dpkg-shlibdeps:dpkg-dev mkfs.ext4:e2fsprogs strace:strace; do
    command -v "${need%:*}" >/dev/null || missing+=("${need#*:}")
done
dpkg-query --status busybox-static >/dev/null 2>&1 || missing+=(busybox-static)
# The virtual machine's kernel and programs are downloaded, which takes the package lists too.
if [ ${#missing[@]} != 0 ] || ! apt-cache show linux-image-cloud-amd64 >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
fi

# Debian has no S3 server, and its rclone serves no FTP.
tools=$(realpath -m "${CARGO_TARGET_DIR:-target}/tools")
PATH=$tools/bin:$PATH
if ! { minio --version && rclone serve ftp --help | grep -q passive-port; } >/dev/null 2>&1; then
    if ! command -v micromamba >/dev/null; then
        echo "tests/privileged.sh needs minio and an rclone that serves FTP, or micromamba to install them" >&2
        exit 2
    fi
    micromamba create --quiet --yes --prefix "$tools" --channel conda-forge minio-server rclone
fi

browser=$(realpath -m "${CARGO_TARGET_DIR:-target}/playwright")
if ! "$browser/bin/python" -c 'import playwright' 2>/dev/null; then
    python3 -m venv "$browser"
    "$browser/bin/pip" install --quiet playwright
fi
packaging/build-deb --prepare

# Tests that run in a network namespace cannot download anything.
tests/kernel-nfs/mount-and-run --prepare
[ "${1:-}" != --prepare ] || exit 0

# In a mount namespace of their own, so that no mount outlives a test that is interrupted.
# With --workspace, cargo reuses what `cargo test --workspace` built, the binary included.
unshare --mount cargo test --locked --workspace --test e2e -- --ignored "$@"
[ $# = 0 ] || exit 0

LONGHAUL=$(realpath "${CARGO_TARGET_DIR:-target}/debug/longhaul")
export LONGHAUL
"$browser/bin/python" tests/console/test_console.py
tests/package.sh
python3 benches/wanlab/race.py rename longhaul
