"""The sequence of steps: the paper's step control, or accelerated descent to a steady state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NotConvex, SolveError
from ..parallel.collectives import each
from ..parallel.petsc_tools import logged
from ..physics.model import Model
from ..solver.face import Face
from ..solver.iterate import Controls, Iterate, Solution, Work
from ..solver.projection import with_moved_interfaces, with_target_volumes
from ..solver.solver import Method
from .energy import Measures, measure
from .regularisation import HIGHEST_LEVEL
from .state import Extrapolated, State
from .step import Stationarity, Step
from .tiles.method import TileMethod

LONGEST_STEP = 1e6  # τ/ε². It moves the flow as far as any longer step, to six digits, and K stays definite.
_GROW_BELOW, _REJECT_ABOVE = 5, 10
_MAX_REJECTIONS = 12  # after that the count is not τ's fault, and the step is left to converge
_REBALANCE_EVERY, _REBALANCE_ABOVE = 5, 1.05
_REBALANCE_TILES_EVERY = 25  # after the first time, since their steps are so much quicker
_SHAKEN_ITERATIONS = 3
_FEW_CELLS = 12
_ENERGY_ROUNDING = 1e-11
_UNKNOWN_COST = 12  # the work on one interface unknown, over that on one node

COLUMNS = (
    "step", "time", "physical_time", "dt", "energy", "pdas_its", "ksp_its_max", "ksp_its_mean",
    "interface_fraction", "mass_error", "kkt_residual", "stationarity", "interface_measure", "phases_present",
    "unknowns", "linear_solves", "rejections", "safeguarded", "imbalance", "seconds",
)  # fmt: skip
COUNTS = frozenset(
    (
        "step",
        "pdas_its",
        "ksp_its_max",
        "phases_present",
        "unknowns",
        "linear_solves",
        "rejections",
        "safeguarded",
    )
)


@dataclass
class Progress:
    """The scalars that, with the last two states and λ, decide how a run goes on."""

    tau: float
    steps: int = 0
    time: float = 0.0
    physical_time: float = 0.0
    last_physical_step: float = 0.0
    run_up: int = 0  # steady-state iterations since the momentum was last dropped
    stationarity: float = np.inf


class Flow:
    """If ``advance`` or ``relax`` raises, the flow may be half changed: ``undo`` is for that."""

    def __init__(self, model: Model, method: Method, controls: Controls, state: State, progress: Progress) -> None:
        self.model, self.method, self.controls, self.state, self.progress = model, method, controls, state, progress
        self.tiles: TileMethod | None = None  # if there is one, ``method`` takes only the steps that it declines
        self.older: State | None = None
        self.lam = np.zeros(model.phases)
        self.watch: Callable[[Face, np.ndarray], None] | None = None  # sees the last face of each step
        self.rebalances = state.space.comm.size > 1
        self._energy: float | None = None

    def undo(self) -> Callable[[], None]:
        """A function that puts the flow back as it is now."""
        before, progress = dict(vars(self)), dict(vars(self.progress))

        def restore() -> None:
            vars(self).update(before)
            vars(self.progress).update(progress)

        return restore

    def shed(self) -> None:
        """Keep the states as tables alone, so that a long pause in the steps needs no more memory than that."""
        self.state, self.older = self.state.as_table(), self.older and self.older.as_table()

    def set_force(self, force: np.ndarray) -> None:
        self.model.force, self._energy = force, None
        self.progress.stationarity, self.progress.run_up = np.inf, 0

    @logged("PDASStep")
    def advance(
        self, longest: float, controlled: bool = False, adapt: bool = False, tau_max: float = np.inf
    ) -> dict[str, float]:
        """A time step of ``longest``, or if ``controlled`` of the current τ where that is shorter.
        With ``adapt``, τ follows the paper's step control."""
        progress, work = self.progress, Work()
        halvings = regularisation = 0
        self._approach_volumes()
        while True:
            tau = progress.tau if controlled and progress.tau < longest * (1 - 1e-9) else longest
            step, physical = Step(self.model, self.state, tau, regularisation), self.model.physical_step(tau)
            limit = _REJECT_ABOVE if adapt and self._is_feasible and halvings < _MAX_REJECTIONS else None
            trend = min(physical / progress.last_physical_step, 2.0) if progress.last_physical_step else 0.0
            try:
                solution = self._solve(step, self.controls, trend, limit, work)
            except NotConvex as error:
                regularisation = self._more(regularisation, error)
                continue
            if solution is None:
                progress.tau, halvings = tau / 2, halvings + 1
                continue
            measures = measure(solution.state, self.model, solution.integrals)
            if not self._has_risen(measures.energy):
                break
            regularisation = self._more(regularisation, SolveError("the energy rises, however much the step is damped"))
        if adapt and work.sets < _GROW_BELOW and tau >= progress.tau * (1 - 1e-9):
            progress.tau = min(1.1 * progress.tau, tau_max)
        progress.time += tau
        progress.physical_time += physical
        progress.last_physical_step = physical
        progress.stationarity = step.pull * solution.certificate.change
        clocks = {"time": progress.time, "physical_time": progress.physical_time, "dt": tau}
        return self._accept(solution, measures, work, halvings + regularisation) | clocks

    def _approach_volumes(self) -> None:
        """A step that passes volume across many cells needs a large difference of λ between the first and the last.
        That would make distant phases appear thinly everywhere, so the interfaces are moved beforehand."""
        if not self._is_feasible and np.count_nonzero(self.model.conserved) > _FEW_CELLS:
            self.state = with_moved_interfaces(self.state, self.model, self.controls.poll)

    def _more(self, regularisation: int, failure: SolveError) -> int:
        if regularisation == HIGHEST_LEVEL or not self.model.may_raise_energy:
            raise failure
        return regularisation + 1

    def _has_risen(self, energy: float) -> bool:
        """Whether a step that is not sure to lower the energy has raised it. Reaching the volumes may do so."""
        if not self.model.may_raise_energy or not self._is_feasible:
            return False
        if self._energy is None:
            self._energy = measure(self.state, self.model).energy
        model, space = self.model, self.state.space
        size = max(abs(energy), model.energy_unit * model.unit * space.measure / model.epsilon / 100)
        return energy > self._energy + size * (_ENERGY_ROUNDING + self.controls.tolerance**2)

    @logged("PDASStep")
    def relax(self, tolerance: float) -> dict[str, float]:
        """One iteration towards a local minimum: the longest step, from a state extrapolated by Nesterov's
        rule. If that raises the energy, the momentum is dropped and the step is taken again."""
        progress, work = self.progress, Work()
        self._approach_volumes()
        if self._energy is None:
            self._energy = measure(self.state, self.model).energy if self._is_feasible else np.inf
        rough = self._rough(min(progress.stationarity, 1.0))
        rejections = -1
        for anchor, run_up, controls, regularisation in self._anchors(rough):
            rejections += 1
            step = Step(self.model, anchor, LONGEST_STEP * self.model.epsilon**2, regularisation)
            try:
                solution = self._solve(step, controls, 1.0 if run_up else 0.0, None, work)
            except NotConvex as error:
                self._more(regularisation, error)
                continue
            assert solution is not None
            measures = measure(solution.state, self.model, solution.integrals)
            exact = anchor is self.state and controls is self.controls
            if measures.energy <= self._energy or exact and not self._has_risen(measures.energy):
                break
        else:
            raise SolveError("the energy rises, however much the step is damped")
        assert solution is not None
        progress.run_up = run_up + 1 if self._is_feasible else 0
        progress.stationarity = step.pull * solution.certificate.change
        if progress.stationarity < 1.5 * tolerance:
            progress.stationarity = self.stationarity(solution.state, solution.lam)
        clocks = dict.fromkeys(("time", "physical_time", "dt"), np.nan)
        return self._accept(solution, measures, work, rejections) | clocks

    def _anchors(self, rough: Controls) -> Iterator[tuple[State, int, Controls, int]]:
        """What to step from, with its run-up, accuracy and regularisation level, until the energy falls."""
        run_up, regularisation = (
            self.progress.run_up,
            int(self.model.walls is not None),
        )  # no clock minds the proximal term
        if self.progress.steps < _SHAKEN_ITERATIONS:  # symmetric data would otherwise end on a saddle point
            yield self.state.shaken(0.2), 0, rough, regularisation
        elif run_up and self.older is not None:
            momentum = run_up / (run_up + 3)
            yield Extrapolated(self.state, self.older, momentum), run_up, rough, regularisation
        yield self.state, 0, rough, regularisation
        for more in range(regularisation, HIGHEST_LEVEL + 1):
            yield self.state, 0, self.controls, more

    def stationarity(self, state: State, lam: np.ndarray) -> float:
        """The KKT residual of the energy itself."""
        return Stationarity(self.model, state).certify(state, lam, np.inf).residual

    def _rough(self, stationarity: float) -> Controls:
        """Far from the minimum, a step need only be accurate relative to how far it goes."""
        if self.method.exact_steps:
            return self.controls
        stiffest = 1 + self.model.epsilon**2 * self.state.space.stiffest
        return replace(self.controls, tolerance=max(self.controls.tolerance, 0.3 * stationarity / stiffest))

    @property
    def _is_feasible(self) -> bool:
        return self.model.volume_error(self.state.volumes) < 1e-11

    def _solve(self, step: Step, controls: Controls, trend: float, limit: int | None, work: Work) -> Solution | None:
        older, work.sets = self.older if trend else None, 0
        if self.tiles is not None and self.watch is None:
            if solution := self.tiles.solve(step, self.state, older, trend, self.lam, controls):
                work.sets = 1
                return solution
        _ = step.damping  # on all ranks at once, and while the state still has its support
        start = self.state if self._is_feasible else with_target_volumes(self.state, self.model)
        iterate = Iterate(*self.method.first_band(step, start, older, trend), self.lam, controls, work)
        try:
            solution = self.method.minimise(iterate, limit)
            if solution is not None and self.watch is not None:
                self.watch(Face(iterate.band, iterate.free), iterate.u)
            return solution
        finally:
            iterate.destroy()

    def _accept(self, solution: Solution, measures: Measures, work: Work, rejections: int) -> dict:
        jumped = self.model.volume_error(self.state.volumes) > 1e-9
        self.older = None if jumped else self.state.lightened()
        self.state, self.lam, self._energy = solution.state, solution.lam, measures.energy
        self.progress.steps += 1
        return {
            "step": self.progress.steps,
            "pdas_its": work.sets,
            "ksp_its_max": max(work.krylov, default=0),
            "ksp_its_mean": sum(work.krylov) / max(len(work.krylov), 1),
            "mass_error": self.model.volume_error(self.state.volumes),
            "kkt_residual": solution.certificate.residual,
            "stationarity": self.progress.stationarity,
            "phases_present": int(np.count_nonzero(self.state.volumes)),
            "linear_solves": work.solves,
            "rejections": rejections,
            "safeguarded": int(work.safeguarded),
            **vars(measures),
        }

    @logged("PDASRebalance")
    def rebalance(self) -> None:
        """Move the cuts between the ranks so that they follow the interface."""
        space, period = self.state.space, _REBALANCE_EVERY if self.tiles is None else _REBALANCE_TILES_EVERY
        if (self.progress.steps - _REBALANCE_EVERY) % period or not self.rebalances:
            return
        table = self.state.table
        shares = each(space.comm, space.size + _UNKNOWN_COST * table.size)
        if shares.max() <= _REBALANCE_ABOVE * shares.mean():
            return
        if better := space.rebalanced(table.nodes, _UNKNOWN_COST * np.diff(table.bounds)):
            new, move = better
            force = move(self.model.force) if self.model.force.ndim == 2 else self.model.force
            moved = self.state.moved(new, move), self.older and self.older.moved(new, move), force
            walls = self.model.walls and self.model.walls.moved(move)
            self.state, self.older, self.model.force, self.model.walls = *moved, walls
            space.destroy()
