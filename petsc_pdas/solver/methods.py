"""Choose the linear solver from the method's name and the PETSc options."""

import re
from collections.abc import Callable

from mpi4py import MPI

from ..pc.inner import amg_cycles
from ..petsc_tools import all_options
from .pdas import LinearSolver, Method
from .saddle import SaddleSolver
from .tangent import TangentSolver

_SOLVER_OPTIONS = ("ksp_", "pc_", "pdas_k_", "pdas_z_", "pdas_lsc_", "pdas_amg_cycles", "fieldsplit_", "mat_mumps_",
                   "mg_", "sub_", "redundant_")  # fmt: skip
_FOR_ANY_KSP = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_divtol", "ksp_monitor", "ksp_converged_reason",
                "ksp_error_if_not_converged")  # fmt: skip


def solver_options(prefix: str, shaping: bool = False) -> dict[str, str | None]:
    """The options that concern the linear solver, without the prefix. With ``shaping``, only those that
    change what it does, and not what it prints."""
    return {
        name: value
        for name, value in all_options(prefix).items()
        if name.startswith(_SOLVER_OPTIONS) and not (shaping and re.search("view|monitor|converged_reason", name))
    }


def make_method(name: str, tolerance: float, prefix: str, comm: MPI.Comm, poll: Callable[[], None]) -> Method:
    """Projected CG needs no saddle-point matrix. An option that is about one gets the assembled system."""
    amg_cycles(prefix)
    paper = name == "paper"
    assembled = paper or any(option not in (*_FOR_ANY_KSP, "ksp_view") for option in solver_options(prefix))
    linear: LinearSolver = SaddleSolver(prefix, comm, paper) if assembled else TangentSolver(prefix, comm)
    return Method(linear, paper, tolerance, poll)
