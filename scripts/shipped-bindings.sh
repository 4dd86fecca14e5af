#!/usr/bin/env bash
# Cargo's RUSTC_WRAPPER for a server without headers. It makes pgrx use the bindings that it ships for its
# documentation, which fit a default build of PostgreSQL on x86-64 Linux. This serves tests, and no package.
set -euo pipefail

[[ ${CARGO_CRATE_NAME:-} != pgrx_pg_sys ]] || set -- "$@" --cfg docsrs
exec "$@"
