# shellcheck shell=bash
# Settings and functions that the other scripts share. Source it; do not run it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Where setup.sh unpacks packages when it cannot install them.
tools=${OCQA_TOOLS:-${XDG_CACHE_HOME:-${HOME:-/tmp}/.cache}/pg_ocqa}

die() {
    echo "error: $*" >&2
    exit 1
}

# Finds a Rust that is not on the PATH yet, and whatever setup.sh unpacked.
find_tools() {
    local cargo_bin=${CARGO_HOME:-${HOME:-}/.cargo}/bin
    if ! command -v cargo >/dev/null && [[ -x $cargo_bin/cargo ]]; then
        PATH=$cargo_bin:$PATH
    fi
    if [[ -f $tools/env.sh ]]; then
        # shellcheck source=/dev/null
        source "$tools/env.sh"
    fi
}
find_tools

# Sets PG_CONFIG to an absolute path, pg_major to its major version and version to the extension's.
# shellcheck disable=SC2034
find_postgres() {
    local found
    found=$(command -v "${PG_CONFIG:-pg_config}") || die "${PG_CONFIG:-pg_config} not found; run 'make setup'"
    PG_CONFIG=$(realpath --no-symlinks "$found")
    export PG_CONFIG PGRX_PG_CONFIG_PATH=$PG_CONFIG
    pg_major=$("$PG_CONFIG" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
    [[ $pg_major =~ ^1[5-8]$ ]] || die "$PG_CONFIG is PostgreSQL $pg_major; pg_ocqa needs 15 to 18"
    version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$root/pg_ocqa.control")
}

# Runs apt-get or apt-cache on package lists and a cache of our own, which needs no privilege.
# They lie in $apt_home, if that is set.
private_apt() {
    local home=${apt_home:-$tools/apt}
    "$1" -o Dir::State::Lists="$home/lists" -o Dir::Cache="$home" -o Debug::NoLocking=true \
        -o APT::Sandbox::User="$(id -un)" "${@:2}"
}

# Runs a server program. PostgreSQL refuses to run as root, so root's throwaway servers belong to nobody.
as_server() {
    if ((EUID == 0)); then
        (cd / && setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@")
    else
        "$@"
    fi
}

# Stops the servers whose data lies in the sandbox directory $1, and removes it.
remove_sandbox() {
    local file pid
    for file in "$1"/*/data/postmaster.pid; do
        pid=$(head -n 1 "$file" 2>/dev/null) || continue
        # The process ID of a crashed server may have passed to another program.
        [[ /proc/$pid/cwd -ef ${file%/*} ]] || continue
        kill -QUIT "$pid" || continue
        for _ in {1..100}; do
            [[ -e $file ]] || break
            sleep 0.1
        done
    done
    rm -rf "$1"
}
