#!/bin/sh
# Makes .venv from a Python that can open AequilibraE projects, and installs what is missing. Safe to repeat.
set -eu
cd "$(dirname "$0")/.."

apt_install() {
    if ! command -v apt-get >/dev/null; then
        echo "Install $1 (on Debian: $2), then run this again." >&2
        exit 1
    fi
    echo "Installing $1 with apt: $2"
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $2 >/dev/null
}

# The first Python on PATH, pyenv's above all, may be built without SQLite extensions.
suitable() {
    "$1" -c 'import ensurepip, sqlite3, sys
sqlite3.Connection.enable_load_extension
sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

find_python() {
    for python in "${PYTHON:-python3}" /usr/bin/python3 python3.13 python3.12 python3.11; do
        suitable "$python" && return
    done
    return 1
}

if ! suitable .venv/bin/python || ! [ -x .venv/bin/pip ]; then
    find_python || apt_install "Python" "python3 python3-venv"
    find_python || { echo "Set PYTHON to a Python 3.11 or later whose sqlite3 can load extensions." >&2; exit 1; }
    echo "Creating .venv with $python"
    "$python" -m venv --clear .venv
fi

has_spatialite() {
    .venv/bin/python -c 'import sqlite3
connection = sqlite3.connect(":memory:")
connection.enable_load_extension(True)
connection.load_extension("mod_spatialite")' 2>/dev/null
}

has_browser() {
    { command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null
}

# Projects need SpatiaLite, and the report's tests open it in a browser. Both install while pip works.
names= packages= apt=
has_spatialite || names=SpatiaLite packages=libsqlite3-mod-spatialite
if [ "${1:-}" = browser ] && ! has_browser; then
    names="${names:+$names and }Chromium" packages="--no-install-recommends chromium $packages"
fi
if [ -n "$packages" ]; then
    [ "$(id -u)" = 0 ] || ! command -v sudo >/dev/null || ! command -v apt-get >/dev/null || sudo -v
    apt_install "$names" "$packages" &
    apt=$!
fi

if ! cmp -s pyproject.toml .venv/installed.toml; then
    echo "Installing aeq_capacity and its dependencies"
    .venv/bin/pip install --quiet --no-compile --editable ".[dev]"
    .venv/bin/python -m compileall -qq -j 0 -x '/(tests|mypy|pip)/' .venv/lib || true  # far quicker than pip's way
    cp pyproject.toml .venv/installed.toml
fi
[ -z "$apt" ] || wait "$apt"
