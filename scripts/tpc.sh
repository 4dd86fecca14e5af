#!/usr/bin/env bash
# Usage: tpc.sh tpch|tpcds SCALE
#
# Prints a directory with the benchmark's queries as q01.sql and so on, its data as CSV, and tables.txt, whose
# lines are "table|columns|key". They come from DuckDB's generators, which it gets from PyPI on first use.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

kit=${1:?usage: tpc.sh tpch|tpcds SCALE}
scale=${2:?usage: tpc.sh tpch|tpcds SCALE}
release=1.5.5
packages=$tools/duckdb-$release
if [[ ! -d $packages ]]; then
    python3 -m pip --version &>/dev/null || die "pip is needed; install the package python3-pip"
    rm -rf "$packages.new"
    PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet --disable-pip-version-check --no-deps --only-binary :all: \
        --target "$packages.new" "duckdb-"{cli,extension-tpch,extension-tpcds}"==$release" >&2
    chmod +x "$packages.new/duckdb_cli/duckdb"
    mv "$packages.new" "$packages"
fi

out=$packages/$kit-$scale
if [[ ! -d $out ]]; then
    rm -rf "$out.new"
    mkdir "$out.new"
    cd "$out.new"
    duck() {
        "$packages/duckdb_cli/duckdb" -init /dev/null -bail -noheader -list -cmd 'SET autoinstall_known_extensions = false' \
            -cmd "LOAD '$packages/duckdb_extension_$kit/extensions/v$release/$kit.duckdb_extension'" data.db -c "$1"
    }
    case $kit in
    tpch) duck "CALL dbgen(sf = $scale)" ;;
    tpcds) duck "CALL dsdgen(sf = $scale, keys = true)" ;;
    *) die "unknown benchmark $kit" ;;
    esac >/dev/null
    for number in $(duck "SELECT query_nr FROM ${kit}_queries()"); do
        duck "SELECT query FROM ${kit}_queries() WHERE query_nr = $number" >"$(printf 'q%02d.sql' "$number")"
    done
    duck "SELECT table_name, string_agg(column_name || ' ' || data_type, ', ' ORDER BY column_index),
              coalesce((SELECT array_to_string(constraint_column_names, ', ') FROM duckdb_constraints() k
                        WHERE k.table_name = c.table_name AND constraint_type = 'PRIMARY KEY'), '')
          FROM duckdb_columns() c WHERE NOT internal GROUP BY 1 ORDER BY 1" >tables.txt
    while IFS='|' read -r table _; do
        duck "COPY $table TO '$table.csv' (HEADER false)" </dev/null >/dev/null
    done <tables.txt
    rm data.db
    mv "$out.new" "$out"
fi
echo "$out"
