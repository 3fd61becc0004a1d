#!/bin/sh
# Makes or updates .venv from the pinned versions. Needs no root rights.
#
#   tools/environment.sh [tests] [benchmarks] [rivals]
#
# ECOTONE_BUILD forces a build of DOLFINx: conda, conda-openmpi or wheel. Without it, the first is
# taken if it can be made, and the last otherwise.
set -eu
cd "$(dirname "$0")/.."

install="pip install --quiet --disable-pip-version-check --root-user-action=ignore"
pip=".venv/bin/python -m $install"
open_mpi=openmpi=5.0.10

fail() {
    echo "$1" >&2
    exit 1
}

# Standard input is what a step depends on. Has the step named $1 succeeded with the same?
is_done() {
    [ "$(cksum)" = "$(cat ".venv/$1.done" 2>/dev/null)" ]
}

mark_done() {
    cksum >".venv/$1.done"
}

# Runs a command unless it has succeeded before with the same standard input.
once() {
    step=$1
    shift
    state=$(cat)
    if ! printf '%s\n' "$state" | is_done "$step"; then
        "$@"
        printf '%s\n' "$state" | mark_done "$step"
    fi
}

find_conda() {
    command -v micromamba || command -v mamba || command -v conda
}

# The three tools read a file of packages in different ways, but a list in the same way.
conda_packages() {
    mpi='&'
    [ "$1" = conda ] || mpi=$open_mpi
    sed -n '/^dependencies:/,$ s/^ *- \([^ ]*\).*/\1/p' environment.yml | sed "s/^mpich=.*/$mpi/"
}

# A conda environment holds its own path, so one that has moved is made again.
conda_recipe() {
    pwd
    conda_packages "$1"
}

# Lets a conda environment serve as a venv does: without activation, and apart from ~/.local.
adapt_conda() {
    .venv/bin/python -I - <<'END'
import sys, sysconfig, venv
from pathlib import Path

builder = venv.EnvBuilder(prompt="ecotone")
context = builder.ensure_directories(sys.prefix)
builder.create_configuration(context)
builder.setup_scripts(context)

# DOLFINx looks for its compiler on PATH.
Path(sysconfig.get_path("purelib"), "own-programs-first.pth").write_text(
    "import os, sys; own = sys.prefix + '/bin:'; path = os.environ.get('PATH', os.defpath);"
    " os.environ['PATH'] = own + path.removeprefix(own)\n"
)
END
}

create_conda() {
    # Python would split the path of its compiler's folder at the space.
    case $PWD in *[[:space:]]*)
        echo "A conda environment cannot lie in a path with a space." >&2
        return 1
        ;;
    esac
    conda_packages "$1" | xargs "$(find_conda)" create --yes --quiet --prefix "$PWD/.venv" \
        --override-channels --channel conda-forge >.venv.log 2>&1 || {
        tail -n 20 .venv.log >&2
        return 1
    }
    adapt_conda && .venv/bin/python -c 'import mpi4py.MPI, dolfinx'
}

# If this fails, the environment that was there is put back.
make_conda() {
    echo "Making .venv from environment.yml with $(find_conda). This takes a minute or more."
    rm -rf .venv.before
    [ ! -e .venv ] || mv .venv .venv.before
    if create_conda "$1"; then
        conda_recipe "$1" | mark_done conda
        rm -rf .venv.before .venv.log
        return 0
    fi
    rm -rf .venv
    [ ! -e .venv.before ] || mv .venv.before .venv
    return 1
}

use_conda() {
    if ! conda_recipe "$1" | is_done conda; then
        find_conda >/dev/null || fail "ECOTONE_BUILD=$1 needs micromamba, mamba or conda on PATH."
        make_conda "$1" || return 1
    fi
    mpi=MPICH
    [ "$1" = conda ] || mpi="Open MPI"
    echo "Using conda-forge's DOLFINx with $mpi, in .venv."
}

suitable() {
    "$1" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    pyenv="${PYENV_ROOT:-${HOME:-}/.pyenv}/versions"
    # pyenv's shims fail for versions that are not selected, so look behind them too.
    for candidate in ${PYTHON:-} python3.12 "$pyenv"/3.12*/bin/python \
        python3 python3.13 python3.14 "$pyenv"/3.1[3-9]*/bin/python; do
        # The Python of an activated environment is about to be deleted.
        [ "$(command -v "$candidate")" != "$PWD/.venv/bin/$candidate" ] || continue
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "Ecotone needs Python 3.12 or later with venv. Install one, or set PYTHON=/its/path."
}

use_wheel() {
    echo "Using the DOLFINx wheel, in .venv: $1."
    if [ -d .venv/conda-meta ] || ! suitable .venv/bin/python; then
        [ "$(uname -sm)" = "Linux x86_64" ] ||
            fail "The DOLFINx wheel is for Linux on x86-64. See docs/clusters.md for other ways."
        python=$(find_python)
        "$python" -m venv --clear .venv
    fi
    once packages $pip --no-compile -r requirements.txt <requirements.txt
}

use_best() {
    unmade="conda-forge's could not be made (ECOTONE_BUILD=conda tries again)"
    if ! conda_recipe conda | is_done conda && ! find_conda >/dev/null; then
        use_wheel "no micromamba, mamba or conda is on PATH"
    elif conda_recipe conda | is_done conda-failed; then
        use_wheel "$unmade"
    elif ! use_conda conda; then
        use_wheel "$unmade"
        conda_recipe conda | mark_done conda-failed
    fi
}

# Devito needs an older NumPy than Ecotone's.
make_rivals() {
    .venv/bin/python -m venv --clear .venv/rivals
    .venv/rivals/bin/python -m $install --no-compile -r benchmarks/rivals.txt
}

case ${ECOTONE_BUILD:-} in
    "") use_best ;;
    wheel) use_wheel "ECOTONE_BUILD asks for it" ;;
    conda | conda-openmpi) use_conda "$ECOTONE_BUILD" || fail ".venv could not be made." ;;
    *) fail "ECOTONE_BUILD must be conda, conda-openmpi or wheel, not $ECOTONE_BUILD." ;;
esac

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
