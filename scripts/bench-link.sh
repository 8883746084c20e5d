#!/usr/bin/env bash
# Measures the remote through a link with a round trip of 40 ms, against a real S3 server on loopback.
#
#   scripts/bench-link.sh upload            100 MiB at 1 Mbit/s, which takes a quarter of an hour
#   scripts/bench-link.sh read [FILE]       a cold read at 100 Mbit/s, of FILE or of 512 MiB of random data
#   scripts/bench-link.sh faults FILE...    writing, restoring and reading while one request in ten fails
#   scripts/bench-link.sh version OLD NEW   what NEW adds to the remote, with a warm cache and with a cold one
#
# Whatever is written is restored from the bucket alone, and compared.
set -euo pipefail

case ${1:-}:$# in
    upload:1 | read:[12] | faults:[2-9] | version:3) ;;
    *) sed -n '2,9s/^# \?//p' "$0" >&2 && exit 2 ;;
esac
cache_mib=256
# shellcheck source=scripts/s3-common.sh
source "$(dirname "$0")/s3-common.sh"
url=s3://test/store

# Prints how long a command took, and leaves that in $milliseconds.
timed() {
    local start
    start=$(microseconds)
    "$@"
    milliseconds=$((($(microseconds) - start) / 1000))
    printf '%s: %d.%d s\n' "$1" $((milliseconds / 1000)) $((milliseconds % 1000 / 100))
}

copy_in() {
    cp "$@" "$mnt"
    unmount_store
}

start_over() {
    rm -rf "$store"
    "$oncefs" restore $url "$store" >/dev/null
    mount_store
}

read_back() {
    local file
    for file; do
        cmp "$file" "$mnt/${file##*/}"
    done
}

# share_of_link BYTES MBIT
share_of_link() {
    echo "  that is $(($1 * 8 / $2 / 10 / milliseconds))% of the link's speed"
}

measure_upload() {
    head -c 100M /dev/urandom >"$work/random"
    start_link --up 1
    mount_store
    timed copy_in "$work/random"
    share_of_link $((100 << 20)) 1
    stop_link
    start_over
    read_back "$work/random"
}

measure_read() {
    local file=${1:-$work/random} packs
    [[ $# -gt 0 ]] || head -c 512M /dev/urandom >"$file"
    mount_store
    copy_in "$file"
    start_link --down 100
    start_over
    timed read_back "$file"
    packs=$("$oncefs" stats --json "$mnt" | python3 -c 'import json, sys; print(json.load(sys.stdin)["compressed_bytes"])')
    share_of_link "$packs" 100
}

measure_faults() {
    start_link --faults 0.1
    mount_store
    timed copy_in "$@"
    timed start_over
    timed read_back "$@"
}

measure_version() {
    local cache
    for cache in warm cold; do
        url=s3://test/$cache
        rm -rf "$store"
        "$oncefs" init "$store" --remote $url
        mount_store
        copy_in "$1"
        echo "With a $cache cache"
        start_link --down 100
        if [[ $cache == warm ]]; then mount_store; else start_over; fi
        timed copy_in "$2"
        stop_link
    done
    start_over
    read_back "$2"
}

start_server
"$oncefs" init "$store" --remote $url
"measure_$1" "${@:2}"
unmount_store
