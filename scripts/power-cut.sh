#!/usr/bin/env bash
# Cuts the power under a busy mount, again and again, and checks what is left each time.
#
# Usage: scripts/power-cut.sh [ROUNDS]        as root; needs rsync, mkfs.ext4 and xfs_io
# ONCEFS names the binary to test; without it a release build is made.
#
# The store lies on a loop-mounted ext4. Shutting that down drops all that was not synced, as a
# power cut does, which `kill -9` alone would not.
set -euo pipefail

# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

rounds=${1:-5}
round=0
fail() { die "round $round: $*"; }

[[ $rounds =~ ^[1-9][0-9]*$ ]] || die "ROUNDS is a number, as in: $0 200"
((EUID == 0)) || die "only root can mount a disk image"
for tool in rsync mkfs.ext4 xfs_io; do
    command -v "$tool" >/dev/null || die "$tool is not installed"
done
find_oncefs
oncefs() { timeout 60 "$oncefs" "$@"; }

make_workspace
cd "$work"
daemon=
clean_up() {
    local status=$?
    touch cut
    [[ -z $daemon ]] || kill -9 "$daemon" 2>/dev/null || true
    umount --force --no-canonicalize "$mnt" 2>/dev/null || true
    wait 2>/dev/null
    ((status == 0)) || tail -n 5 ./*.log </dev/null >&2 || true
    umount --lazy mnt 2>/dev/null || true
    umount --lazy disk 2>/dev/null || true
    remove_workspace
}
trap clean_up EXIT

# After a cut the mount point is stale, and nothing is repaired: the mount has to just work.
power_on() {
    mount -o loop disk.img disk
    "$oncefs" mount -f disk/store mnt 2>daemon.log &
    daemon=$!
    local deadline=$((SECONDS + 30))
    until [[ $(stat -f -c %T mnt 2>/dev/null) == fuse* ]]; do
        if ! kill -0 "$daemon" 2>/dev/null || ((SECONDS > deadline)); then fail "the store does not mount"; fi
        sleep 0.01
    done
}

power_off() {
    touch cut
    # Only what was promised before the cut counts: ext4 can let an fsync that races its shutdown succeed.
    cp promised-files due-files
    cp promised-trees due-trees
    # Forcing ends the calls that a dying daemon may be waiting for. Held open, the mount stays behind.
    {
        xfs_io -x -c shutdown disk
        { kill -9 "$daemon"; umount --force --no-canonicalize "$mnt" || wait; } 2>/dev/null
    } 3<"$mnt/."
    daemon=
    umount disk
}

# Bytes that follow from their number, and that share most of their length with their neighbours'.
version() {
    printf '%09d\n' "$1"
    dd if=noise iflag=skip_bytes,count_bytes skip=$(($1 * 4099 % 3000000)) count=$((20000 + $1 * 613 % 60000)) \
        bs=128k status=none
}

# Each job takes one step. What it has been promised is noted outside the disk that loses power.
copy_tree() {
    rm -rf mnt/tree/code/fs && rsync -a --delete source/ mnt/tree/
}

write_and_sync() {
    version "$1" | dd of="mnt/synced/$1" conv=fsync bs=128k status=none && echo "$1" >>promised-files
}

rename_over() {
    version "$1" >mnt/draft && mv mnt/draft mnt/current
}

look_after() {
    oncefs snapshot create mnt "$1" && echo ".snapshots/$1/fixed" >>promised-trees &&
        oncefs clone mnt/fixed "mnt/clones/$1" && echo "clones/$1" >>promised-trees &&
        oncefs gc mnt
}

repeat() {
    local step=$((round * 10000))
    while "$1" $((step++)) >>"$1.log" 2>&1; do
        [[ ! -e cut ]] || return 0
    done
    [[ -e cut ]] || echo "$1" >>failed-early
}

verify() {
    local name tree
    [[ ! -s failed-early ]] || fail "$(cat failed-early) failed before the cut"
    while read -r name; do
        version "$name" | cmp - "mnt/synced/$name" || fail "a file that was synced is lost"
    done <due-files
    name=$(head -c 9 mnt/current)
    if [[ ! $name =~ ^[0-9]+$ ]] || ! version $((10#$name)) | cmp - mnt/current; then
        fail "a file that was renamed into place is not whole"
    fi
    while read -r tree; do
        [[ -d mnt/$tree ]] || fail "$tree was made, and is lost"
    done <due-trees
    for tree in mnt/fixed mnt/clones/* mnt/.snapshots/*; do
        [[ $tree != mnt/.snapshots/* ]] || tree+=/fixed
        diff -r fixed "$tree" || fail "$tree is not whole"
    done
    # rsync skips a file whose size and time are right, so none may have them without its contents.
    rsync -a --delete source/ mnt/tree/
    diff -r source mnt/tree || fail "the trees differ after rsync has run again"
    oncefs check --data mnt >check.log || fail "the check found damage"
}

# Leaves garbage for the next round's collection, and gives rsync something to do.
move_on() {
    local snapshot
    rm -rf mnt/synced/* mnt/clones/*
    sync mnt/current
    for snapshot in mnt/.snapshots/*; do
        oncefs snapshot delete mnt "${snapshot##*/}" >/dev/null
    done
    head -c $((round * 104729 % 2000000 + 1)) /dev/urandom >"source/new-$((round % 3))"
    echo "$round" | tee -a source/code/meta/*.rs >/dev/null
    rm -f cut ./[!d]*.log
    : >promised-files
    : >promised-trees
}

shopt -s nullglob
mkdir disk mnt source
cp -r "$project/src" source/code
cp -r "$project/src/store" fixed
head -c 3100000 /dev/urandom >noise
truncate -s 512M disk.img
mkfs.ext4 -q disk.img
mount -o loop disk.img disk
oncefs init disk/store >/dev/null
umount disk

power_on
mkdir mnt/synced mnt/clones
cp -r fixed mnt/
rename_over 0
files=0 trees=0
for ((round = 1; round <= rounds; round++)); do
    move_on
    for job in copy_tree write_and_sync rename_over look_after; do
        repeat "$job" &
    done
    sleep "0.$((RANDOM % 6))$((RANDOM % 10))"
    power_off
    power_on
    verify
    files=$((files + $(wc -l <due-files))) trees=$((trees + $(wc -l <due-trees)))
done
oncefs umount mnt
oncefs check --data disk/store >check.log || fail "the check found damage"
echo "power cuts survived: $rounds; synced files kept: $files; snapshots and clones kept: $trees"
