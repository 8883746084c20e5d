# shellcheck shell=bash
# Sourced by the scripts that use an S3 server: a work folder, the server and a mount, all gone on exit.
# They set `cache_mib` first. PORT is as for s3-server.sh (8433), and the slow link takes the fourth after it.

# shellcheck source=scripts/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
: "${cache_mib:?}"
port=${PORT:-8433}

# Nothing of the caller's own account may be used.
unset "${!AWS_@}" ONCEFS_CLOUD_CREDENTIALS
export AWS_ENDPOINT_URL=http://127.0.0.1:$port AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test-secret
export NO_PROXY=127.0.0.1 no_proxy=127.0.0.1

find_oncefs
make_workspace
server=
link=
daemon=

clean_up() {
    # JuiceFS serves from a child of the process that was started.
    [[ -z $daemon ]] || { echo "$daemon" && pgrep -P "$daemon"; } | xargs kill -9 2>/dev/null || true
    [[ -z $link ]] || stop_link
    [[ -z $server ]] || stop_server
    wait
    remove_workspace 2>/dev/null
}
trap clean_up EXIT

# Repeats a command until it succeeds, for two minutes at most.
await() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || die "timed out waiting for: $*"
        sleep 0.1
    done
}

is_listening() {
    (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null
}

start_server() {
    ! is_listening "$port" || die "port $port is taken; set PORT"
    "$project/scripts/s3-server.sh" "$work/server" "$port" >>"$work/server.log" 2>&1 &
    server=$!
    await is_listening "$port"
}

stop_server() {
    kill -9 "$server"
    wait "$server" 2>/dev/null || true
    server=
}

# Puts slow-link.py, with these flags, between the server and all that is started from now on.
start_link() {
    ! is_listening $((port + 4)) || die "port $((port + 4)) is taken; set PORT"
    "$project/scripts/slow-link.py" $((port + 4)) "$port" "$@" >"$work/link.log" &
    link=$!
    await is_listening $((port + 4))
    AWS_ENDPOINT_URL=http://127.0.0.1:$((port + 4))
}

stop_link() {
    kill "$link"
    wait "$link" || true
    link=
    AWS_ENDPOINT_URL=http://127.0.0.1:$port
    echo "  the link carried $(<"$work/link.log")"
}

microseconds() { echo "${EPOCHREALTIME/[.,]/}"; }

mount_store() {
    "$oncefs" mount -f "$store" "$mnt" -o "cache_size=${cache_mib}m" &
    daemon=$!
    await mountpoint -q "$mnt"
}

unmount_store() {
    "$oncefs" umount "$mnt"
    wait "$daemon"
    daemon=
}
