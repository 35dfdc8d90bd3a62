"""A three-phase system assembled by scikit-fem, with active unknowns kept as identity rows.

python skfem_multiphase.py -pc_type python -pc_python_type petsc_pdas.P3
"""

import warnings

import numpy as np
import scipy.sparse as sp
import skfem
from host import solve_and_compare
from skfem.models import laplace, unit_load

EPSILON, TAU, PHASES = 0.1, 0.04, 3

basis = skfem.Basis(skfem.MeshTri.init_circle(4), skfem.ElementTriP1())
mass = unit_load.assemble(basis)
K = EPSILON**2 * (sp.diags(mass) / TAU + laplace.assemble(basis))

angles = 2 * np.pi * np.arange(PHASES) / PHASES
height = basis.doflocs.T @ [np.cos(angles), np.sin(angles)]
old = np.maximum(height - height.max(axis=1, keepdims=True) + 3 * EPSILON, 0)
old /= old.sum(axis=1, keepdims=True)

# Unknowns node by node; then the sum at each node, and the volumes of all phases but the last.
B = sp.vstack([sp.kron(sp.diags(mass), np.ones((1, PHASES))), sp.kron(mass[None], sp.eye(PHASES - 1, PHASES))])
matrix = sp.bmat([[sp.kron(K, sp.eye(PHASES)), B.T], [B, None]], format="csr")
rhs = np.r_[(mass[:, None] * (EPSILON**2 / TAU + 1) * old).ravel(), B @ old.ravel()]
warnings.simplefilter("ignore", sp.SparseEfficiencyWarning)  # enforce() adds the zero diagonal
solve_and_compare(*skfem.enforce(matrix, rhs, D=np.flatnonzero(old == 0)))
