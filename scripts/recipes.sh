#!/usr/bin/env bash
# Runs the recipes of docs/guide/applications.md against the server of PGHOST: the dbt project in examples/dbt,
# and the page's Python. Gets their packages from PyPI on first use.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

python=$tools/recipes-1
if [[ ! -e $python/ready ]]; then
    python3 -m venv --clear "$python" || die "venv is needed; install the package python3-venv"
    "$python/bin/pip" install --quiet --disable-pip-version-check --only-binary :all: \
        'dbt-core~=1.10.0' 'dbt-postgres~=1.9.0' pandas 'psycopg[binary]' sqlalchemy
    touch "$python/ready"
fi

project=$(mktemp -d)
trap 'rm -rf "$project"' EXIT
cp -r "$root/examples/dbt/." "$project"
cd "$project"
export DO_NOT_TRACK=1 DBT_SEND_ANONYMOUS_USAGE_STATS=false DBT_VERSION_CHECK=false

# The second run replaces the table, and the third only the view.
"$python/bin/dbt" build
"$python/bin/dbt" build
"$python/bin/dbt" build --select customer_region

page=$root/docs/guide/applications.md
block() { awk -v fence='```' -v kind="$1" '$0 == fence { inside = 0 } inside { print } $0 == fence kind { inside = 1 }' "$page"; }
block python | "$python/bin/python" - | diff <(block pycon) - || die "the Python of $page prints something else"

psql -X -q -c "SELECT ocqa.drop_rule('customer', 'one_row_for_an_id')" >/dev/null
if "$python/bin/dbt" test >lost.log || [[ $(grep -c 'Database Error' lost.log) -lt 2 ]]; then
    die "both tests must fail once the rule is lost: $(<lost.log)"
fi
echo "The recipes work."
