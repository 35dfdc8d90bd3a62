"""Choose the method and its linear solver from the method's name and the PETSc options."""

import re
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..flow.state import State
from ..flow.step import Step
from ..flow.tiles.method import SINGLE_FROM, TileMethod
from ..flow.tiles.processor import Machine
from ..mesh.space import Space
from ..parallel.petsc_tools import all_options
from ..pc.inner import amg_cycles
from ..physics.model import Model
from .band import Band
from .fast import FastMethod
from .iterate import Iterate, LinearSolver, Solution
from .null_space import TangentSolver
from .paper import PaperMethod
from .saddle import SaddleSolver

_SOLVER_OPTIONS = ("ksp_", "pc_", "pdas_k_", "pdas_z_", "pdas_lsc_", "pdas_amg_cycles", "fieldsplit_", "mat_mumps_",
                   "mg_", "sub_", "redundant_")  # fmt: skip
_FOR_ANY_KSP = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_divtol", "ksp_monitor", "ksp_converged_reason",
                "ksp_error_if_not_converged", "ksp_view")  # fmt: skip


class Method(Protocol):
    exact_steps: bool  # whether even the iterations of a steady run are solved to the full tolerance

    def first_band(self, step: Step, start: State, older: State | None, trend: float) -> tuple[Band, np.ndarray]:
        """A band around ``start``, which meets all constraints, and the first guess on it."""

    def minimise(self, iterate: Iterate, limit: int | None) -> Solution | None:
        """The certified minimiser, or None if it takes more than ``limit`` active sets."""


def solver_options(prefix: str, shaping: bool = False) -> dict[str, str | None]:
    """The options that concern the linear solver, without the prefix. With ``shaping``, only those that
    change what it does, and not what it prints."""
    return {
        name: value
        for name, value in all_options(prefix).items()
        if name.startswith(_SOLVER_OPTIONS) and not (shaping and re.search("view|monitor|converged_reason", name))
    }


def make_method(name: str, prefix: str, comm: MPI.Comm) -> tuple[Method, LinearSolver]:
    """Projected CG needs no saddle-point matrix. An option that is about one gets the assembled system."""
    amg_cycles(prefix)
    paper, options = name == "paper", solver_options(prefix)
    assembled = paper or any(option not in _FOR_ANY_KSP for option in options)
    linear: LinearSolver = SaddleSolver(prefix, comm, paper) if assembled else TangentSolver(prefix, comm)
    return PaperMethod() if paper else FastMethod(), linear


def make_tiles(name: str, prefix: str, space: Space, model: Model, tolerance: float, steady: bool) -> TileMethod | None:
    """Tiles solve no linear system, so an option that is about one turns them off. Collective."""
    box = space.grid
    if (
        name == "paper"
        or solver_options(prefix)
        or box is None
        or box.dim == 1
        or box.site_shape[box.wraps].min(initial=3) < 3
    ):
        return None
    # Exact volumes, and energies that are compared from one step to the next, need all the digits.
    single = tolerance >= SINGLE_FROM and not (steady or model.conserved.any() or model.may_raise_energy)
    return TileMethod(Machine(space.comm), single)
