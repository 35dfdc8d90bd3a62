"""The way into the solver: choose a method and a linear solver from the options, and solve programmes with them."""

import re
from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..parallel.petsc_tools import all_options
from ..pc.inner import amg_cycles
from .band import Band
from .face import Face
from .fast import FastMethod
from .iterate import Controls, Guess, Iterate, LinearSolver, Solution, Work
from .null_space import NullSpaceSolver
from .paper import PaperMethod
from .programme import Programme
from .projection import with_target_volumes
from .saddle import SaddleSolver

_SOLVER_OPTIONS = ("ksp_", "pc_", "pdas_k_", "pdas_z_", "pdas_lsc_", "pdas_amg_cycles", "fieldsplit_", "mat_mumps_",
                   "mg_", "sub_", "redundant_")  # fmt: skip
_FOR_ANY_KSP = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_divtol", "ksp_monitor", "ksp_converged_reason",
                "ksp_error_if_not_converged", "ksp_view")  # fmt: skip


class Method(Protocol):
    always_exact: bool  # whether a caller that needs only a rough solution should still ask for the full tolerance

    def first_band(self, programme: Programme, guess: Guess) -> tuple[Band, np.ndarray]:
        """A band around the guess, whose start meets all constraints, and the first u on it."""

    def minimise(self, iterate: Iterate, limit: int | None) -> Solution | None:
        """The certified minimiser, or None if it takes more than ``limit`` active sets."""


class Solver:
    def __init__(self, method: str, prefix: str, comm: MPI.Comm) -> None:
        """``method`` is "fast" or "paper". PETSc's options with this prefix choose the linear solver: one that is about
        a saddle-point matrix gets the assembled system, and otherwise CG in the null space needs none."""
        amg_cycles(prefix)  # refuses a bad value before any work is done
        paper = method == "paper"
        assembled = paper or any(option not in _FOR_ANY_KSP for option in solver_options(prefix))
        self.method: Method = PaperMethod() if paper else FastMethod()
        self.linear: LinearSolver = SaddleSolver(prefix, comm, paper) if assembled else NullSpaceSolver(prefix, comm)
        self.watch: Callable[[Face, np.ndarray], None] | None = None  # sees the last face of each solve, and u

    def solve(
        self, programme: Programme, guess: Guess, controls: Controls, work: Work, limit: int | None = None
    ) -> Solution | None:
        """The certified minimiser, or None if it takes more than ``limit`` active sets. Collective."""
        if not programme.constraints.are_met_by(guess.start):
            guess = guess._replace(start=with_target_volumes(guess.start, programme.constraints))
        iterate = Iterate(*self.method.first_band(programme, guess), guess.lam, self.linear, controls, work)
        try:
            solution = self.method.minimise(iterate, limit)
            if solution is not None and self.watch is not None:
                self.watch(Face(iterate.band, iterate.free), iterate.u)
            return solution
        finally:
            iterate.destroy()


def solver_options(prefix: str, shaping: bool = False) -> dict[str, str | None]:
    """The options that concern the linear solver, without the prefix. With ``shaping``, only those that
    change what it does, and not what it prints."""
    return {
        name: value
        for name, value in all_options(prefix).items()
        if name.startswith(_SOLVER_OPTIONS) and not (shaping and re.search("view|monitor|converged_reason", name))
    }
