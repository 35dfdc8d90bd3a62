#!/usr/bin/env bash
# Install the committed code from an sdist, a wheel and a git URL, and run the main job outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

git clone -q . "$scratch/clone"
(cd "$scratch/clone" && "$checkout/.venv/bin/python" -W ignore setup.py -q sdist --dist-dir "$scratch")
.venv/bin/python -m pip wheel -q --no-deps -w "$scratch" "$scratch/clone"
rm -rf "$scratch/clone"
cd "$scratch"
for source in petsc_pdas-*.tar.gz petsc_pdas-*.whl "git+file://$checkout"; do
    "$checkout/.venv/bin/python" -m venv --clear --system-site-packages venv
    cp "$checkout"/.venv/lib/*/site-packages/petsc4py-location.pth venv/lib/*/site-packages/
    venv/bin/python -m pip install -q -c "$checkout/.venv/constraints.txt" "$source"
    mpiexec -n 2 venv/bin/petsc-pdas -problem grains -phases 6 -epsilon 0.02 -mesh_level 1 -max_time 0.02 \
        -pc_type python -pc_python_type petsc_pdas.P3 -output run -overwrite
    mpiexec -n 2 venv/bin/petsc-pdas -problem grains -phases 6 -epsilon 0.02 -max_time 0.02 -output run -overwrite
    venv/bin/python -c 'import petsc_pdas as p; assert p.load("run").u.shape[1] == 6 and "/venv/" in p.__file__'
    echo "Installed and ran: $source"
done
