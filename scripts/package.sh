#!/usr/bin/env bash
# Usage: package.sh [DIRECTORY]
#
# Builds a tarball and a .deb for the PostgreSQL version of PG_CONFIG in DIRECTORY (by default, dist),
# and prints their paths.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres
umask 022

dist=${1:-$root/dist}
files=$("$root/scripts/build.sh")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$dist"

name=pg_ocqa-$version-pg$pg_major-linux-$(uname -m)
tree=$work/$name
mkdir "$tree"
install -m 644 "$files"/* "$root/LICENSE" "$tree"
[[ ! -f $root/README.md ]] || install -m 644 "$root/README.md" "$tree"
install -m 755 "$root/scripts/install.sh" "$tree"
strip --strip-unneeded "$tree/pg_ocqa.so"
echo "$pg_major" >"$tree/PG_MAJOR"
tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner -czf "$dist/$name.tar.gz" "$name"
echo "$dist/$name.tar.gz"

if ! command -v dpkg-deb >/dev/null; then
    echo "dpkg-deb not found, so no .deb was built" >&2
    exit
fi
package=postgresql-$pg_major-pg-ocqa
architecture=$(dpkg --print-architecture)
glibc=$(objdump -T "$tree/pg_ocqa.so" | grep -o 'GLIBC_[0-9.]*' | sort --version-sort | tail -n 1)
deb=$work/deb
install -D -m 644 -t "$deb/usr/lib/postgresql/$pg_major/lib" "$tree/pg_ocqa.so"
install -D -m 644 -t "$deb/usr/share/postgresql/$pg_major/extension" "$tree/pg_ocqa.control" "$tree"/*.sql
install -D -m 644 "$tree/LICENSE" "$deb/usr/share/doc/$package/copyright"
mkdir "$deb/DEBIAN"
cat >"$deb/DEBIAN/control" <<CONTROL
Package: $package
Version: $version-1
Architecture: $architecture
Maintainer: The pg_ocqa contributors
Section: database
Priority: optional
Installed-Size: $(du -sk "$deb/usr" | cut -f 1)
Depends: postgresql-$pg_major, libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Description: repair frequencies for queries over tables that break their keys
 This PostgreSQL extension gives each answer of a query the share of the
 repairs of the database in which it holds.
CONTROL
dpkg-deb --root-owner-group --build "$deb" "$dist/${package}_$version-1_$architecture.deb" >/dev/null
echo "$dist/${package}_$version-1_$architecture.deb"
