"""The inner KSPs of the preconditioners."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolveError
from ..parallel.petsc_tools import Owner, default_options, destroyed_on_failure, on_arrays, reason_name

has_package = PETSc.Sys.hasExternalPackage


def amg_cycles(prefix: str, default: int = 3) -> int:
    text = PETSc.Options().getString(prefix + "pdas_amg_cycles", str(default))
    if not text.isdigit() or int(text) < 1:
        raise InputError(f"-{prefix}pdas_amg_cycles must be a positive integer, not '{text}'")
    return int(text)


def _defaults(mat: PETSc.Mat, kind: str, cycles: int) -> dict[str, object]:
    """``preonly`` with the cycles counted inside the PC keeps the solve linear; Richardson would not."""
    defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": kind}
    singular = bool(mat.getNullSpace())
    if kind == "hypre":
        defaults["pc_hypre_boomeramg_max_iter"] = cycles
        if singular:
            defaults["pc_hypre_boomeramg_relax_type_coarse"] = "symmetric-SOR/Jacobi"
    elif kind == "gamg":
        defaults |= {"pc_mg_multiplicative_cycles": cycles, "mg_levels_ksp_type": "richardson"}
        defaults |= {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
        if singular:
            defaults["mg_coarse_pc_type"] = "svd"
    elif kind == "sor":
        defaults["pc_sor_omega"] = 1.4
    elif kind in ("cholesky", "lu"):
        if mat.comm.size > 1 and has_package("mumps"):
            defaults["pc_factor_mat_solver_type"] = "mumps"
        elif mat.comm.size == 1 and kind == "cholesky" and has_package("suitesparse"):
            defaults["pc_factor_mat_solver_type"] = "cholmod"
        elif mat.comm.size == 1:
            defaults["pc_factor_mat_ordering_type"] = "nd"
    return defaults


class InnerSolver:
    """A KSP that acts on NumPy arrays: AMG cycles unless ``kind`` or the options say otherwise."""

    def __init__(self, mat: PETSc.Mat, prefix: str, cycles: int, kind: str = "", extra: dict | None = None) -> None:
        self._own = own = Owner()
        self.mat, self.prefix, self._recipe = mat, prefix, (prefix, cycles, kind, extra)
        self.ksp = ksp = own(PETSc.KSP().create(mat.comm))
        self.solution, self.rhs = map(own, mat.createVecs())
        database = PETSc.Options()
        kind = database.getString(prefix + "pc_type", kind or ("hypre" if has_package("hypre") else "gamg"))
        defaults = _defaults(mat, kind, cycles) | (extra or {})
        # PETSc's own factorisations are serial: in parallel, wrap them.
        wrapper = ""
        if mat.comm.size > 1 and not database.hasName(prefix + "pc_factor_mat_solver_type"):
            if kind in ("icc", "ilu"):
                wrapper, defaults["sub_pc_type"] = "bjacobi", kind
            elif kind in ("cholesky", "lu") and "pc_factor_mat_solver_type" not in defaults:
                wrapper, defaults["redundant_pc_type"] = "redundant", kind
                defaults["redundant_pc_factor_mat_ordering_type"] = "nd"
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(mat)
        with default_options(prefix, defaults), destroyed_on_failure(own):
            ksp.setFromOptions()
            pc = own(ksp.getPC())
            if wrapper:
                pc.setType(wrapper)
            ksp.setUp()
            ksp.setUpOnBlocks()

    @cached_property
    def _transposed(self) -> "InnerSolver":
        """A solver made for Kᵀ, since PETSc's AMG and SOR cannot be trusted to apply their own transposes."""
        turned = self._own(self.mat.copy()).transpose()
        with Owner() as own:
            difference = own(turned.copy())
            difference.axpy(-1.0, self.mat)
            symmetric = difference.norm() <= 1e-12 * self.mat.norm()
        if symmetric:
            turned.destroy()
        return self if symmetric else self._own(InnerSolver(turned, *self._recipe))

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if transpose:
            return self._transposed(rhs)
        result = on_arrays(self.ksp.solve, self.rhs, self.solution, rhs)
        reason = self.ksp.getConvergedReason()
        # Running out of iterations is how a fixed amount of smoothing ends.
        if reason < 0 and reason_name(reason) not in ("DIVERGED_ITS", "DIVERGED_MAX_IT"):
            raise SolveError(f"the inner solver -{self.prefix} failed with {reason_name(reason)}")
        return result

    def destroy(self) -> None:
        self._own.destroy()
