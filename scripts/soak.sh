#!/usr/bin/env bash
# Everyday commands on several mounts at once, in bursts, with pauses long enough for a mount's own work to start.
# Each mount has a plain folder that gets the same commands. No fault is injected, so the soak fails if a command
# fails, if a mount turns read-only or logs an error, or if a mount or a snapshot differs from its plain folder.
#
# usage: soak.sh [SECONDS] [MOUNTS] [SEED]      (120, 3, and a random seed; ONCEFS names the program)
# A seed repeats the commands for one checkout and one version of bash, but not their timing. Each mount takes up to
# about 150 MB of TMPDIR, however long it runs. After a failure its store, log and list of commands are kept there.
set -euo pipefail
# shellcheck source=scripts/common.sh
. "$(dirname "$0")/common.sh"
export LC_ALL=C
unset RUST_LOG

seconds=${1:-120} mounts=${2:-3} seed=${3:-$RANDOM}
[[ "$seconds $mounts $seed" =~ ^[1-9][0-9]*\ [1-9][0-9]*\ (0|[1-9][0-9]*)$ ]] || die "usage: [SECONDS] [MOUNTS] [SEED]"

# Reaping starts after 0.25 s, idle collection and shrinking after 5 s, recompression after 15 s, and the copy of the
# database after 30 s. Each mount goes round this list from a place of its own.
PAUSES=(7 0.5 20 2 7 0.5 35 0 7 5 15)
# What a mount may take beyond SECONDS, for its last burst and the comparison.
GRACE=600
# All names come from short lists, which is what bounds the data.
TREES=5 SNAPSHOTS=2 EXTRAS=3
SOURCES=(code edited many large)
# The sources have this time. No command sets it by accident, so it shows which times were kept.
OLD=1000000000

# Bytes that neither compress nor repeat, and depend only on the key.
noise() {
    head -c "$2" /dev/zero | openssl enc -aes-128-ctr -K "$(printf %032x "$1")" -iv "$(printf %032x 0)"
}

make_sources() {
    local name
    mkdir "$sources" && cd "$sources"
    mkdir "${SOURCES[@]}"
    cp -r "$project"/{src,docs,scripts} code
    ln -s docs/design.md code/link
    cp -a code/. edited
    rm -r edited/scripts
    find edited/src -type f -exec sed -i '0~40s/$/ edited/' {} +
    # Long names fill pages of the database quickly.
    for name in {1..800}; do
        printf -v name 'many/%0200d' "$name"
        echo "$name" >"$name"
    done
    noise "$seed" 2M >large/noise
    ln large/noise large/same
    seq -f '%.0f bottles of beer' 150000 >large/text
    truncate -s 3M large/sparse && echo end >>large/sparse
    find . -exec touch --no-dereference --date="@$OLD" {} +
    for name in "${SOURCES[@]}"; do tar -cf "$name.tar" -C "$name" .; done
}

# A burst is chosen while it runs in the plain folder. Then the mount gets it in one go, so that it can fall into
# one commit. No choice is made in a subshell, where $RANDOM would not follow the seed.

on_mount() {
    burst+=("${*@Q}")
}

on_both() {
    "$@"
    on_mount "$@"
}

# Sets $file to a regular file in $tree.
choose_file() {
    local files
    mapfile -t files < <(find "$tree" -type f | sort)
    file=${files[RANDOM % ${#files[@]}]}
}

write_noise() {
    noise "$1" "$2" >"$3"
}

append() {
    head -c "$1" "$sources/large/text" >>"$2"
}

# As git does: many small files, each written under another name first.
write_objects() {
    local key=$1 folder=$2 number
    mkdir -p "$folder"/objects/{0..3}
    for number in {1..60}; do
        printf "%s %$((number * 50))d\n" "$key" "$number" >"$folder/objects/new"
        mv "$folder/objects/new" "$folder/objects/$((number % 4))/$(((key + number) % 200))"
    done
}

# Each of these leaves all trees in place, and none without a file.

do_copy() {
    on_both rm -r "$tree"
    on_both cp -a "$source" "$tree"
}

do_copy_within() {
    on_both rm -r "$tree"
    on_both cp -a "$other" "$tree"
}

# As a build or a package manager does with its temporary files.
do_install() {
    on_both cp -a "$sources/many" staging
    on_both rm -r "$tree"
    on_both cp -a "$source" "$tree"
    on_both rm -r staging
    on_mount sleep 0.5
    on_both cp -a "$sources/many" staging
    on_both rm -r "$other"
    on_both mv staging "$other"
}

do_swap() {
    on_both mv "$tree" staging
    on_both mv "$other" "$tree"
    on_both mv staging "$other"
}

do_rsync() {
    on_both rsync -aH --delete "$source/" "$tree"
}

do_untar() {
    on_both rm -r "$tree"
    on_both mkdir "$tree"
    on_both tar -xf "$source.tar" -C "$tree"
}

do_write() {
    on_both rm -f "$extra"
    on_both write_noise "$((RANDOM << 15 | RANDOM))" "$((RANDOM * 128))" "$extra"
}

do_append() {
    choose_file
    on_both append "$((RANDOM * 4))" "$file"
}

do_truncate() {
    choose_file
    on_both truncate -s "$((RANDOM << RANDOM % 6))" "$file"
}

do_overwrite() {
    choose_file
    on_both dd if="$sources/large/noise" of="$file" conv=notrunc status=none \
        bs=$((512 + RANDOM % 8192)) skip=$((RANDOM % 200)) seek=$((RANDOM % 100)) count=$((1 + RANDOM % 30))
}

do_chmod() {
    choose_file
    on_both chmod "6$((RANDOM % 8))$((RANDOM % 8))" "$file"
}

do_link() {
    choose_file
    on_both ln "$file" staging
    on_both rm -f "$extra"
    on_both mv staging "$extra"
    on_both ln -sfn "../$file" "$other/link"
}

do_objects() {
    on_both write_objects "$RANDOM" "$tree"
}

do_sync() {
    choose_file
    on_mount sync "$file"
}

do_pause() {
    on_mount sleep 0.5
}

do_clone() {
    on_both rm -r "$tree"
    cp -a "$other" "$tree"
    on_mount "$oncefs" clone "$other" "$tree"
}

do_snapshot() {
    local name=$((RANDOM % SNAPSHOTS))
    if [[ -e $snapshots/$name ]]; then
        rm -r "${snapshots:?}/$name"
        on_mount "$oncefs" snapshot delete . "$name"
    else
        cp -a . "$snapshots/$name"
        on_mount "$oncefs" snapshot create . "$name"
    fi
}

do_command() {
    local commands=(gc check stats)
    on_mount "$oncefs" "${commands[RANDOM % 3]}" .
}

STEPS=(copy copy copy_within install install swap rsync rsync untar write write append append truncate overwrite
    overwrite chmod link objects sync pause clone snapshot command)

choose_step() {
    local number=$((RANDOM % TREES)) file
    local tree=tree$number other=tree$(((number + 1 + RANDOM % (TREES - 1)) % TREES))
    local source=$sources/${SOURCES[RANDOM % ${#SOURCES[@]}]} extra=$tree/extra$((RANDOM % EXTRAS))
    "do_$1"
}

# Runs the function that chooses a burst, and then the burst on the mount.
run_burst() {
    local burst=() command
    cd "$plain"
    "$1"
    cd "$mnt"
    for command in "${burst[@]}"; do
        echo "[${SECONDS}s] $command" >>"$journal"
        # In the background, since `||` would turn off `set -e` within a function.
        eval "$command" >"$folder/output" 2>&1 &
        wait $! || die "$command has failed: $(head -n 3 "$folder/output")"
    done
    cd /
    require_health
}

first_burst() {
    local number
    for ((number = 0; number < TREES; number++)); do on_both cp -a "$sources/code" "tree$number"; done
}

random_burst() {
    local left
    # The first change after a pause meets what the mount's own work has left, so it is often a large one.
    if ((RANDOM % 2)); then choose_step install; fi
    for ((left = 1 + RANDOM % 12; left > 0; left--)); do choose_step "${STEPS[RANDOM % ${#STEPS[@]}]}"; done
}

require_clean_log() {
    if grep -E ' ERROR |panicked' "$log" >&2; then die "$mnt has logged an error"; fi
}

require_health() {
    local stats
    # Unlike plain `stats`, it makes no commit.
    stats=$("$oncefs" stats --prometheus "$mnt")
    grep -q '^oncefs_failed{.*} 0$' <<<"$stats" || die "$mnt has turned read-only"
    require_clean_log
}

# The two sides are written at different times, so a time counts only as kept or new.
describe() {
    find "$1" -mindepth 1 -printf '%P %y %m %U %G %l ' \( -type d -o -printf '%s %n ' \) \
        \( -newermt "@$OLD" -printf 'new\n' -o -printf '%T@\n' \) | sort
}

compare() {
    diff --recursive --brief --no-dereference "$1" "$2" >&2 || die "the contents of $2 differ from $1"
    describe "$1" >"$folder/expected"
    describe "$2" >"$folder/found"
    diff "$folder/expected" "$folder/found" >&2 || die "the metadata of $2 differs from $1"
}

compare_all() {
    local name
    compare "$plain" "$mnt"
    [[ $(ls "$snapshots") == "$(ls "$mnt/.snapshots")" ]] || die "$mnt has other snapshots than $snapshots"
    for ((name = 0; name < SNAPSHOTS; name++)); do
        if [[ -e $snapshots/$name ]]; then compare "$snapshots/$name" "$mnt/.snapshots/$name"; fi
    done
}

# The end of its daemon also frees any command that hangs on a mount.
start_mount() {
    echo "[${SECONDS}s] mount" >>"$journal"
    timeout --kill-after=30 "$((seconds + GRACE))" "$oncefs" mount --foreground "$store" "$mnt" 2>>"$log" &
    daemon=$!
    until findmnt --mountpoint "$mnt" >/dev/null; do
        kill -0 "$daemon" 2>/dev/null || die "cannot mount $store"
        sleep 0.1
    done
}

end_mount() {
    echo "[${SECONDS}s] umount" >>"$journal"
    "$oncefs" umount "$mnt"
    wait "$daemon"
    require_clean_log
}

end_jobs() {
    local job
    # One that has just ended cannot be signalled.
    for job in $(jobs -pr); do kill "$job" 2>/dev/null || true; done
    wait
}

guard_mount() {
    local status=$?
    trap '' TERM
    cd /
    if findmnt --mountpoint "$mnt" >/dev/null; then fusermount3 -uz "$mnt" || true; fi
    end_jobs
    if ((status != 0 && status != 143)); then
        echo "$mnt has failed after ${SECONDS}s; the ends of its commands and of its log:"
        tail -n 5 "$journal" "$log" || true
        # The other mounts need not go on.
        kill $$
    fi >&2
}

soak() {
    local number=$1 round pause
    # Not local, since the guard needs them after a failure has left this function.
    folder=$work/$number
    store=$folder/store mnt=$folder/mnt plain=$folder/plain snapshots=$folder/snapshots
    journal=$folder/commands log=$folder/log
    RANDOM=$((seed * 100 + number))
    mkdir -p "$plain" "$snapshots"
    trap guard_mount EXIT
    trap 'exit 143' TERM
    start_mount
    run_burst first_burst
    for ((round = 0; SECONDS < seconds; round++)); do
        pause=${PAUSES[(seed + 4 * number + round) % ${#PAUSES[@]}]}
        ((${pause%.*} <= seconds - SECONDS)) || pause=$((seconds > SECONDS ? seconds - SECONDS : 0))
        echo "[${SECONDS}s] pause $pause" >>"$journal"
        # Unlike a command in the foreground, `wait` gives way to a signal.
        sleep "$pause" &
        wait $!
        run_burst random_burst
        if ((RANDOM % 10 == 0)); then end_mount; start_mount; fi
        if ((RANDOM % 10 == 0)); then compare_all; fi
    done
    end_mount
    "$oncefs" check --data "$store" >"$folder/output" || die "$store is damaged: $(head "$folder/output")"
    start_mount
    compare_all
    end_mount
    echo "mount $number: $round bursts, $(wc -l <"$journal") commands, $(du -sm "$folder" | cut -f1) MB"
}

finish() {
    local status=$?
    trap '' TERM INT
    end_jobs
    if ((status == 0)); then
        rm -rf --one-file-system "$work"
    else
        echo "the soak has failed with seed $seed; see $work, and then remove it" >&2
    fi
}

find_oncefs
make_folder
trap finish EXIT
trap 'exit 1' TERM INT
sources=$work/sources
(make_sources)
echo "soaking $mounts mounts for ${seconds}s with seed $seed"
SECONDS=0
soaks=()
for ((number = 0; number < mounts; number++)); do
    soak "$number" &
    soaks+=($!)
done
for job in "${soaks[@]}"; do wait "$job"; done
echo "the soak has passed"
