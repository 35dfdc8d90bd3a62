#!/usr/bin/env bash
# Run the suite with every index in the kernels checked. A copy is built, so the checkout's own kernels stay fast.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$PWD/.venv/bin/python
copy=build/checked

mkdir -p "$copy"
find "$copy" -name '*.py' -delete
tar c --exclude '*.so' --exclude __pycache__ --exclude results \
    benchmarks docs examples meshes petsc_pdas tests README.md pyproject.toml setup.cfg setup.py | tar x -C "$copy"
cd "$copy"
export PETSC_PDAS_CHECKED=1 PYTHONPATH=$PWD
"$python" -W ignore setup.py -q build_ext --inplace
if [ $# -gt 0 ]; then exec "$python" -m pytest -q "$@"; fi
../../scripts/test.sh "$python"
