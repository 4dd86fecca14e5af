#!/usr/bin/env bash
# Checks the format of the Rust code, and runs clippy and shellcheck.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
cd "$root"

shellcheck --external-sources scripts/*.sh .ci/run
cargo fmt --all --check
cargo clippy --workspace --exclude pg_ocqa --all-targets -- -D warnings
cargo clippy -p pg_ocqa --all-targets --no-default-features --features "pg$pg_major" -- -D warnings
