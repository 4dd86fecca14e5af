#!/usr/bin/env bash
# Usage: with-tools.sh COMMAND...
#
# Runs COMMAND with the tools that setup.sh found or unpacked, and with PG_CONFIG set.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
exec "$@"
