"""One time step as a variational inequality for a SNES: ours, or PETSc's own around one of our preconditioners.

The result is compared with PETSc's solver around an LU factorisation.

python vi_step.py -snes_type python -snes_python_type petsc_pdas.PDAS
python vi_step.py -snes_type vinewtonrsls -pc_type python -pc_python_type petsc_pdas.P3 -ksp_rtol 1e-12
"""

import numpy as np
import scipy.sparse as sp
from host import PETSc, distributed, gathered, vector

SIDE, PHASES, EPSILON, TAU = 20, 3, 0.07, 0.005

line = sp.diags([-1.0, 1], [0, 1], (SIDE - 1, SIDE))
mass = np.full(SIDE**2, 1 / SIDE**2)
K = EPSILON**2 * (sp.diags(mass) / TAU + sp.kronsum(line.T @ line, line.T @ line))
y, x = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j].reshape(2, -1)
height = np.array([x * np.cos(angle) + y * np.sin(angle) for angle in (0.2, 2.0, 4.4)])
old = np.maximum(height - height.max(axis=0) + 0.3, 0)
old = (old / old.sum(axis=0)).ravel()

B = sp.vstack([sp.kron(np.ones((1, PHASES)), sp.diags(mass)), sp.kron(sp.eye(PHASES - 1, PHASES), mass[None])])
matrix = sp.bmat([[sp.kron(sp.eye(PHASES), K), B.T], [B, None]], format="csr")
rhs = np.r_[np.tile(mass, PHASES) * (EPSILON**2 / TAU + 1) * old, B @ old]
matrix += sp.diags(1e-300 * (matrix.diagonal() == 0))  # PETSc's LU wants the zero diagonal stored
matrix.data[matrix.data == 1e-300] = 0
mat = distributed(matrix)
load = vector(mat, rhs)


def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    mat.mult(x, f)
    f.axpy(-1.0, load)


def step(prefix: str) -> tuple[np.ndarray, list[int]]:
    snes, sizes = PETSc.SNES().create(), []
    snes.setOptionsPrefix(prefix)
    snes.setFunction(residual, mat.createVecLeft())
    snes.setJacobian(lambda *_: None, mat)
    snes.setTolerances(rtol=1e-13, atol=1e-13)
    defaults = {"snes_type": "vinewtonrsls", "snes_linesearch_type": "basic", "snes_vi_zero_tolerance": 1e-14}
    if prefix:
        defaults |= {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_type": "lu"}
        defaults |= {
            "redundant_pc_factor_zeropivot": 1e-30,
            "redundant_pc_factor_mat_ordering_type": "natural",
        }
    for name, value in defaults.items():
        if not PETSc.Options(prefix).hasName(name):
            PETSc.Options(prefix)[name] = value
    snes.setFromOptions()
    lower = np.r_[np.zeros(len(old)), np.full(B.shape[0], PETSc.NINFINITY)]
    snes.setVariableBounds(vector(mat, lower), vector(mat, np.full(len(rhs), PETSc.INFINITY)))
    snes.getKSP().setMonitor(lambda ksp, k, _: k or sizes.append(ksp.getOperators()[0].getSize()[0]))
    solution = vector(mat, np.r_[old, np.ones(SIDE**2), np.zeros(PHASES - 1)])
    snes.solve(None, solution)
    if snes.getConvergedReason() < 0:
        raise SystemExit(f"SNES failed with reason {snes.getConvergedReason()}")
    snes.destroy()
    return gathered(solution)[: len(old)], sizes


(u, sizes), (direct, _) = step(""), step("direct_")
PETSc.Sys.Print(f"systems of sizes {sizes}, " * bool(sizes) + f"error {np.abs(u - direct).max():.1e}")
