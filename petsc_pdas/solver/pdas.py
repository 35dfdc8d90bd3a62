"""The primal-dual active set method for one step, with a safeguard that always converges."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol
from zlib import crc32

import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..parallel import count, dot, largest
from ..petsc_tools import Owner, logged
from .band import Band, spread
from .face import Face
from .projection import project
from .state import State, sample
from .step import Step
from .sweeps import swept

_ROUGH_REDUCTION = 1 / 30
_PATIENCE = {
    False: 60,
    True: 300,
}  # active sets before the safeguard; the paper moves a front one layer a set
_MANY_CHANGES = 2e-3  # as a share of the unknowns
_PAPER_RTOL = 1e-10
_NEGATIVE = -1e-12  # a fraction above this is zero up to rounding


# solve(u, slope, rtol, whole) gives the minimiser on a face, from its point u with that slope, and the Krylov
# iterations taken. With ``whole`` it solves for u itself from a zero guess, and not for its correction.
FaceSolve = Callable[[np.ndarray, np.ndarray, float, bool], tuple[np.ndarray, int]]


class LinearSolver(Protocol):
    def on(self, face: Face, own: Owner) -> FaceSolve:
        """Set up for any number of solves on one face, which last until ``own`` is destroyed."""


@dataclass(frozen=True)
class Method:
    linear: LinearSolver
    paper: bool  # cold solves to 1e-10, and nothing but the paper's set updates
    tolerance: float  # of the KKT residual
    poll: Callable[[], None]  # called on all ranks between solves; it may raise to give the step up


@dataclass
class Work:
    iterations: int = 0  # active sets solved in the last attempt
    solves: int = 0  # in all attempts
    krylov: list[int] = field(default_factory=list)  # iterations of each, but for refinements of the paper's solves
    safeguarded: bool = False


@dataclass(frozen=True)
class Solution:
    state: State
    lam: np.ndarray
    residual: float
    layers: int  # the band that the next step is likely to need


def _goal(step: Step, method: Method) -> float:
    """The residual to aim for. The error that CG leaves in u, over its residual, grows with the cells across
    an interface; and on a small mesh, where overheads set the cost, one more digit is all but free."""
    goal = 0.9 * method.tolerance
    if method.paper:
        return goal
    factor = min(1.0, 13 / step.resolution) * (0.1 if step.space.cuts[-1] < 2000 else 1.0)
    return max(goal * factor, min(goal, 1e-12))


class ActiveSetSolve:
    """One attempt at one step. ``start`` must meet all constraints."""

    def __init__(self, step: Step, method: Method, start: State, lam: np.ndarray, layers: int, work: Work) -> None:
        self.step, self.method, self.comm = step, method, step.comm
        self.lam, self.layers, self.work = lam, layers, work
        work.iterations = 0
        self.goal = _goal(step, method)
        self.band = Band(step, start, layers)
        self.u = self.band.start
        self.free = self.u > 0
        self._sweeping, self._changes = not method.paper, np.inf
        self._advance = 0  # layers that the fronts have crossed in earlier bands
        self._most_layers = min(2 + int(step.resolution / 3), 40)
        self._own = Owner()
        self._prepared: tuple[Face, FaceSolve] | None = None

    def run(
        self,
        older: State | None,
        trend: float,
        limit: int | None,
        watch: Callable[[Face, np.ndarray], None] | None,
    ) -> Solution | None:
        """The certified minimiser, or None if it takes more than ``limit`` active sets.

        The first guess goes on from the ``older`` state through the start, ``trend`` times as far again.
        """
        try:
            if not self.method.paper:
                entries = self.band.entries
                if older is not None:
                    self.u = self.u + trend * (self.u - older.at(entries.node, entries.phase))
                self._sweep()
            solution = self._iterate(limit)
            if solution is not None and watch is not None:
                watch(Face(self.band, self.free), self.u)
            return solution
        finally:
            self._own.destroy()
            self.band.destroy()

    def _sweep(self) -> None:
        self.u = swept(self.band, self.u, self.lam)
        self.free = self.u > 0

    def _iterate(self, limit: int | None) -> Solution | None:
        seen: Counter[tuple] = Counter()
        while self.work.iterations < _PATIENCE[self.method.paper]:
            if self.work.iterations == limit:
                return None
            self.work.iterations += 1
            self._keep_inside()
            face = self._feasible_face()
            key = tuple(self.comm.allgather(crc32(np.packbits(self.free).tobytes())))
            seen[key] += 1
            if face is None or seen[key] > 2:
                break
            solution = self._settle(face)
            if solution is not None:
                return solution
        return self._descend()

    def _feasible_face(self) -> Face | None:
        """The face of the current set, with u moved onto it. If the set cannot hold the target volumes,
        a projected gradient step finds one that can."""
        for _ in range(2):
            face = Face(self.band, self.free)
            restored = face.restored(self.u)
            if restored is not None:
                self.u = restored
                return face
            self._gradient_step()
        return None

    def _settle(self, face: Face) -> Solution | None:
        """Solve on a face, more and more accurately while its set repeats. Then either finish, or leave the
        next set in ``free``."""
        paper = self.method.paper
        residual = self._measure(face)
        for attempt in range(40):
            if residual > self.goal or (paper and not attempt and count(self.comm, face.unknown)):
                wanted = min(0.1, 0.7 * self.goal / max(residual, 1e-300))
                settled = self._changes <= 2 or not count(self.comm, ~self.free)  # so this set is likely the last
                first = _PAPER_RTOL if paper else wanted if settled else max(wanted, _ROUGH_REDUCTION)
                self._solve(face, wanted if attempt else first, paper and not attempt)
                residual = self._measure(face)
            free, changes = self._next_set()
            many = changes > _MANY_CHANGES * count(self.comm, face.unknown) + 5
            if (paper or not (many or attempt)) and self._look_beyond():
                face = Face(self.band, self.free)
                self._measure(face)
                free, changes = self._next_set()
            if changes:
                # Sweeps hold λ fixed, so they pay only while they make the changes fall quickly.
                self._sweeping &= changes < self._changes / 2
                self._changes = changes
                if many and self._sweeping:
                    self._sweep()
                else:
                    self.free = free
                return None
            if residual <= self.goal:
                return self._certified()
        raise SolveError(f"the linear solver stalls at a KKT residual of {residual:.1e}")

    def _next_set(self) -> tuple[np.ndarray, int]:
        """The paper's update of the free entries, and how many it changes."""
        free = np.where(self.free, self.u > _NEGATIVE, self.mu < -self.goal)
        return free, count(self.comm, free != self.free)

    def _solve(self, face: Face, rtol: float, whole: bool) -> None:
        self.method.poll()
        with logged("PDASSolve"):
            if self._prepared is None or self._prepared[0] is not face:
                self._own.destroy()
                self._prepared = face, self.method.linear.on(face, self._own)
            self.u, iterations = self._prepared[1](self.u, self.mu * self.band.scale, rtol, whole)
        self.work.solves += 1
        if whole or not self.method.paper:
            self.work.krylov.append(iterations)

    @logged("PDASUpdate")
    def _measure(self, face: Face) -> float:
        """Update λ, m·Λ and μ/K_jj, and return how far u is from the minimiser on the face."""
        gradient, entries = self.band.gradient(self.u), self.band.entries
        self.lam, slope = face.multipliers(gradient, self.lam)
        first = entries.indptr[:-1]
        self.level = gradient[first] - entries.mass[first] * self.lam[entries.phase[first]] - slope[first]
        self.mu = slope / self.band.scale
        return largest(self.comm, np.abs(self.mu * face.unknown))

    def _look_beyond(self) -> bool:
        """Regrow the band if a phase wants to appear far away. The paper's update looks at every node and
        phase, so for it, also if a front has come to the rim."""
        band, entries = self.band, self.band.entries
        state = band.base if self.step.model.interaction.remainder is None else entries.state(self.u)
        far = self.step.far_violations(entries, state, self.level, self.lam, self.goal)
        at_rim = self.method.paper and count(self.comm, self.free[band.rim]) > 0
        if not at_rim and not count(self.comm, far.data):
            return False
        self._regrow(entries.state(self.u), self.layers if at_rim else 1, far.astype(bool))
        return True

    def _keep_inside(self) -> None:
        """Regrow the band while a front presses against its rim."""
        while not self.method.paper:
            band, rim = self.band, self.band.rim
            pressure = self.u[rim] * band.scale[rim] / band.entries.mass[rim]
            if largest(self.comm, pressure) < self.step.pull:
                return
            self.layers, self._changes = min(2 * self.layers, self._most_layers), np.inf
            self._regrow(band.entries.state(self.u), self.layers)
            self._sweep()

    def _regrow(self, state: State, layers: int, wanted: sp.csr_matrix | None = None) -> None:
        """A larger band around the iterate. Bands only grow within a step, so this ends."""
        old = self.band
        self._advance += old.layers_entered(state) - (layers == 1)
        pattern = old.entries.pattern if wanted is None else old.entries.pattern + spread(old.space, wanted)
        self.band = Band(self.step, state, layers, pattern)
        self.u, self.free = self.band.start, self.band.carried(old, self.free, True)
        self._own.destroy()
        old.destroy()

    def _certified(self) -> Solution | None:
        """The solution if it passes the check over the whole mesh. If not, free what the check asks for."""
        entries = self.band.entries
        u = self.u * (self.u > 1e-14)
        state = entries.state(u / entries.spread(entries.node_sums(u)))
        certificate = self.step.certify(state, self.lam, self.goal)
        if certificate.residual <= self.method.tolerance:
            advance = self._advance + self.band.layers_entered(state)
            layers = min(advance + (advance > 1 or self.method.paper), self._most_layers)
            return Solution(state, self.lam, certificate.residual, layers)
        if not count(self.comm, certificate.wanted.data):
            self.goal /= 2
        self._regrow(state, 1, certificate.wanted)
        entries = self.band.entries
        self.free = self.free | sample(certificate.wanted, entries.node, entries.phase)
        return None

    def _gradient_step(self) -> None:
        """A projected gradient step. From a feasible point it lowers the objective."""
        band = self.band
        slope = band.gradient(self.u) - band.entries.mass * self.lam[band.entries.phase]
        bound = band.space.stiffness_bound
        self.u, change = project(band, self.u - slope / (bound * band.scale))
        self.lam, self.free = self.lam + bound * change, self.u > 0

    def _descend(self) -> Solution:
        """The safeguard. Each round takes a projected gradient step, which alone converges for any τ, and
        then moves towards the minimiser on that step's face as far as lowers the objective."""
        self.work.safeguarded = True
        for _ in range(100_000):
            self.work.iterations += 1
            band, before = self.band, self.u
            self._gradient_step()
            if largest(self.comm, np.abs(self.u - before)) < self.goal / 8:
                solution = self._certified()
                if solution is not None:
                    return solution
                continue
            face, origin, lam = Face(band, self.free), self.u, self.lam
            if self._measure(face) > self.goal / 100:
                slope = self.mu * band.scale
                self._solve(face, 1e-3, False)
                direction, self.u = self.u - origin, origin
                for length in 0.3 ** np.arange(20) / max(1.0, largest(self.comm, np.abs(direction))):
                    change = project(band, origin + length * direction)[0] - origin
                    if dot(self.comm, change, slope + band.hessian(change) / 2) < 0:
                        self.u = origin + change
                        break
            self.lam = lam
        raise SolveError("the active set method and its safeguard did not converge")
