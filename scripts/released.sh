#!/usr/bin/env bash
# Builds release 0.1.0 from the repository's history, for the server of PG_CONFIG, and prints the
# directory that holds its files. OCQA_RELEASED names such a directory to use unbuilt.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
commit=9eb6ebb

if [[ -n ${OCQA_RELEASED:-} ]]; then
    echo "$OCQA_RELEASED"
    exit
fi
cd "$root"
git cat-file -e "$commit^{commit}" 2>/dev/null || die "release 0.1.0 is commit $commit, which this copy lacks"
# It has a target directory of its own, since both libraries have the same name.
source=$(realpath -m "${CARGO_TARGET_DIR:-target}")/released
mkdir -p "$source"
git archive "$commit" | tar -x -C "$source"
env -u CARGO_TARGET_DIR -u OCQA_LIBRARY -u OCQA_PROFILE "$source/scripts/build.sh"
