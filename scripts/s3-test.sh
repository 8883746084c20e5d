#!/usr/bin/env bash
# Tests the remote against a real S3 server, which it starts on loopback: copies more than the cache holds,
# kills the server in mid-copy, deletes the store, restores it, and compares every byte.
#
#   scripts/s3-test.sh [FILE...]      the files to copy, beside some random data
#
# ONCEFS       the binary to test; by default a debug build, and then the library's S3 test runs too
# RANDOM_MIB   how much random data (256)
# CACHE_MIB    the size of the cache (64)
# PORT         see s3-server.sh (8433)
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
random_mib=${RANDOM_MIB:-256}
cache_mib=${CACHE_MIB:-64}
port=${PORT:-8433}
oncefs=${ONCEFS:-${CARGO_TARGET_DIR:-$project/target}/debug/oncefs}

# Nothing of the caller's own account may be used.
unset "${!AWS_@}" ONCEFS_CLOUD_CREDENTIALS
export AWS_ENDPOINT_URL=http://127.0.0.1:$port AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test-secret
export NO_PROXY=127.0.0.1 no_proxy=127.0.0.1

work=$(mktemp -d -p "${TMPDIR:-/var/tmp}" oncefs-s3.XXXXXX)
url=s3://test/store
server=
daemon=

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

clean_up() {
    [[ -z $daemon ]] || kill -9 "$daemon" 2>/dev/null || true
    fusermount3 -uz "$work/mnt" 2>/dev/null || true
    [[ -z $server ]] || stop_server
    wait
    rm -rf "$work"
}
trap clean_up EXIT

# Repeats a command until it succeeds, for two minutes at most.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "timed out waiting for: $*"
        sleep 0.1
    done
}

is_listening() {
    (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null
}

start_server() {
    ! is_listening || fail "port $port is taken; set PORT"
    "$project/scripts/s3-server.sh" "$work/server" "$port" >>"$work/server.log" 2>&1 &
    server=$!
    await is_listening
}

stop_server() {
    kill -9 "$server"
    wait "$server" 2>/dev/null || true
    server=
}

mount_store() {
    "$oncefs" mount -f "$work/store" "$work/mnt" -o "cache_size=${cache_mib}m" &
    daemon=$!
    await mountpoint -q "$work/mnt"
}

unmount_store() {
    "$oncefs" umount "$work/mnt"
    wait "$daemon"
    daemon=
}

# Runs a command that must fail, and say this.
refused() {
    local expected=$1 said
    shift
    ! said=$("$@" 2>&1) || fail "not refused: $*"
    [[ $said == *"$expected"* ]] || fail "expected '$expected', got: $said"
}

has_uploaded() {
    (($(du -sm "$work/server" 2>/dev/null | cut -f1) >= 32))
}

# Packs that are being written or fetched can take the cache a little over its size.
require_small_cache() {
    local used
    used=$(du -sm "$work/store/packs" 2>/dev/null | cut -f1) || true
    ((used <= cache_mib + 40)) || fail "the cache takes $used MiB of $cache_mib"
    echo "  the cache takes $used MiB"
}

[[ -n ${ONCEFS:-} ]] || cargo build --quiet --manifest-path "$project/Cargo.toml"
head -c "${random_mib}M" /dev/urandom >"$work/private-name"
echo "correct horse" >"$work/passphrase"
printf 'correct horse\r\n' >"$work/passphrase-crlf"
files=("$work/private-name" "$@")
start_server

if [[ -z ${ONCEFS:-} ]]; then
    echo "Paged listings, ranges and conditional writes"
    cargo test --quiet --manifest-path "$project/Cargo.toml" --lib -- --ignored a_real_server
fi

echo "Refusals"
refused "set AWS_SECRET_ACCESS_KEY" env -u AWS_SECRET_ACCESS_KEY "$oncefs" init "$work/store" --remote $url
refused "denies access" env AWS_SECRET_ACCESS_KEY=wrong "$oncefs" init "$work/store" --remote $url
"$oncefs" init "$work/store" --remote $url --passphrase-file "$work/passphrase"
refused "is not empty" "$oncefs" init "$work/second" --remote $url
refused "passphrase does not open" "$oncefs" restore $url "$work/second" --passphrase-file "$0"

echo "Copying, while the server is killed and restarted"
mount_store
(cp "${files[@]}" "$work/mnt" && sync "$work/mnt"/*) &
copy=$!
await has_uploaded
stop_server
kill -0 "$copy" || fail "the copy ended before the server was killed; raise RANDOM_MIB"
sleep 3
require_small_cache
start_server
wait "$copy"
unmount_store
! grep -rqa private-name "$work/server" || fail "the server saw the name of a file"

echo "Restoring from the bucket alone"
rm -rf "$work/store"
"$oncefs" restore $url "$work/store" --passphrase-file "$work/passphrase-crlf"
mount_store
for file in "${files[@]}"; do
    cmp "$file" "$work/mnt/${file##*/}"
done
require_small_cache

echo "One writer"
"$oncefs" restore $url "$work/second" --passphrase-file "$work/passphrase"
refused "is in use" "$oncefs" gc "$work/second"
unmount_store
refused "is stale" "$oncefs" gc "$work/second"
echo "Passed"
