"""A flow's current state, and the moves that time stepping and the search for a steady state both make."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..solver.iterate import Controls, Guess, Work
from ..solver.solver import Solver
from .energy import DiffuseMeasures, measure
from .history import Row, step_row
from .model import Model
from .state import State
from .step import Outcome, Step
from .tiles.method import TileMethod
from .volumes import FEW_CELLS, with_moved_interfaces

LONGEST_STEP = 1e6  # τ/ε². It moves the flow as far as any longer step, to six digits, and K stays definite.
_ENERGY_ROUNDING = 1e-11


@dataclass
class Progress:
    """The scalars that, with the last two states and λ, decide how a run goes on. A checkpoint stores them by name."""

    tau: float
    steps: int = 0
    time: float = 0.0
    physical_time: float = 0.0
    last_physical_step: float = 0.0
    run_up: int = 0  # steady-state iterations since the momentum was last dropped
    stationarity: float = np.inf
    nuclei: int = 0  # that have been placed


class Flow:
    """Every method is collective. A step that raises may leave the flow half changed: ``undo`` is for that."""

    def __init__(self, model: Model, solver: Solver, controls: Controls, state: State, progress: Progress) -> None:
        self.model, self.solver, self.controls, self.state, self.progress = model, solver, controls, state, progress
        self.tiles: TileMethod | None = None  # if there is one, ``solver`` takes only the steps that it declines
        self.older: State | None = None  # the state before, from which the next one is guessed
        self.lam = np.zeros(model.phases)
        self._energy: float | None = None

    def undo(self) -> Callable[[], None]:
        """A function that puts the flow back as it is now."""
        before, progress = dict(vars(self)), dict(vars(self.progress))

        def restore() -> None:
            vars(self).update(before)
            vars(self.progress).update(progress)

        return restore

    def free_memory(self) -> None:
        """Keep the states as tables alone, for a long pause in the steps."""
        self.state, self.older = self.state.as_table(), self.older and self.older.as_table()

    def set_force(self, force: np.ndarray) -> None:
        self.model.force, self._energy = force, None
        self.progress.stationarity, self.progress.run_up = np.inf, 0

    def jump_to(self, state: State) -> None:
        """Go on from a state that no step has led to."""
        self.state, self.older, self._energy = state, None, None

    @property
    def is_feasible(self) -> bool:
        """Whether the state has the target volumes. Only the first can lack them."""
        return self.model.constraints.are_met_by(self.state)

    @property
    def energy(self) -> float:
        """That of the state; infinite if it lacks the volumes, since reaching them may cost any amount."""
        if not self.is_feasible:
            return np.inf
        if self._energy is None:
            self._energy = measure(self.state, self.model).energy
        return self._energy

    def would_rise_to(self, energy: float) -> bool:
        """Whether a step that is not sure to lower the energy has raised it, by more than rounding explains."""
        model = self.model
        if not model.may_raise_energy:
            return False
        typical = model.energy_unit * model.pairs.largest_tension * self.state.space.measure / model.epsilon / 100
        return energy > self.energy + max(abs(energy), typical) * (_ENERGY_ROUNDING + self.controls.tolerance**2)

    def approach_volumes(self) -> None:
        if not self.is_feasible and np.count_nonzero(self.model.constraints.conserved) > FEW_CELLS:
            self.state = with_moved_interfaces(self.state, self.model, self.controls.poll)

    def solve(
        self, step: Step, controls: Controls, trend: float, work: Work, limit: int | None = None
    ) -> Outcome | None:
        """The step's minimiser, from the guess state + trend·(state − older); or None if that takes more than ``limit``
        active sets. The flow stays as it is."""
        older, work.sets = self.older if trend else None, 0
        if self.tiles is not None and self.solver.watch is None:
            if outcome := self.tiles.solve(step, self.state, older, trend, self.lam, controls):
                work.sets = 1
                return outcome
        found = self.solver.solve(step.programme, Guess(self.state, self.lam, older, trend), controls, work, limit)
        if found is None:
            return None
        return Outcome(State.from_solution(step.space, found.point), found.lam, found.certificate)

    def accept(self, outcome: Outcome, measures: DiffuseMeasures, work: Work) -> Row:
        """Make the outcome the state, and return most of its row of the history."""
        jumped = self.model.constraints.volume_error(self.state.volumes) > 1e-9  # then the last change is no trend
        self.older = None if jumped else self.state.without_caches()
        self.state, self.lam, self._energy = outcome.state, outcome.lam, measures.energy
        self.progress.steps += 1
        row = {"step": self.progress.steps, "stationarity": self.progress.stationarity}
        row["temperature"] = self.model.clock.temperature(self.progress.physical_time)
        return row | step_row(self.model, outcome, measures, work)
