#!/usr/bin/env bash
# A tour of oncefs that is also its end-to-end test: it builds, mounts a temporary store, fills it,
# mounts it again, compares everything and shows the savings. It needs about 1 GB under /var/tmp.
#
#   ONCEFS  the program to test [default: a release build of this checkout]
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/scripts/common.sh"

step() { printf '\n== %s\n' "$*"; }

missing=()
for need in fusermount3:fuse3 rsync:rsync fio:fio; do
    command -v "${need%:*}" >/dev/null || missing+=("${need#*:}")
done
((${#missing[@]} == 0)) || die "install what is missing, for example with: sudo apt-get install ${missing[*]}"
[[ -n ${ONCEFS:-} ]] || command -v cargo >/dev/null || die "cargo is missing; install Rust from https://rustup.rs"

# Each fio job writes blocks that carry their own checksums. With --verify_only it reads them again.
run_fio() {
    local common=(--directory="$mnt" --verify=crc32c --verify_fatal=1 --verify_state_save=0 --output="$work/fio.log" "$@")
    {
        fio "${common[@]}" --name=sequential --rw=write --bs=1m --size=128m &&
            fio "${common[@]}" --name=random --rw=randwrite --bs=4k --size=16m &&
            fio "${common[@]}" --name=several --rw=randwrite --bs=48k --size=24m --numjobs=4
    } || {
        cat "$work/fio.log" >&2
        die "fio failed"
    }
}

figure() { "$oncefs" stats --json "$mnt" | grep -oE "\"$1\": ?[0-9]+" | grep -oE '[0-9]+$'; }

find_oncefs
make_workspace
originals=$work/originals

step "Making originals, duplicates and shifted copies"
mkdir -p "$originals/files" "$originals/tree"
head -c 48M /dev/urandom >"$originals/files/noise"
seq 4000000 >"$originals/files/text"
for name in noise text; do
    cp "$originals/files/$name" "$originals/files/$name.duplicate"
    { echo "a new first line" && cat "$originals/files/$name"; } >"$originals/files/$name.shifted"
done
for version in 1 2 3; do
    cp -a "$project/src" "$originals/tree/version-$version"
    echo "// version $version" >>"$originals/tree/version-$version/lib.rs"
done
ln -s version-3 "$originals/tree/latest"

step "Mounting $store on $mnt"
"$oncefs" mount "$store" "$mnt"

step "Copying them in with cp and rsync -a"
cp -r "$originals/files" "$mnt/"
rsync -a "$originals/tree" "$mnt/"
sync "$mnt"
"$oncefs" stats "$mnt"
written=$(figure logical_bytes) unique=$(figure unique_bytes)
((unique * 5 < written * 2)) || die "everything is there three times, yet $unique of $written bytes count as unique"

step "Writing and verifying with fio: sequential, random, and four jobs at once"
run_fio

step "Mounting again, and comparing"
remount
diff -r --no-dereference "$originals/files" "$mnt/files" || die "a file came back changed"
differences=$(rsync -a --delete --checksum --dry-run --itemize-changes "$originals/tree" "$mnt/")
[[ -z $differences ]] || die "the tree came back changed: $differences"
run_fio --verify_only

step "The savings, without fio's files"
rm "$mnt"/{sequential,random,several}.*
"$oncefs" gc "$mnt"
"$oncefs" umount "$mnt"
"$oncefs" check --data "$store"
"$oncefs" stats "$store"

step "All came back as it went in"
