#!/usr/bin/env bash
# Run the plug-ins and the solver in other programs: C clients, compiled against Debian's PETSc, and FEniCSx.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/common.sh
tree=$(debian_petsc_dir)
[ -n "$tree" ] || { echo "This needs Debian's python3-petsc4py." >&2; exit 1; }
version=$(basename "$(dirname "$tree")")
version=${version#petsc}
apt_install "libpetsc-real$version-dev" "libpetsc$version-dev-examples" python3-dev pkg-config gcc python3-dolfinx
PETSC_TUTORIALS=/usr/share/petsc/$version/share/petsc/examples/src PKG_CONFIG_PATH=$tree/lib/pkgconfig \
    .venv/bin/python -m pytest -q tests/pc/test_c_clients.py tests/host/test_clients.py
