#!/bin/sh
# Makes or updates .venv from the pinned versions. Needs no root rights.
set -eu
cd "$(dirname "$0")/.."

suitable() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    pyenv="${PYENV_ROOT:-${HOME:-}/.pyenv}/versions"
    # pyenv's shims fail for versions that are not selected, so look behind them too.
    for candidate in ${PYTHON:-} python3.12 "$pyenv"/3.12*/bin/python \
        python3 python3.13 python3.14 "$pyenv"/3.1[3-9]*/bin/python; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    echo "Ecotone needs Python 3.12 or later with venv. Install one, or set PYTHON=/its/path." >&2
    return 1
}

# Runs a command unless it has succeeded before with the same standard input.
once() {
    stamp=".venv/$1.done"
    shift
    state=$(cksum)
    [ "$(cat "$stamp" 2>/dev/null)" = "$state" ] || { "$@" && echo "$state" >"$stamp"; }
}

# Devito needs an older NumPy than Ecotone's.
make_rivals() {
    .venv/bin/python -m venv --clear .venv/rivals &&
        .venv/rivals/bin/python -m $install --no-compile -r benchmarks/rivals.txt
}

if ! suitable .venv/bin/python; then
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        echo "The DOLFINx wheel is for Linux on x86-64. See docs/clusters.md for other ways." >&2
        exit 1
    fi
    python=$(find_python)
    "$python" -m venv --clear .venv
fi
install="pip install --quiet --disable-pip-version-check"
pip=".venv/bin/python -m $install"
once packages $pip --no-compile -r requirements.txt <requirements.txt
# A strict editable install links each file, so it is repeated when the set of files changes.
{ pwd; cat pyproject.toml; find app forms scenarios -type f ! -name '*.pyc' | sort; } |
    once ecotone $pip --no-deps --no-build-isolation -e . --config-settings editable_mode=strict
for extra in "$@"; do
    if [ "$extra" = rivals ]; then
        once rivals make_rivals <benchmarks/rivals.txt
    else
        once "$extra" $pip --no-compile -r "$extra/requirements.txt" <"$extra/requirements.txt"
    fi
done
