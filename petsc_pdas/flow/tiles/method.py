"""One step on tiles:

1. Guess u = state + trend·(state − older), on a layout that lists the phases on and near each tile.
2. Sweep, u ← the projection of u − ω·(H·u − b − m·λ)/H_jj, until nothing changes. Correct λ after each sweep, and list
   the phases again if an interface reaches a tile that lacks one of its own.
3. Certify the result on a fresh layout. If it fails, go back to 2 with a lower goal.
"""

from dataclasses import replace

import numpy as np

from ...mesh.space import Space
from ...parallel.collectives import each_largest, largest
from ...parallel.petsc_tools import logged
from ...solver.certificate import Certificate, NodePhases, certify
from ...solver.fast import goal_for
from ...solver.iterate import Controls
from ..energy import Integrals
from ..model import Model
from ..state import Extrapolated, State
from ..step import Outcome, Step
from .convergence import StallCheck, over_relaxation
from .fields import Field, TileState, Tiling
from .ghosts import NO_PAIRS
from .lattice import Lattice
from .multipliers import MultiplierControl
from .processor import Processor
from .terms import Terms, is_plain

_SINGLE_FROM = 1e-4  # the tolerance from which single precision is enough
_SINGLE_ROUNDING = 2e-6  # a bound on what it hides of a residual
_SETTLED = 0.01  # with changes below this share of ``Lattice.spreading``, the interfaces have all but arrived


def tiles_for(space: Space, model: Model, tolerance: float, steady: bool) -> "TileMethod | None":
    """None unless the mesh is a box in 2D or 3D, with at least three cells along each periodic axis. Collective."""
    box = space.grid
    if box is None or box.dim == 1 or box.site_shape[box.wraps].min(initial=3) < 3:
        return None
    # Exact volumes, and energies that are compared from one step to the next, need all the digits.
    single = tolerance >= _SINGLE_FROM and not (steady or model.constraints.conserved.any() or model.may_raise_energy)
    return TileMethod(Processor(space.comm), single)


class TileMethod:
    def __init__(self, processor: Processor, single: bool) -> None:
        self.processor, self.single, self.has_stepped = processor, single, False
        self._lattice: Lattice | None = None

    def __str__(self) -> str:
        return f"{self.processor}, {'single' if self.single else 'double'} precision"

    def solve(
        self, step: Step, state: State, older: State | None, trend: float, lam: np.ndarray, controls: Controls
    ) -> Outcome | None:
        """The certified minimiser, or None if sweeps are not the way to it. Collective."""
        if self._lattice is None or self._lattice.space is not step.space:
            self._lattice = Lattice(step.space, self.processor, step.model.epsilon, step.model.phases, self.single)
        with self.processor.working(self._lattice.grid):
            sweeps = _Sweeps(step, *_first_guess(self._lattice, step.anchor, state, older, trend), lam, controls)
            outcome = sweeps.minimise()
        self.has_stepped |= outcome is not None
        return outcome


@logged("PDASBand")
def _first_guess(
    lattice: Lattice, anchor: State, state: State, older: State | None, trend: float
) -> tuple[Field, Field]:
    """The guess and the anchor. Their layout depends on the last two states alone, so a restart gets the same."""
    now, before, u = Field.of(state, lattice), None if older is None else Field.of(older, lattice), None
    if isinstance(state, TileState) and before is not None and state.anchor is before:
        u, state.anchor_copy = state.anchor_copy, None  # the last certificate left both states on just that layout
    else:
        now = Tiling.around(now, before).holding(now)
    tiling, anchor_field = now.tiling, now
    if isinstance(anchor, Extrapolated):
        anchor_field = tiling.holding(Field.of(anchor.older, lattice))
        tiling.layout.extrapolate(now.values, anchor_field.values, anchor.factor, feasible=False)
    elif anchor is not state:
        anchor_field = tiling.holding(Field.of(anchor, lattice))
    u = u or tiling.holding(before or now)
    tiling.layout.extrapolate(now.values, u.values, trend, feasible=True)  # in place: u ← now + trend·(now − u)
    u.update_ghosts()
    return u, anchor_field


class _Sweeps:
    """The iterate u, with the anchor on the same layout. Every method is collective."""

    def __init__(self, step: Step, u: Field, anchor: Field, lam: np.ndarray, controls: Controls) -> None:
        self.step, self.u, self.anchor, self.controls, self.lam = step, u, anchor, controls, lam
        self.omega, self.stall_check = over_relaxation(step), StallCheck(step)
        self.control = MultiplierControl(step, self.omega) if step.model.constraints.conserved.any() else None

    def minimise(self) -> Outcome | None:
        goal = goal_for(self.step.resolution, self.step.space.global_size, self.controls.tolerance)
        lowest = max(goal / 8, _SINGLE_ROUNDING * self.u.lattice.single)
        while self._come_to_rest(max(goal, lowest)):
            outcome = self._certified()
            if outcome.certificate.residual <= self.controls.tolerance:
                return outcome
            if outcome.certificate.any_violated:  # make room for the phases that it misses
                nodes, phases = outcome.certificate.violated
                self._list_again((self.u.lattice.addresses(nodes), phases))
            del outcome  # its fields are large
            self.controls.poll()
            goal /= 2
        return None

    @logged("PDASSweep")
    def _come_to_rest(self, goal: float) -> bool:
        """Sweep until no fraction changes by more than the goal, and the volumes are exact. False if that fails."""
        step, control, force = self.step, self.control, self.step.model.uniform_force
        terms, done = Terms(step, self.anchor), 0  # sweeps on this layout
        while self.stall_check.is_gaining:
            change, done = self._sweep(terms, self.lam + force), done + 1
            if change <= goal and (control is None or control.restore(self.u)):
                return True
            self.stall_check.note_sweep(change)
            if done % 32 == 0:
                self.controls.poll()
            # Now and then, while the interfaces still move, see whether they need more room.
            if (done in (2, 4) or done % 8 == 0) and change > _SETTLED * self.u.lattice.spreading:
                if self._is_cramped():
                    self._list_again()
                    terms, done = Terms(step, self.anchor), 0
                if control is not None and done != 2:
                    control.forget_the_graph()
            if control is not None:
                self.lam = self.lam + control.correction(self.u, terms)
        return False

    def _sweep(self, terms: Terms, drive: np.ndarray) -> float:
        """The red nodes, and then the black ones. Returns the largest change."""
        u, changes = self.u, []
        for colour in (0, 1):
            terms.refresh(u, colour)
            changes.append(u.layout.sweep(terms, drive, self.omega, u.values, colour))
            u.tiling.exchange.update(u.values, colour)
        return largest(self.step.comm, max(changes))

    def _is_cramped(self) -> bool:
        """Whether a phase is about to spread to a tile that does not list it. With unequal tensions, it acts on that
        tile's nodes even if it does not appear there."""
        spreading = self.u.lattice.spreading if self.step.model.pairs.tensions is None else 0.0
        return bool(largest(self.step.comm, self.u.layout.is_cramped(self.u.values, spreading)))

    @logged("PDASBand")
    def _list_again(self, seeds: NodePhases = NO_PAIRS) -> None:
        tiling = Tiling.around(self.u, self.anchor, seeds)
        self.u = tiling.holding(self.u)
        self.anchor = tiling.holding(self.anchor)
        self.u.update_ghosts()
        self.stall_check.note_layout()

    def _certified(self) -> Outcome:
        """The state with its certificate. The layout is listed again, so that it misses no phase next to a node."""
        step, anchor = self.step, self.step.anchor
        self.u.layout.round_off(self.u.values)
        self._list_again()
        state = TileState(self.u, anchor.field, self.anchor) if isinstance(anchor, TileState) else TileState(self.u)
        outcome = self._certified_on_tiles(state) if is_plain(step) else None
        if outcome is None:
            outcome = Outcome(state, self.lam, certify(step.programme, state, self.lam, 0.9 * self.controls.tolerance))
        residual = outcome.certificate.residual + _SINGLE_ROUNDING * self.u.lattice.single
        return replace(outcome, certificate=replace(outcome.certificate, residual=residual))

    @logged("PDASCertify")
    def _certified_on_tiles(self, state: TileState) -> Outcome | None:
        """None if a phase might have to appear where it is not listed, which only the solver's certificate can tell."""
        step, model, u = self.step, self.step.model, self.u
        drive, concavity = self.lam + model.uniform_force, model.concavity
        found = u.layout.check(u.values, self.anchor.values, drive, step.pull, concavity, model.pairs.junction_drag)
        residual, change, level = each_largest(step.comm, [found["residual"], found["change"], found["level"]])
        # A phase that is not listed has μ = −drive − level. On a pure tile, the level is −concavity − its own drive.
        level = max(level, -concavity - drive[state.volumes > 0].min())
        if level + model.constraints.of_those_that_may_appear(drive).max() > 0:
            return None
        residual = max(residual, model.constraints.volume_error(state.volumes))
        gradient, mixing = (found[name] * u.lattice.unit_mass for name in ("gradient", "mixing"))
        integrals = Integrals(
            gradient=gradient / model.epsilon**2,
            potential=concavity * mixing,
            size=np.sqrt(concavity) * mixing,
            nodes=found["nodes"],
            unknowns=found["unknowns"],
        )
        return Outcome(state, self.lam, Certificate(residual, change, NO_PAIRS, False), integrals)
