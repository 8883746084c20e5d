# shellcheck shell=bash
# What the scripts that use a temporary mount have in common.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Sets $oncefs to $ONCEFS, or else to a release build of this checkout.
find_oncefs() {
    if [[ -z ${ONCEFS:-} ]]; then
        (cd "$project" && cargo build --release --locked)
    fi
    oncefs=$(realpath --canonicalize-existing "${ONCEFS:-${CARGO_TARGET_DIR:-$project/target}/release/oncefs}")
}

# Sets $work to a new folder.
make_folder() {
    # /tmp is often memory.
    work=$(realpath "$(mktemp --directory --tmpdir="${TMPDIR:-/var/tmp}" oncefs-XXXXXX)")
}

# The same, with $store and $mnt in it. At exit it is unmounted and removed.
make_workspace() {
    make_folder
    store=$work/store mnt=$work/mnt
    trap remove_workspace EXIT
}

remove_workspace() {
    cd /
    if findmnt --mountpoint "$mnt" >/dev/null; then
        "$oncefs" umount "$mnt" || fusermount3 -uz "$mnt" || true
    fi
    rm -rf --one-file-system "$work"
}

# Empties the kernel's caches, so that what is read next comes from the store.
remount() {
    "$oncefs" umount "$mnt"
    "$oncefs" mount "$store" "$mnt"
}
