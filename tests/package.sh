#!/usr/bin/env bash
# Builds the Debian package from the tests' binary, installs it, uses it as an administrator would, and removes it.
# It needs root, and refuses to run where longhaul is installed.
set -euo pipefail
cd "$(dirname "$0")/.."

if getent passwd longhaul >/dev/null || [ -e /var/lib/longhaul ] || [ -e /srv/longhaul ] || [ -e /usr/bin/longhaul ]; then
    echo "tests/package.sh would disturb the longhaul that is installed here" >&2
    exit 2
fi

package=$(realpath "$(packaging/build-deb --debug | tail -n 1)")
clean_up() {
    dpkg --purge longhaul >/dev/null 2>&1
    userdel longhaul 2>/dev/null || true
    rm -rf /var/lib/longhaul /srv/longhaul
}
trap clean_up EXIT

# Some containers leave manuals out.
dpkg --path-include='/usr/share/*' --install "$package"
for file in man/man1/longhaul{,-join,-policy-apply}.1.gz bash-completion/completions/longhaul \
    zsh/vendor-completions/_longhaul fish/vendor_completions.d/longhaul.fish; do
    test -s "/usr/share/$file"
done
bash -c 'source /usr/share/bash-completion/completions/longhaul && complete -p longhaul' >/dev/null
[ "$(stat -c '%U %a' /var/lib/longhaul /var/lib/longhaul/key | xargs)" = "longhaul 700 longhaul 600" ]
grep -qx User=longhaul "$(dpkg --listfiles longhaul | grep '/longhaul.service$')"

cd /
runuser -u longhaul -- /usr/bin/longhaul demo

# Root finds the service's home unaided, and what it edits stays the service's.
as_root() { env -u XDG_DATA_HOME -u LONGHAUL_HOME HOME=/root /usr/bin/longhaul "$@"; }
id=$(runuser -u longhaul -- /usr/bin/longhaul id)
if [ ! -e /root/.local/share/longhaul/key ]; then
    [ "$(as_root id)" = "$id" ]
fi
as_root --home /var/lib/longhaul publish files /srv/longhaul --to '*'
[ "$(stat -c %U /var/lib/longhaul/longhaul.toml)" = longhaul ]

# Neither an upgrade nor a purge touches the key.
dpkg --install "$package"
[ "$(runuser -u longhaul -- /usr/bin/longhaul id)" = "$id" ]
dpkg --purge longhaul
test -s /var/lib/longhaul/key
echo "the package works"
