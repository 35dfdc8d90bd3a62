#!/usr/bin/env bash
# Run the suite against the current petsc4py from PyPI, which has neither hypre nor MUMPS.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
venv=${1:-.venv-pypi}
if ! "$venv/bin/python" -c 'from petsc4py import PETSc' 2>/dev/null; then
    apt_install build-essential python3-dev python3-venv openmpi-bin libopenmpi-dev libopenblas-dev "${GMSH_LIBRARIES[@]}"
    /usr/bin/python3 -m venv "$venv"
    echo "Compiling PETSc, which takes several minutes."
    "$venv/bin/pip" install -q -U pip wheel setuptools cython numpy scipy mpi4py
    PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-debugging=0" "$venv/bin/pip" install -q petsc
    "$venv/bin/pip" install -q --no-build-isolation petsc4py
fi
"$venv/bin/pip" install -q -e '.[test]'
"$venv/bin/python" -m pytest -q
