#!/usr/bin/env bash
# Makes a sandbox directory for throwaway servers and prints its path. When standard input closes, which
# it does however the caller ends, stops those servers and removes the directory.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

sandbox=$(mktemp -d "${TMPDIR:-/tmp}/pg_ocqa.XXXXXX")
trap 'remove_sandbox "$sandbox"' EXIT
chmod 755 "$sandbox"
echo "$sandbox"
exec >/dev/null 2>&1
while read -r _; do :; done
