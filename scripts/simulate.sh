#!/usr/bin/env bash
# Runs the simulator on new seeds, or replays one seed and prints all that happens in it.
#
#   scripts/simulate.sh [--damage | --replicas] [SECONDS [FIRST_SEED]]   [default: 600 seconds, from a random seed on]
#   scripts/simulate.sh --replay SEED
#
# --damage picks among the seeds whose disk damages the store, and --replicas among those with three stores.
set -euo pipefail
cd "$(dirname "$0")/.."

lowest=0
if [[ ${1:-} == --damage ]]; then
    lowest=$((10 ** 15))
    shift
elif [[ ${1:-} == --replicas ]]; then
    lowest=$((5 * 10 ** 14))
    shift
fi
if [[ ${1:-} == --replay ]]; then
    export ONCEFS_TRACE=1 ONCEFS_SECONDS=0 ONCEFS_SEED=${2:?name the seed to replay}
else
    export ONCEFS_SECONDS=${1:-600} ONCEFS_SEED=${2:-$((lowest + (RANDOM * 32768 + RANDOM) * 1000))}
fi
if [[ ! $ONCEFS_SECONDS$ONCEFS_SEED =~ ^[0-9]+$ ]]; then
    echo "usage: $0 [--damage | --replicas] [SECONDS [FIRST_SEED]], or $0 --replay SEED" >&2
    exit 2
fi
cargo test --locked --lib -- --ignored --nocapture seeds_until_the_time_is_up
