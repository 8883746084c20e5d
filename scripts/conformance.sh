#!/usr/bin/env bash
# Runs two outside suites on a temporary mount: pjdfstest for what the system calls mean, and fsx
# for random reads, writes and holes. Needs root. The first run builds both with Cargo.
#
# usage: scripts/conformance.sh [FSX_OPERATIONS [SEED...]]
#   ONCEFS  the program to test [default: a release build of this checkout]
#   TOOLS   where the two suites are installed [default: target/tools]
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

# A million in all. fsx slows down as it goes, since it piles up mappings, so each run is short.
operations=${1:-50000}
seeds=("${@:2}")
((${#seeds[@]})) || seeds=({1..20})
((EUID == 0)) || die "pjdfstest acts as several users, so run this as root"

tools=${TOOLS:-$project/target/tools}
if [[ ! -x $tools/bin/pjdfstest || ! -x $tools/bin/fsx ]]; then
    # Both wait for the kernel most of the time, so they are not worth optimising.
    cargo install --quiet --locked --debug --root "$tools" --target-dir "$tools/build" pjdfstest@0.2.2 fsx@0.3.2
fi
find_oncefs
make_workspace
chmod 755 "$work"

account() { printf '["%s", "%s"]' "$1" "$(id --group --name "$1")"; }
cat >"$work/pjdfstest.toml" <<EOF
dummy_auth.entries = [$(account nobody), $(account daemon)]
# The nap must outlast a tick of the clock that stamps files.
settings = { naptime = 0.025, allow_remount = false, expected_failures = [] }
features = { utimensat = {}, utime_now = {}, rename_ctime = {}, posix_fallocate = {} }
EOF
cat >"$work/fsx.toml" <<EOF
# Room for many blocks, and operations that span several.
flen = $((3 << 20))
opsize.max = $((300 << 10))

# Reads and writes, plain and mapped, keep their weight of 10 each.
[weights]
copy_file_range = 3
punch_hole = 3
truncate = 3
invalidate = 3
posix_fadvise = 3
posix_fallocate = 1
close_open = 1
sendfile = 1
fsync = 0.5
fdatasync = 0.5
EOF

"$oncefs" mount "$store" "$mnt" -o allow_other,suid,dev

if ! "$tools/bin/pjdfstest" -c "$work/pjdfstest.toml" -p "$mnt" >"$work/log" 2>&1; then
    grep --text -A2 FAILED "$work/log" || tail "$work/log"
    die "pjdfstest failed"
fi
echo "pjdfstest $(grep --text Summary "$work/log")"

for seed in "${seeds[@]}"; do
    if ! "$tools/bin/fsx" -f "$work/fsx.toml" -N "$operations" -S "$seed" -P "$work" "$mnt/fsx-$seed" >"$work/log" 2>&1; then
        tail -n 40 "$work/log"
        die "fsx failed with seed $seed"
    fi
    echo "fsx: $operations operations with seed $seed passed"
done

(cd "$mnt" && sha256sum fsx-*) >"$work/sums"
remount
(cd "$mnt" && sha256sum --check --quiet "$work/sums")
"$oncefs" umount "$mnt"
"$oncefs" check --data "$store"
