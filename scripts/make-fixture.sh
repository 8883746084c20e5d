#!/usr/bin/env bash
# Makes a tiny store, and an encrypted remote, that hold one of each thing that their format can.
# Run it as root, once for each new format: make-fixture.sh tests/fixtures/format-N
# A fixture that has been released is never made again, since it stands for what users have.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

fixture=$(realpath "${1:?usage: make-fixture.sh FOLDER}")
[[ ! -e $fixture ]] || die "$fixture exists; name a new folder"
find_oncefs
make_workspace

fill() (
    cd "$mnt"
    chmod 1777 .
    mkdir -p folder/inner shared
    seq 20000 >text                                     # compressed blocks, and a chunk map of runs
    sed '0~900s/$/ edited/' text >edited                # narrowed chunks
    head -c 20000 /dev/urandom >noise                   # raw blocks
    cp noise folder/copy                                # shared extents
    echo small >"folder/inner/$(printf 'not \377 text')"
    : >empty
    ln text folder/link
    ln -s ../text folder/symlink
    mkfifo fifo
    mknod null c 1 3
    mknod loop b 7 0
    perl -MSocket -e 'socket(S, AF_UNIX, SOCK_STREAM, 0) and bind(S, sockaddr_un("socket")) or die $!'
    echo far | dd of=sparse bs=1 seek=5G status=none
    setfattr -n user.note -v 'an xattr' text
    setfacl -m u:1234:rw noise
    setfacl -d -m g:5678:rx shared
    chown 1234:5678 shared edited
    chmod 2775 shared
    touch -d '1901-12-14 00:00:00.123456789 UTC' empty
    touch -d '2500-01-01 UTC' fifo

    head -c 16384 /dev/urandom >punched                 # blocks with gaps, once collected
    sync .
    fallocate --punch-hole --offset 2048 --length 5120 punched
    "$oncefs" gc . --recompress >/dev/null              # chains, and parity
    chattr +d edited
    echo 'only in the snapshot' >gone                   # old rows of each kind
    setfattr -n user.note -v 'an old xattr' gone
    "$oncefs" snapshot create . kept
    rm gone
    "$oncefs" clone folder cloned
    echo patch | dd of=text bs=1 seek=5 conv=notrunc status=none

    "$oncefs" resize . 1g
    "$oncefs" dataset create home --quota 1m            # a dataset, with a history of its own
    cp edited home/notes
    echo 'is purged' >home/secret
    "$oncefs" snapshot create home old --time 2020-02-02T02:02:02Z
    echo more >>home/notes
    "$oncefs" snapshot create home held
    "$oncefs" snapshot purge home/secret --yes >/dev/null
    "$oncefs" snapshot hold home held
    "$oncefs" replicate "$work/source" replica >/dev/null
)

describe() (
    cd "$mnt/$1" && "$project/tests/fixtures/describe.sh"
)

describe_all() {
    describe . >"$fixture/$1.txt"
    { describe home && describe replica; } >"$fixture/$1-datasets.txt"
}

# What the replicas come from. It is kept too, so that a later release can be shown to go on with them.
mkdir -p "$fixture"
"$oncefs" init "$work/source" --block-size 8k
"$oncefs" mount "$work/source" "$mnt"
head -c 50000 /dev/urandom >"$mnt/sent"
"$oncefs" snapshot create "$mnt" first
"$oncefs" umount "$mnt"

echo 'a passphrase for tests' >"$fixture/passphrase"
"$oncefs" init "$store" --block-size 8k --hash blake3 --remote "file://$work/remote" \
    --passphrase-file "$fixture/passphrase"
"$oncefs" mount "$store" "$mnt"
fill
describe_all remote
"$oncefs" umount "$mnt"
rm -r "$store"
cp -r "$work/remote" "$fixture"

"$oncefs" init "$store" --block-size 8k
"$oncefs" mount "$store" "$mnt"
fill
remount
# It is copied while mounted, as a crash would leave it: with a log, an open pack and an orphan.
exec 3>"$mnt/orphan"
echo 'has no name' >&3
rm "$mnt/orphan"
echo 'in the open pack' >"$mnt/last"
sync "$mnt"
describe_all store
rsync -r --exclude=control --exclude=log --exclude=reserve "$store" "$work/source" "$fixture"
exec 3>&-
chmod -R a+rX "$fixture"
