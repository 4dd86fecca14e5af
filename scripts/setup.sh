#!/usr/bin/env bash
# Usage: setup.sh [--lint | --source]
#
# Gets what building and testing need. With --lint it also gets the rest of what CI needs: the linters,
# the psycopg driver and pgaudit. With --source it also gets what building PostgreSQL itself needs.
# Does nothing if all is there.
# Debian packages are installed as root or through sudo; otherwise, or if OCQA_NO_SUDO is set, they are
# unpacked into a private directory. Rust always goes there, so that it displaces no other Rust.
# No system cluster is created, started or changed.
set -euo pipefail
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

lint=false
from_source=false
[[ ${1:-} != --lint ]] || lint=true
[[ ${1:-} != --source ]] || from_source=true
least_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$root/Cargo.toml")
pg_config=${PG_CONFIG:-pg_config}
unpacked=$tools/root

has() { command -v "$1" >/dev/null; }
at_least() { printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet; }
has_rust() { has cargo && has rustc && at_least "$(rustc --version | cut -d ' ' -f 2)" "$least_rust"; }
has_linters() { ! $lint || { cargo clippy --version && cargo fmt --version; } &>/dev/null; }
has_server() { has "$pg_config" && [[ -x $("$pg_config" --bindir 2>/dev/null)/postgres ]]; }
has_headers() { has "$pg_config" && [[ -f $("$pg_config" --includedir-server 2>/dev/null)/postgres.h ]]; }
has_pgaudit() { has "$pg_config" && [[ -f $("$pg_config" --pkglibdir 2>/dev/null)/pgaudit.so ]]; }
has_libclang() {
    [[ -n ${LIBCLANG_PATH:-} ]] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

refresh_lists() {
    [[ -z ${refreshed:-} ]] || return 0
    has apt-get || die "install Rust $least_rust, a C compiler, libclang, and PostgreSQL with its headers"
    mkdir -p "$tools/apt/lists/partial" "$tools/apt/archives/partial"
    private_apt apt-get -qq update
    refreshed=true
}

# The PostgreSQL version to get packages for: that of PG_CONFIG, an installed server's, or Debian's own.
wanted_major() {
    local major
    major=$(compgen -G '/usr/lib/postgresql/*/bin/postgres' | cut -d / -f 5 | sort -n | tail -n 1) || true
    if [[ -n ${PG_CONFIG:-} || -z $major ]] && "$pg_config" --version &>/dev/null; then
        major=$("$pg_config" --version | sed -E 's/^PostgreSQL ([0-9]+).*/\1/')
    fi
    echo "${major:-$(private_apt apt-cache depends postgresql | sed -n 's/.*Depends: postgresql-//p')}"
}

write_environment() {
    local bin=$unpacked/usr/bin platform libraries path
    platform=$(cc -print-multiarch)
    libraries=$unpacked/usr/lib/$platform:$unpacked/lib/$platform:$unpacked/usr/lib
    {
        for path in "$unpacked"/usr/lib/postgresql/*/bin "$tools"/rustup/toolchains/*/bin; do
            [[ ! -d $path ]] || bin=$path:$bin
        done
        printf "export PATH=%q:\$PATH\n" "$bin"
        printf "export LD_LIBRARY_PATH=%q\${LD_LIBRARY_PATH:+:\$LD_LIBRARY_PATH}\n" "$libraries"
        for path in "$unpacked"/usr/lib/llvm-*/lib; do
            [[ ! -e $path/libclang.so ]] || printf 'export LIBCLANG_PATH=%q\n' "$path"
        done
        for path in "$unpacked"/usr/lib/llvm-*/lib/clang/*/include; do
            [[ ! -d $path ]] || printf 'export BINDGEN_EXTRA_CLANG_ARGS=%q\n' "-isystem '$path'"
        done
    } >"$tools/env.sh"
    find_tools
}

# Unpacks packages, and those of their dependencies that the system lacks.
unpack() {
    echo "Unpacking into $unpacked: $*" >&2
    private_apt apt-get -qq install --download-only --reinstall --no-install-recommends "$@"
    local package
    for package in "$tools"/apt/archives/*.deb; do
        dpkg-deb --extract "$package" "$unpacked"
        rm "$package"
    done
    # This wrapper looks for PostgreSQL in the system's directories.
    rm -f "$unpacked/usr/bin/pg_config"
    write_environment
}

# Installs packages with the command prefix in `as_root`.
install_packages() {
    echo "Installing: $*" >&2
    # shellcheck disable=SC2016
    "${as_root[@]}" bash -euc '
        conf=/etc/postgresql-common/createcluster.d/pg_ocqa-setup.conf
        trap "rm -f $conf" EXIT
        mkdir -p "${conf%/*}"
        echo "create_main_cluster = false" >"$conf"
        apt-get -qq update
        DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
            apt-get -qq install --no-install-recommends --no-upgrade --no-remove "$@"
    ' bash "$@"
}

can_install() {
    as_root=()
    ((EUID != 0)) || return 0
    as_root=(sudo)
    [[ -z ${OCQA_NO_SUDO:-} ]] && has sudo && { sudo -n true 2>/dev/null || sudo -v; }
}

get_packages() {
    local packages=() postgres=() major
    has cc && [[ -f /usr/include/stdio.h ]] || packages+=(gcc libc6-dev)
    has make || packages+=(make)
    has git || packages+=(git)
    has_libclang || packages+=(libclang-dev)
    [[ -d /etc/ssl/certs ]] || packages+=(ca-certificates)
    ! $lint || has shellcheck || packages+=(shellcheck)
    ! $lint || /usr/bin/python3 -c 'import psycopg' 2>/dev/null || packages+=(python3-psycopg)
    if $from_source; then
        has bison && has flex && has perl && has dpkg-source || packages+=(bison flex perl dpkg-dev)
        pkg-config --exists icu-uc zlib 2>/dev/null || packages+=(pkg-config libicu-dev zlib1g-dev)
    fi
    if ! has_server || ! has_headers; then
        refresh_lists
        major=$(wanted_major)
        postgres=("postgresql-$major" "postgresql-client-$major" "postgresql-server-dev-$major")
    fi
    if $lint && ! has_pgaudit; then
        refresh_lists
        postgres+=("postgresql-$(wanted_major)-pgaudit")
    fi
    ((${#packages[@]} + ${#postgres[@]} > 0)) || return 0

    refresh_lists
    if can_install; then
        install_packages "${packages[@]}" "${postgres[@]}"
    elif [[ ${packages[0]:-} == gcc ]]; then
        die "a C compiler is needed; ask an administrator to run 'apt-get install gcc libc6-dev'"
    else
        unpack "${packages[@]}" "${postgres[@]}"
    fi
    hash -r
    has_server || die "$pg_config does not belong to a server; set PG_CONFIG"
    has_headers || die "$pg_config has no server headers; set PG_CONFIG"
}

offers_rust() {
    local offered
    offered=$(private_apt apt-cache policy "$1" | sed -n 's/ *Candidate: \([0-9]\)/\1/p')
    [[ -n $offered ]] && at_least "$offered" "$least_rust"
}

get_rust() {
    if has_rust; then
        has_linters && return
        has rustup && rustup component add clippy rustfmt && has_linters && return
    fi
    refresh_lists
    if offers_rust rustc; then
        unpack rustc libstd-rust-dev cargo rust-clippy rustfmt
    elif offers_rust rustc-web; then
        unpack rustc-web libstd-rust-web-dev cargo-web rust-web-clippy rustfmt-web
    else
        has rustup || unpack rustup
        RUSTUP_HOME=$tools/rustup rustup toolchain install stable --no-self-update --profile minimal \
            --component clippy,rustfmt
        write_environment
    fi
    hash -r
    has_rust || die "could not get Rust $least_rust or later; install it with rustup"
}

get_packages
get_rust
