#!/usr/bin/env bash
# Builds the extension for the server of PG_CONFIG and prints the directory that holds its files.
# OCQA_PROFILE picks a Cargo profile other than release. OCQA_LIBRARY names a library to use unbuilt.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
cd "$root"

profile=${OCQA_PROFILE:-release}
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
out=$target/extension/pg$pg_major-$profile
mkdir -p "$out"
# Cargo gives the library one name for all PostgreSQL versions, so builds take turns.
exec 9>"$target/extension/lock"
flock 9

library=${OCQA_LIBRARY:-}
if [[ -z $library ]]; then
    if [[ ! -f $("$PG_CONFIG" --includedir-server)/postgres.h ]]; then
        export DOCS_RS=1 RUSTC_WRAPPER=$root/scripts/shipped-bindings.sh
    fi
    cargo build --profile "$profile" -p pg_ocqa --no-default-features --features "pg$pg_major" >&2 9>&-
    library=$target/${profile/#dev/debug}/libpg_ocqa.so
fi

new=$(mktemp -d "$target/extension/new.XXXXXX")
trap 'rm -rf "$new"' EXIT
shopt -s nullglob
LC_COLLATE=C
cp "$library" "$new/pg_ocqa.so"
cp pg_ocqa.control "$new"
join_parts() { awk 'FNR == 1 && NR > 1 { print "" } { print }' "$1"/*.sql >"$new/pg_ocqa--$2.sql"; }
join_parts sql/install "$version"
for step in sql/upgrade/*; do
    join_parts "$step" "${step##*/}"
done
for file in "$out"/*; do
    [[ -e $new/${file##*/} ]] || rm "$file"
done
mv -f "$new"/* "$out"
echo "$out"
