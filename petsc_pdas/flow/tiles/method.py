"""One step on tiles: guess, sweep until nothing changes, and then certify the result on a fresh layout."""

from dataclasses import replace

import numpy as np

from ...parallel.collectives import each_largest, largest
from ...parallel.petsc_tools import logged
from ...solver.fast import goal_for
from ...solver.iterate import Controls, Solution
from ..energy import Integrals
from ..state import Extrapolated, State
from ..step import Certificate, Step
from .convergence import StallCheck, over_relaxation
from .fields import Field, TileState, Tiling
from .ghosts import NO_PAIRS
from .lattice import Lattice
from .multipliers import MultiplierControl
from .processor import Machine
from .terms import Terms, is_plain

SINGLE_FROM = 1e-4  # the tolerance from which single precision is enough
_SINGLE_ROUNDING = 2e-6  # a bound on what it hides of a residual
_STIRRING = 0.01  # with changes below this share of ``spreading``, fronts have all but arrived


class TileMethod:
    def __init__(self, machine: Machine, single: bool) -> None:
        self.machine, self.single, self.has_stepped = machine, single, False
        self._lattice: Lattice | None = None

    def __str__(self) -> str:
        return f"{self.machine}, {'single' if self.single else 'double'} precision"

    def solve(
        self, step: Step, state: State, older: State | None, trend: float, lam: np.ndarray, controls: Controls
    ) -> Solution | None:
        """The certified minimiser, from a guess that goes on from ``older`` through ``state``, ``trend`` times as far
        again. None if sweeps are not the way to it. Collective."""
        if self._lattice is None or self._lattice.space is not step.space:
            self._lattice = Lattice(step.space, self.machine, step.model.epsilon, step.model.phases, self.single)
        with self.machine.working(self._lattice.grid):
            sweeps = _Sweeps(step, *_first_guess(self._lattice, step.anchor, state, older, trend), lam, controls)
            solution = sweeps.minimise()
        self.has_stepped |= solution is not None
        return solution


@logged("PDASBand")
def _first_guess(
    lattice: Lattice, anchor: State, state: State, older: State | None, trend: float
) -> tuple[Field, Field]:
    """The guess and the anchor, on a layout that depends on the last two states alone, as after a restart."""
    now, before, u = Field.of(state, lattice), None if older is None else Field.of(older, lattice), None
    if isinstance(state, TileState) and before is not None and state.anchor is before:
        u, state.anchor_copy = state.anchor_copy, None
    else:
        now = Tiling.around(now, before).holding(now)
    tiling, pulled = now.tiling, now
    if isinstance(anchor, Extrapolated):
        pulled = tiling.holding(Field.of(anchor.older, lattice))
        tiling.layout.extrapolate(now.values, pulled.values, anchor.factor, feasible=False)
    elif anchor is not state:
        pulled = tiling.holding(Field.of(anchor, lattice))
    u = u or tiling.holding(before or now)
    tiling.layout.extrapolate(now.values, u.values, trend, feasible=True)
    u.update_ghosts()
    return u, pulled


class _Sweeps:
    """The iterate u, with the anchor on the same layout. Every method is collective."""

    def __init__(self, step: Step, u: Field, anchor: Field, lam: np.ndarray, controls: Controls) -> None:
        self.step, self.u, self.anchor, self.controls, self.lam = step, u, anchor, controls, lam
        self.omega, self.stall_check = over_relaxation(step), StallCheck(step)
        self.control = MultiplierControl(step, self.omega) if step.model.conserved.any() else None

    def minimise(self) -> Solution | None:
        goal = goal_for(self.step, self.controls.tolerance)
        lowest = max(goal / 8, _SINGLE_ROUNDING * self.u.lattice.single)
        while self._come_to_rest(max(goal, lowest)):
            solution = self._checked()
            if solution.certificate.residual <= self.controls.tolerance:
                return solution
            if solution.certificate.wants_more:  # make room for the phases that it misses
                nodes, phases = solution.certificate.wanted
                self._relist((self.u.lattice.addresses(nodes), phases))
            del solution
            self.controls.poll()
            goal /= 2
        return None

    @logged("PDASSweep")
    def _come_to_rest(self, goal: float) -> bool:
        """Sweep until no fraction changes by more than the goal, and the volumes are exact. False if that fails."""
        step, control, force = self.step, self.control, self.step.model.uniform_force
        terms, done = Terms(step, self.anchor), 0  # sweeps on this layout
        while self.stall_check.lasts:
            change, done = self._sweep(terms, self.lam + force), done + 1
            if change <= goal and (control is None or control.restore(self.u)):
                return True
            self.stall_check.note_sweep(change)
            if done % 32 == 0:
                self.controls.poll()
            if (done in (2, 4) or done % 8 == 0) and change > _STIRRING * self.u.lattice.spreading:
                if self._is_cramped():
                    self._relist()
                    terms, done = Terms(step, self.anchor), 0
                if control is not None and done != 2:
                    control.forget_the_graph()
            if control is not None:
                self.lam = self.lam + control.correction(self.u, terms)
        return False

    def _is_cramped(self) -> bool:
        """With unequal tensions, a phase acts on the next tile's nodes even if it does not appear there."""
        spreading = self.u.lattice.spreading if self.step.model.tensions is None else 0.0
        return bool(largest(self.step.comm, self.u.layout.is_cramped(self.u.values, spreading)))

    def _sweep(self, terms: Terms, multiplier: np.ndarray) -> float:
        u, changes = self.u, []
        for colour in (0, 1):
            terms.refresh(u, colour)
            changes.append(u.layout.sweep(terms, multiplier, self.omega, u.values, colour))
            u.tiling.exchange.update(u.values, colour)
        return largest(self.step.comm, max(changes))

    @logged("PDASBand")
    def _relist(self, seeds: tuple[np.ndarray, np.ndarray] = NO_PAIRS) -> None:
        tiling = Tiling.around(self.u, self.anchor, seeds)
        self.u = tiling.holding(self.u)
        self.anchor = tiling.holding(self.anchor)
        self.u.update_ghosts()
        self.stall_check.note_layout()

    def _checked(self) -> Solution:
        """The state with its certificate. The layout is listed again, so that it misses no phase next to a node."""
        step, anchor = self.step, self.step.anchor
        self.u.layout.round_off(self.u.values)
        self._relist()
        state = TileState(self.u, anchor.field, self.anchor) if isinstance(anchor, TileState) else TileState(self.u)
        solution = self._checked_on_tiles(state) if is_plain(step) else None
        solution = solution or Solution(state, self.lam, step.certify(state, self.lam, 0.9 * self.controls.tolerance))
        residual = solution.certificate.residual + _SINGLE_ROUNDING * self.u.lattice.single
        return replace(solution, certificate=replace(solution.certificate, residual=residual))

    @logged("PDASCertify")
    def _checked_on_tiles(self, state: TileState) -> Solution | None:
        """None if a phase might have to appear where it is not listed, which only the step's own check can tell."""
        step, model, u = self.step, self.step.model, self.u
        multiplier, concavity = self.lam + model.uniform_force, model.interaction.concavity
        found = u.layout.check(u.values, self.anchor.values, multiplier, step.pull, concavity, model.junction_drag)
        residual, change, level = each_largest(step.comm, [found["residual"], found["change"], found["level"]])
        # A phase that is not listed has μ = −multiplier − level. On a pure tile, the level is −concavity − its own multiplier.
        level = max(level, -concavity - multiplier[state.volumes > 0].min())
        if level + model.far_wishes(multiplier).max() > 0:
            return None
        certificate = Certificate(max(residual, model.volume_error(state.volumes)), change, NO_PAIRS, False)
        gradient, mixing = (found[name] * u.lattice.unit_mass for name in ("gradient", "mixing"))
        sizes = np.sqrt(concavity) * mixing, found["nodes"], found["unknowns"]
        return Solution(
            state, self.lam, certificate, Integrals(gradient / model.epsilon**2, concavity * mixing, *sizes)
        )
