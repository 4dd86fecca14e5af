#!/usr/bin/env bash
# Usage: stage.sh DIRECTORY [--bare]
#
# Makes a private copy of the PostgreSQL of PG_CONFIG below DIRECTORY, with a fresh build of pg_ocqa in
# it unless --bare is given, and prints the copy's bin directory. PostgreSQL finds its files relative to
# its executable, so the copy works where it lies, given DIRECTORY/libraries in LD_LIBRARY_PATH.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
stage=${1:?usage: stage.sh DIRECTORY [--bare]}
bin=$("$PG_CONFIG" --bindir)
lib=$("$PG_CONFIG" --pkglibdir)
share=$("$PG_CONFIG" --sharedir)
[[ -x $bin/postgres ]] || die "no server in $bin; run 'make setup'"

mkdir -p "$stage$bin" "$stage$lib" "$stage$share" "$stage/libraries"
for program in postgres initdb psql pgbench vacuumdb "$bin"/pg_*; do
    cp -L "$bin/${program##*/}" "$stage$bin"
done
cp -L "$lib"/*.so "$stage$lib"
[[ ! -f $lib/llvmjit_types.bc ]] || cp -L "$lib/llvmjit_types.bc" "$stage$lib"
[[ ! -d $lib/bitcode ]] || ln -s "$lib/bitcode" "$stage$lib"
find "$share" -mindepth 1 -maxdepth 1 ! -name man ! -name tsearch_data -exec cp -RL -t "$stage$share" {} +
cp -R "$share/tsearch_data" "$stage$share"
rm -f "$stage$lib/pg_ocqa.so" "$stage$share"/extension/pg_ocqa{.control,--*.sql}
# Shared libraries from outside the system's directories may be out of the server account's reach.
ldd "$bin/postgres" "$bin/psql" "$lib/libpqwalreceiver.so" |
    sed -nE '\,=> /(usr/)?lib(64)?/,d; s,.* => (/.*) \(0x.*,\1,p' |
    xargs -r -d '\n' -n 1 cp -Lf -t "$stage/libraries"

if [[ ${2:-} != --bare ]]; then
    files=$("$root/scripts/build.sh")
    DESTDIR=$stage "$root/scripts/install.sh" "$files"
fi
chmod -R a+rX "$stage"
echo "$stage$bin"
