"""A flow holds the current state, and the operations that time stepping and the search for a steady state share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ..mesh.nodal_fields import NodalFields
from ..solver.certificate import Certificate
from ..solver.iterate import Controls, Guess, Solution, Work
from ..solver.point import Point
from ..solver.programme import Programme
from ..solver.solver import Solver
from .energy import DiffuseMeasures, measure_state
from .history import Row, build_step_row
from .model import Model
from .regularisation import require_convex_at
from .state import State
from .step import build_energy_programme, build_step_programme
from .volumes import MAX_VOLUMES_WITHOUT_MOVES, move_interfaces

# This τ/ε² moves the flow as far as any longer step, to six digits, and K stays definite.
LONGEST_STEP = 1e6

# These bound the relative rounding error of an energy.
_DOUBLE_PRECISION_ROUNDING = 1e-11
_SINGLE_PRECISION_ROUNDING = 2e-6

_VOLUME_JUMP = 1e-9  # A step from a state with a larger volume error is a jump, which must not be extrapolated.


@dataclass
class Progress:
    """These scalars, with the last two states and λ, decide how a run goes on.

    A checkpoint stores them by name, so the names must stay.
    """

    tau: float  # the step that the step control proposes
    steps: int = 0
    time: float = 0.0  # the sum of the steps τ
    physical_time: float = 0.0
    last_physical_step: float = 0.0
    last_step_start: float = 0.0  # in physical time
    run_up: int = 0  # the number of steady-state iterations since the momentum was last dropped
    stationarity: float = np.inf  # the KKT residual of the energy itself, or an estimate of it
    nuclei: int = 0  # the number that have been placed


class Flow:
    """A flow has a model, a solver, and the state that the steps have reached.

    Every method is collective. A step that raises may leave the flow half changed, so prepare to undo it beforehand.
    """

    def __init__(self, model: Model, solver: Solver, controls: Controls, state: State, progress: Progress) -> None:
        self.model = model
        self.solver = solver
        self.controls = controls
        self.state = state
        self.progress = progress
        self.previous: State | None = None  # the state before, from which the next one is extrapolated
        self.lam = np.zeros(model.phases)
        self.has_slowed_junctions = False
        self.has_passed_peak = False
        self._energy: float | None = None

        # This is shown each state before the flow takes it. It returns whether it has moved the flow to another mesh,
        # on which that state must be found again.
        self.follow: Callable[[State], bool] = lambda trial: False

    def make_undo(self) -> Callable[[], None]:
        """Return a function that puts the flow back as it is now."""
        saved_attributes = dict(vars(self))
        saved_progress = dict(vars(self.progress))

        def restore() -> None:
            vars(self).update(saved_attributes)
            vars(self.progress).update(saved_progress)

        return restore

    def free_memory(self) -> None:
        """Keep only the states' tables, for a long pause in the steps."""
        state = self.state.as_table()
        previous = None if self.previous is None else self.previous.as_table()
        self.state = state
        self.previous = previous

    def set_force(self, force: np.ndarray, nodal: NodalFields) -> None:
        """Replace the driving force.

        ``force`` has shape (n_phases,). ``nodal`` has the force that varies by node, if there is one.
        """
        other_fields = {name: rows for name, rows in self.model.nodal.items() if name != "force"}
        self.model.set_data(force, NodalFields(other_fields | nodal))
        self._energy = None
        self.progress.stationarity = np.inf
        self.progress.run_up = 0

    def jump_to(self, state: State) -> None:
        """Continue from a state that no step has led to."""
        self.state = state
        self.previous = None
        self._energy = None

    def move_to(self, model: Model, state: State, previous: State | None) -> None:
        """Continue on another mesh, with the model and the two states as they are there."""
        self.model = model
        self.state = state
        self.previous = previous
        self._energy = None

    @property
    def is_feasible(self) -> bool:
        """Tell whether the state has the target volumes, which only the first state can lack."""
        return self.model.constraints.are_met_by(self.state)

    @property
    def energy(self) -> float:
        """Return the state's energy.

        It is infinite if the state lacks the target volumes, since reaching them may cost any amount.
        """
        if not self.is_feasible:
            return np.inf
        if self._energy is None:
            self._energy = self.measure(self.state).energy
        return self._energy

    def measure(self, state: Point, certificate: Certificate | None = None) -> DiffuseMeasures:
        """Compute a state's energy and other measures. Its certificate may spare a pass over the state."""
        self._prepare_terms(state)
        # A stiffened step's forms are not those of the true tensions.
        forms = None if certificate is None or self.model.stiffening else certificate.forms
        if forms is None:
            forms = self.certify_steady_state(state, self.lam).forms
        assert forms is not None
        return measure_state(cast(State, state), self.model, forms)

    def certify_steady_state(self, state: Point, lam: np.ndarray) -> Certificate:
        """Evaluate the KKT conditions of the energy itself, which a steady state meets.

        The bounds' multiplier μ is left in its natural units, where it is about 1 inside a phase, so the residual does
        not depend on the mesh size.
        """
        self._prepare_terms(state)
        programme = build_energy_programme(self.model, state)
        return self.solver.vector.certify(programme, state, lam, scale=(1.0, 0.0))

    def step_programme(self, u_old: Point, tau: float, tier: int = 0, shares: np.ndarray | None = None) -> Programme:
        """Build the programme of a step τ from ``u_old``, at this tier of regularisation, with each node's share."""
        self._prepare_terms(u_old)
        return build_step_programme(self.model, self.solver.vector, u_old, tau, tier, shares)

    def _prepare_terms(self, state: Point) -> None:
        """Let the explicit terms evaluate themselves at this state."""
        for term in self.model.terms:
            term.prepare(state, self.solver.vector, self.model.constraints)

    def last_shares(self) -> np.ndarray | None:
        """Return the share of the last step that each node has taken, or None if the temperature is uniform."""
        progress = self.progress
        if self.model.clock.is_uniform:
            return None
        return self.model.clock.span(self.state.space, progress.last_step_start, np.inf, progress.physical_time).shares

    def is_energy_increase(self, new_energy: float) -> bool:
        """Tell whether a step that is not sure to lower the energy has raised it, by more than rounding explains."""
        model = self.model
        # A stiffened step is right only to a share of the stored energy, which no damping would change.
        if not model.may_raise_energy or model.stiffening:
            return False

        typical = model.energy_unit * model.pairs.largest_tension * self.state.space.measure / model.epsilon / 100
        rounding = _SINGLE_PRECISION_ROUNDING if self.solver.vector.single else _DOUBLE_PRECISION_ROUNDING
        relative_error = rounding + self.controls.tolerance**2
        return new_energy > self.energy + max(abs(new_energy), typical) * relative_error

    def approach_volumes(self) -> None:
        """Move the interfaces towards the target volumes, if there are too many for the first step to reach."""
        if self.is_feasible:
            return
        if np.count_nonzero(self.model.constraints.conserved) > MAX_VOLUMES_WITHOUT_MOVES:
            self.state = move_interfaces(self.state, partial(self.step_programme, tau=np.inf), self.controls.poll)

    def solve(
        self, step: Programme, controls: Controls, extrapolation: float, work: Work, limit: int | None = None
    ) -> Solution | None:
        """Return the step's minimiser, or None if that takes more than ``limit`` active sets.

        The first guess is state + extrapolation·(state − previous). The flow stays as it is.
        """
        previous = self.previous if extrapolation else None
        work.active_sets = 0
        share = self.model.stiffening.share if self.model.stiffening else 1.0  # The step's energy is scaled by this.
        guess = Guess(self.state, share * self.lam, previous, extrapolation)
        solution = self.solver.solve(step, guess, controls, work, limit)
        if solution is None:
            return None

        state = State.from_solution(self.state.space, solution.point)
        require_convex_at(self.model, step, state)
        return replace(solution, point=state, lam=solution.lam / share)

    def accept(self, solution: Solution, measures: DiffuseMeasures, work: Work) -> Row:
        """Make the solution the state, and return most of its row of the history."""
        has_jumped = self.model.constraints.volume_error(self.state.volumes) > _VOLUME_JUMP
        self.previous = None if has_jumped else self.state.without_caches()
        self.state = cast(State, solution.point)
        self.lam = solution.lam
        self._energy = measures.energy
        self.progress.steps += 1

        row = {
            "step": self.progress.steps,
            "stationarity": self.progress.stationarity,
            "temperature": self.model.clock.temperature(self.progress.physical_time),
        }
        return row | build_step_row(self.model, solution, measures, work)
