"""The default linear solver: projected CG on the band's own Hessian, with nothing assembled anew."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..pc.inner import InnerSolver, Projected, projected_cg
from ..petsc_tools import Owner, checked_solve, indices
from .face import Face
from .pdas import FaceSolve

_PENALTY = 1e40
_AMG_ABOVE = 120  # cells across an interface; below that, AMG does not earn back its set-up
_RELAXATION = (4, 14, 50), (1.35, 1.55, 1.65)  # cells across an interface, and an ω that works well there
_LIGHT_AMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


class TangentSolver:
    def __init__(self, prefix: str, comm: Any) -> None:
        self.prefix = prefix
        ksp = PETSc.KSP().create(comm)  # read the options now, so that bad ones are found before any work
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()
        ksp.destroy()

    def on(self, face: Face, own: Owner) -> FaceSolve:
        band = face.band
        mat, prefix = band.hessian.mat, self.prefix + "pdas_k_"
        change, rhs = map(own, mat.createVecs())
        if band.step.resolution > _AMG_ABOVE:
            decoupled = own(mat.copy())
            decoupled.zeroRowsColumns(indices(band.first + np.flatnonzero(~face.unknown)), 1.0)
            smoother = own(InnerSolver(decoupled, prefix, 1, extra=_LIGHT_AMG))
        else:
            relaxation = float(np.interp(band.step.resolution, *_RELAXATION))
            smoother = own(InnerSolver(mat, prefix, 1, "sor", {"pc_sor_omega": relaxation}))
        ksp = own(projected_cg(mat, self.prefix, Projected(face.restrict, smoother, face.project), 1e-2, 10_000))
        # A huge diagonal takes the entries that are not unknowns out of the sweeps, and CG never sees it.
        penalised = band.diagonal * (1 + _PENALTY * ~face.unknown)

        def set_diagonal(values: np.ndarray) -> None:
            change.array[:] = values
            mat.setDiagonal(change)

        def solve(u: np.ndarray, slope: np.ndarray, rtol: float, whole: bool) -> tuple[np.ndarray, int]:
            set_diagonal(penalised)
            rhs.array[:] = -slope * face.unknown
            iterations = checked_solve(ksp, rhs, change, rtol)
            u = u + change.array
            set_diagonal(band.diagonal)
            return u, iterations

        return solve
