"""The life cycle of a Python PC. Subclasses hold only mathematics."""

import atexit
import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, SolveError
from ..parallel.collectives import total
from ..parallel.petsc_tools import Owner, empty_pc, logged, set_failed
from .blocks import Blocks
from .inner import InnerSolver, amg_cycles
from .structure import Role, Structure, as_aij

_alive: dict[int, int] = {}  # the handle of each context's PC, in the order of their making


@atexit.register
def _leave_before_python_does() -> None:
    """PETSc ends after Python, and 3.18 then calls into it for any Python PC that the host has not destroyed."""
    while _alive and not (PETSc.Sys.isFinalized() or MPI.Is_finalized()):
        empty_pc(_alive.pop(next(iter(_alive))))


class SaddlePC:
    """Finds the blocks of [K B; C 0] in Pmat, and owns whatever is built from them."""

    formula = ""

    def __init__(self) -> None:
        self._own = Owner()
        self._blocks: Blocks | None = None
        self._inner: list[PETSc.KSP] = []
        self.failure = ""  # why the last application failed, if it did

    def create(self, pc: PETSc.PC) -> None:
        _alive[id(self)] = pc.handle

    def _build(self, blocks: Blocks, structure: Structure, pc: PETSc.PC, prefix: str) -> None:
        raise NotImplementedError

    def _solve(self, blocks: Blocks, f: np.ndarray, g: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _require_nodal(self, blocks: Blocks) -> None:
        if blocks.general:
            raise InputError("the constraints are not nodal rows plus a few dense ones; petsc_pdas.P3 serves those")

    def setUp(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        self._mark(pc, "")
        try:
            with logged("PDASPCSetUp"), Owner() as scratch:
                pmat = [*map(scratch, pc.getOperators())][1]
                structure = Structure(as_aij(pmat, scratch), pmat, scratch)
                blocks = Blocks(structure, self._own)
                if blocks.counts[Role.PRIMAL]:
                    self._build(blocks, structure, pc, pc.getOptionsPrefix() or "")
                self._blocks = blocks
        except Exception as error:
            told = InputError(self._tell(pc, str(error))) if isinstance(error, InputError) else None
            self.reset(pc)
            pc.destroy()  # only this call's reference, which the traceback would keep until each rank collects it alone
            if told is None:
                raise
            raise told from None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.failure:  # that was the last solve's, but PETSc has already failed this one for it
            self._mark(pc, "")
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, True)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if self._blocks is None:  # a second setFromOptions makes a new context and skips setUp
            self.setUp(pc)
        blocks = self._blocks
        assert blocks is not None
        with x.getBuffer(readonly=True) as residual, logged("PDASPCApply"), np.errstate(all="ignore"):
            cause = "its result is not finite"
            try:
                result = blocks.solve(residual, partial(self._solve, blocks, transpose=transpose), transpose)
            except SolveError as error:
                result, cause = np.full(len(residual) + 1, np.inf), str(error)
            self._mark(pc, "" if np.isfinite(total(blocks.comm, result.sum())[0]) else cause)
        with y as view:
            view[:] = np.inf if self.failure else result

    def _mark(self, pc: PETSc.PC, failure: str) -> None:
        """Record whether the last application failed, and tell PETSc and the user when that changes."""
        if failure and not self.failure:
            self._tell(pc, failure)
        if failure or self.failure:
            set_failed(pc, bool(failure))
        self.failure = failure

    def _tell(self, pc: PETSc.PC, message: str) -> str:
        """A C caller is shown no exception, and no caller the reason for a failed solve."""
        message = f"petsc_pdas.{type(self).__name__}: {message}"
        if pc.comm.rank == 0:
            print(message, file=sys.stderr, flush=True)
        return message

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != "ascii":
            return
        viewer.printfASCII(f"{self.formula}\n")
        if self._blocks is None:
            viewer.printfASCII("not set up yet\n")
            return
        counts = self._blocks.counts
        rows = "general constraint rows" if self._blocks.general else "nodal rows"
        viewer.printfASCII(
            f"{counts[Role.PRIMAL]} unknowns, {counts[Role.SPARSE]} {rows}, {counts[Role.DENSE]} mass rows; "
            f"eliminated: {counts[Role.FIXED]} identity rows, {counts[Role.PINNED]} pinned unknowns\n"
        )
        viewer.pushASCIITab()
        for ksp in self._inner:
            ksp.view(viewer)
        viewer.popASCIITab()

    def reset(self, pc: PETSc.PC) -> None:
        self._blocks, self._inner = None, []
        self._own.destroy()

    def destroy(self, pc: PETSc.PC) -> None:
        _alive.pop(id(self), None)
        self.reset(pc)


SchurInverse = Callable[[np.ndarray, bool], np.ndarray]


class BlockTriangular(SaddlePC):
    """P = [K B; 0 −S], where a subclass gives S⁻¹ and K is solved by the inner KSP ``pdas_k_``."""

    def _schur_inverse(self, blocks: Blocks, structure: Structure, pc: PETSc.PC, prefix: str) -> SchurInverse:
        raise NotImplementedError

    def _build(self, blocks: Blocks, structure: Structure, pc: PETSc.PC, prefix: str) -> None:
        self._schur = self._schur_inverse(blocks, structure, pc, prefix)
        self._k = self._own(InnerSolver(blocks.K.mat, prefix + "pdas_k_", amg_cycles(prefix)))
        self._inner.insert(0, self._k.ksp)

    def _solve(self, blocks: Blocks, f: np.ndarray, g: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        if transpose:
            x = self._k(f, True)  # x = K⁻ᵀ f
            return x, self._schur(blocks.constraints(x, True) - g, True)  # y = S⁻ᵀ (Bᵀ x − g)
        z = self._schur(g, False)
        load = blocks.force(z, False)
        load += f
        return self._k(load), -z  # y = −S⁻¹ g,  x = K⁻¹ (f − B y)
