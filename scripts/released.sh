#!/usr/bin/env bash
# Usage: released.sh VERSION
#
# Builds a release from the repository's history, for the server of PG_CONFIG, and prints the directory that
# holds its files. If OCQA_RELEASED names a directory with a subdirectory VERSION, that is used unbuilt.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

release=${1:?usage: released.sh VERSION}
case $release in
0.1.0) commit=9eb6ebb ;;
0.2.0) commit=fff4993 ;;
*) die "there is no release $release" ;;
esac

if [[ -n ${OCQA_RELEASED:-} && -d $OCQA_RELEASED/$release ]]; then
    echo "$OCQA_RELEASED/$release"
    exit
fi
cd "$root"
git cat-file -e "$commit^{commit}" 2>/dev/null || die "release $release is commit $commit, which this copy lacks"
# It has a target directory of its own, since all the libraries have the same name.
source=$(realpath -m "${CARGO_TARGET_DIR:-target}")/released/$release
mkdir -p "$source"
git archive "$commit" | tar -x -C "$source"
env -u CARGO_TARGET_DIR -u OCQA_LIBRARY -u OCQA_PROFILE "$source/scripts/build.sh"
