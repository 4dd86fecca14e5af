#!/usr/bin/env bash
# Prints the pg_config of a PostgreSQL with assertions, the contrib modules and ICU, in the major version of
# PG_CONFIG. On first use it builds that from Debian's source package. With assertions, the server also
# overwrites the memory that it frees, so a use after free shows.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
find_postgres

prefix=$tools/assert-$pg_major
work=$prefix.build

# Unpacks the source into the directory postgresql, from the archive that this system's packages come from.
get_source() {
    local apt_home=$work/apt only_sources=(-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=-)
    mkdir -p "$apt_home/lists/partial" "$apt_home/archives/partial"
    private_apt apt-get -qq update
    # shellcheck disable=SC2016
    private_apt apt-get indextargets --format 'deb-src $(REPO_URI) $(RELEASE) main' 'Label: Debian' |
        sort -u >sources.list
    private_apt apt-get "${only_sources[@]}" -qq update
    private_apt apt-get "${only_sources[@]}" -qq source --download-only "postgresql-$pg_major"
    # Debian's patches move files to the system's directories, which a private build must not use.
    dpkg-source --skip-patches -x ./*.dsc postgresql
}

build() {
    cd "$work"
    get_source
    # PostgreSQL's makefiles take themselves for a part of the caller's unless these are unset.
    unset MAKELEVEL MAKEFLAGS MFLAGS
    cd postgresql
    ./configure --prefix="$prefix" --enable-cassert --with-icu --without-readline CFLAGS='-O1 -g1'
    make -j "$(nproc)" world-bin
    make install-world-bin
}

if [[ ! -f $prefix/complete ]]; then
    "$root/scripts/setup.sh" --source >&2
    find_tools
    rm -rf "$prefix" "$work"
    mkdir -p "$work"
    echo "Building PostgreSQL $pg_major with assertions; the log is $work/log" >&2
    (build) >"$work/log" 2>&1
    touch "$prefix/complete"
    rm -rf "$work"
fi

# pgaudit is no contrib module, but the library that Debian built works in this server too.
audit=$("$PG_CONFIG" --pkglibdir)/pgaudit.so
if [[ -f $audit ]]; then
    cp "$audit" "$("$prefix/bin/pg_config" --pkglibdir)"
    cp "$("$PG_CONFIG" --sharedir)"/extension/pgaudit* "$("$prefix/bin/pg_config" --sharedir)/extension"
fi
echo "$prefix/bin/pg_config"
