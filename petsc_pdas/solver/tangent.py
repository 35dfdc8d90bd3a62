"""The default linear solver: projected CG on the band's own Hessian, with nothing assembled anew."""

import numpy as np
from petsc4py import PETSc

from ..pc.inner import InnerSolver, Projected, projected_cg
from ..petsc_tools import Owner, checked_solve
from .face import Face
from .pdas import FaceSolve
import os
from typing import Any
_PENALTY = 1e40


class TangentSolver:
    def __init__(self, prefix: str, comm: Any) -> None:
        self.prefix = prefix
        ksp = PETSc.KSP().create(comm)  # read the options now, so that bad ones are found before any work
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        ksp.destroy()

    def on(self, face: Face, u: np.ndarray, own: Owner) -> FaceSolve:
        band = face.band
        mat = band.hessian.mat
        change, rhs = map(own, mat.createVecs())
        if os.environ.get("W"):
            face = Face(band, face.free, face.free*(np.maximum(u,0)+float(os.environ["W"])))

        def set_diagonal(values: np.ndarray) -> None:
            change.array[:] = values
            mat.setDiagonal(change)

        # A huge diagonal takes the entries that are not unknowns out of the sweeps, and CG never sees it.
        penalised = band.diagonal * (1 + _PENALTY * ~face.unknown)
        if os.environ.get("AMG"):
            m2=own(mat.copy()); m2.zeroRowsColumns((band.first+np.flatnonzero(~face.unknown)).astype('i'),1.0)
            smoother = own(InnerSolver(m2, self.prefix + "pdas_k_", 1, pc_hypre_boomeramg_coarsen_type="HMIS", pc_hypre_boomeramg_interp_type="ext+i",pc_hypre_boomeramg_P_max=4))
        else:
            smoother = own(InnerSolver(mat, self.prefix + "pdas_k_", 1, "sor", pc_sor_omega=float(os.environ.get("OM",1.4))))
        ksp = own(projected_cg(mat, self.prefix, Projected(face.restrict, smoother, face.project), 1e-2, 10_000))

        def solve(u: np.ndarray, slope: np.ndarray, rtol: float, whole: bool) -> tuple[np.ndarray, int]:
            set_diagonal(penalised)
            rhs.array[:] = -slope * face.unknown
            iterations = checked_solve(ksp, rhs, change, rtol)
            u = u + change.array
            set_diagonal(band.diagonal)
            return u, iterations

        return solve
