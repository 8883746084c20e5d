#!/usr/bin/env bash
# Tests the remote against a real S3 server, which it starts on loopback: copies more than the cache holds,
# kills the server in mid-copy, deletes the store, restores it through a faulty link, and compares every byte.
#
#   scripts/s3-test.sh [FILE...]      files to copy beside some random data; with none, the
#                                     library's own test of the server runs too
#
# ONCEFS       the binary to test; by default a release build
# RANDOM_MIB   how much random data (256)
# CACHE_MIB    the size of the cache (64)
set -euo pipefail

random_mib=${RANDOM_MIB:-256}
cache_mib=${CACHE_MIB:-64}

# shellcheck source=scripts/s3-common.sh
source "$(dirname "$0")/s3-common.sh"
url=s3://test/store

# Runs a command that must fail, and say this.
refused() {
    local expected=$1 said
    shift
    ! said=$("$@" 2>&1) || die "not refused: $*"
    [[ $said == *"$expected"* ]] || die "expected '$expected', got: $said"
}

has_uploaded() {
    (($(du -sm "$work/server" 2>/dev/null | cut -f1) >= 32))
}

# Packs that are being written or fetched can take the cache a little over its size.
require_small_cache() {
    local used
    used=$(du -sm "$store/packs" 2>/dev/null | cut -f1) || true
    ((used <= cache_mib + 40)) || die "the cache takes $used MiB of $cache_mib"
    echo "  the cache takes $used MiB"
}

head -c "${random_mib}M" /dev/urandom >"$work/private-name"
echo "correct horse" >"$work/passphrase"
printf 'correct horse\r\n' >"$work/passphrase-crlf"
files=("$work/private-name" "$@")
start_server

if (($# == 0)); then
    echo "Paged listings, ranges and conditional writes"
    cargo test --quiet --manifest-path "$project/Cargo.toml" --lib -- --ignored a_real_server
fi

echo "Refusals"
refused "set AWS_SECRET_ACCESS_KEY" env -u AWS_SECRET_ACCESS_KEY "$oncefs" init "$store" --remote $url
refused "denies access" env AWS_SECRET_ACCESS_KEY=wrong "$oncefs" init "$store" --remote $url
"$oncefs" init "$store" --remote $url --passphrase-file "$work/passphrase"
refused "is not empty" "$oncefs" init "$work/second" --remote $url
refused "passphrase does not open" "$oncefs" restore $url "$work/second" --passphrase-file "$0"

echo "Copying, while the server is killed and restarted"
mount_store
(cp "${files[@]}" "$mnt" && sync "$mnt"/*) &
copy=$!
await has_uploaded
stop_server
kill -0 "$copy" || die "the copy ended before the server was killed; raise RANDOM_MIB"
sleep 3
require_small_cache
start_server
wait "$copy"
unmount_store
! grep -rqa private-name "$work/server" || die "the server saw the name of a file"

echo "Restoring from the bucket alone, while one request in twenty fails"
rm -rf "$store"
start_link --faults 0.05
"$oncefs" restore $url "$store" --passphrase-file "$work/passphrase-crlf"
mount_store
for file in "${files[@]}"; do
    cmp "$file" "$mnt/${file##*/}"
done
require_small_cache
unmount_store
stop_link

echo "One writer, over TLS"
AWS_ENDPOINT_URL=https://127.0.0.1:$((port + 5))
refused "AWS_CA_BUNDLE" "$oncefs" restore $url --list
export AWS_CA_BUNDLE=$work/server/server.pem
"$oncefs" snapshot create "$store" makes-it-the-writer
"$oncefs" gc "$store"
mount_store
"$oncefs" check --data "$mnt"
"$oncefs" restore $url "$work/second" --passphrase-file "$work/passphrase"
refused "is in use" "$oncefs" gc "$work/second"
unmount_store
refused "is stale" "$oncefs" gc "$work/second"
echo "Passed"
