#!/usr/bin/env bash
# Builds a Debian package in target/debian and prints its path. Needs cargo and the package dpkg-dev.
# The maintainer is $DEB_MAINTAINER ("Name <address>"), or else git's user.name and user.email.
# $ONCEFS names a program to pack in place of a new release build.
set -euo pipefail
umask 022
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

command -v dpkg-shlibdeps > /dev/null || die "dpkg-shlibdeps is missing; install the package dpkg-dev"
maintainer=${DEB_MAINTAINER:-}
if [[ -z $maintainer ]]; then
    maintainer="$(git config user.name) <$(git config user.email)>" ||
        die "set DEB_MAINTAINER to 'Name <address>', or give git a user.name and a user.email"
fi

find_oncefs >&2
cd "$project"
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
# Debian sorts a pre-release first if it follows a tilde.
version=$("$oncefs" --version | cut -d' ' -f2 | tr - '~')
architecture=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/oncefs
share=$root/usr/share

install -Ds "$oncefs" "$root/usr/bin/oncefs"
install -Dm644 -t "$root/usr/lib/systemd/system" packaging/*.service packaging/*.timer
install -Dm644 -t "$root/etc/oncefs" packaging/snapshots.conf
install -Dm644 -t "$share/doc/oncefs" docs/*.md

"$oncefs" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
mkdir -p "$root/usr/sbin" "$share/man/man8"
for helper in mount.oncefs mount.fuse.oncefs; do
    ln -s ../bin/oncefs "$root/usr/sbin/$helper"
    ln -s ../man1/oncefs-mount.1.gz "$share/man/man8/$helper.8.gz"
done
ln -s ../bin/oncefs "$root/usr/sbin/umount.fuse.oncefs"
ln -s ../man1/oncefs-umount.1.gz "$share/man/man8/umount.fuse.oncefs.8.gz"

completions() {
    "$oncefs" completions "$1" | install -Dm644 /dev/stdin "$share/$2"
}
completions bash bash-completion/completions/oncefs
completions zsh zsh/vendor-completions/_oncefs
completions fish fish/vendor_completions.d/oncefs.fish

# dpkg-shlibdeps runs only in what looks like a source package.
touch "$work/debian/control"
mkdir "$root/DEBIAN"
echo /etc/oncefs/snapshots.conf > "$root/DEBIAN/conffiles"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/oncefs")
size=$(du -sk "$root" | cut -f1)
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum > DEBIAN/md5sums)
cat > "$root/DEBIAN/control" << END
Package: oncefs
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $size
Depends: fuse3, ${libraries#shlibs:Depends=}
Section: utils
Priority: optional
Description: filesystem that stores each piece of data once
 A read-write FUSE filesystem with deduplication, compression, snapshots
 and clones. It keeps its data in a folder on any local disk.
END

package=$target/debian/oncefs_${version}_$architecture.deb
mkdir -p "$target/debian"
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
