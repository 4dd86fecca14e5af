#!/usr/bin/env bash
# Usage: install.sh [--uninstall] [DIRECTORY]
#
# Installs the files of pg_ocqa from DIRECTORY (by default, the one that holds this script) into the
# server of PG_CONFIG, below DESTDIR if that is set. This script ships in the tarball, so it stands alone.
set -euo pipefail

uninstall=false
if [[ ${1:-} == --uninstall ]]; then
    uninstall=true
    shift
fi
files=${1:-$(dirname "$0")}
pg_config=${PG_CONFIG:-pg_config}
lib=${DESTDIR:-}$("$pg_config" --pkglibdir)
share=${DESTDIR:-}$("$pg_config" --sharedir)/extension

sudo=()
if [[ -z ${DESTDIR:-} && ! (-w $lib && -w $share) ]]; then
    if ! command -v sudo >/dev/null; then
        echo "error: cannot write to $lib and $share; run this as root" >&2
        exit 1
    fi
    sudo=(sudo)
fi

if $uninstall; then
    "${sudo[@]}" rm -f "$lib/pg_ocqa.so" "$share/pg_ocqa.control" "$share"/pg_ocqa--*.sql
    exit
fi

server=$("$pg_config" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
if [[ -f $files/PG_MAJOR && $(<"$files/PG_MAJOR") != "$server" ]]; then
    echo "error: these files are for PostgreSQL $(<"$files/PG_MAJOR"), but $pg_config is $server" >&2
    exit 1
fi

umask 022
"${sudo[@]}" mkdir -p "$lib" "$share"
# A rename leaves running backends with the old library intact, and never shows new ones half a file.
"${sudo[@]}" install -m 755 "$files/pg_ocqa.so" "$lib/pg_ocqa.so.new"
"${sudo[@]}" mv -f "$lib/pg_ocqa.so.new" "$lib/pg_ocqa.so"
"${sudo[@]}" install -m 644 "$files"/pg_ocqa--*.sql "$files/pg_ocqa.control" "$share"
