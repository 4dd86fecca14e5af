#!/usr/bin/env bash
# Usage: server.sh [COMMAND...]
#
# Runs COMMAND (by default, psql) against a throwaway server that has a fresh build of pg_ocqa, and then
# removes the server. COMMAND finds it through PGHOST, PGUSER and PGDATABASE, and its log through
# OCQA_SERVER_LOG. OCQA_SETTINGS may hold lines for postgresql.conf.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

sandbox=$(mktemp -d "${TMPDIR:-/tmp}/pg_ocqa.XXXXXX")
trap 'remove_sandbox "$sandbox"' EXIT
chmod 755 "$sandbox"
bin=$("$root/scripts/stage.sh" "$sandbox/postgres")

# No setting of the caller's may lead a client to another server.
for name in "${!PG@}"; do
    [[ $name == PG_CONFIG ]] || unset "$name"
done
home=$sandbox/cluster
export PATH=$bin:$PATH LD_LIBRARY_PATH=$sandbox/postgres/libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
export PGHOST=$home PGPORT=5432 PGUSER=postgres PGDATABASE=postgres OCQA_SERVER_LOG=$home/log
mkdir -m 700 "$home"
((EUID != 0)) || chown nobody "$home"

as_server "$bin/initdb" -D "$home/data" -U postgres -A trust -E UTF8 --locale=C.UTF-8 --no-sync >/dev/null
cat >>"$home/data/postgresql.conf" <<CONF
listen_addresses = ''
unix_socket_directories = '$home'
fsync = off
${OCQA_SETTINGS:-}
CONF
as_server "$bin/pg_ctl" start -s -D "$home/data" -l "$home/log" </dev/null || die "$(<"$home/log")"
psql -X -q -v ON_ERROR_STOP=1 -c 'CREATE EXTENSION pg_ocqa' </dev/null
"${@:-psql}"
