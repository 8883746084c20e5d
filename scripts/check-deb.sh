#!/usr/bin/env bash
# Builds the Debian package, unpacks it outside the checkout, and uses what is in it. Installs nothing.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

export DEB_MAINTAINER=${DEB_MAINTAINER:-"Test <test@example.invalid>"} DPKG_DEB_COMPRESSOR_LEVEL=1
package=$("$project/scripts/build-deb.sh")
make_workspace
oncefs=$work/usr/bin/oncefs
cd "$work"
dpkg-deb --extract "$package" .
PATH=$work/usr/bin:$work/usr/sbin:$PATH

oncefs init "$store"
for helper in mount.oncefs mount.fuse.oncefs; do
    timeout 60 "$helper" "$store" "$mnt" -o defaults,nofail
    mountpoint -q "$mnt"
    cp usr/bin/oncefs "$mnt/$helper"
    timeout 60 oncefs umount "$mnt"
done
timeout 60 oncefs mount "$store" "$mnt"
cmp usr/bin/oncefs "$mnt/mount.oncefs"
cmp usr/bin/oncefs "$mnt/mount.fuse.oncefs"
timeout 60 umount.fuse.oncefs "$mnt"
flock --nonblock "$store" true

zgrep -q '^\.TH oncefs 1' usr/share/man/man1/oncefs.1.gz
zgrep -q foreground usr/share/man/man8/mount.oncefs.8.gz
bash -c '. usr/share/bash-completion/completions/oncefs && complete -p oncefs' > /dev/null
for line in Type=notify After=network-online.target TimeoutStartSec=infinity; do
    grep -qx "$line" usr/lib/systemd/system/oncefs@.service
done
grep -q '^OnCalendar=' usr/lib/systemd/system/oncefs-snapshot@.timer
grep -q '^KEEP=' etc/oncefs/snapshots.conf
echo "$package works"
