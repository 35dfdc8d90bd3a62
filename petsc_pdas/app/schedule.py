"""Decide when a run ends, when a frame is due, and which step lands there.

A run has three clocks: the number of steps, the paper's time, which sums the steps τ, and the physical time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors import notify
from ..flow.flow import LONGEST_STEP, Flow, Progress
from ..flow.history import ADAPTIVE_COLUMNS, COLUMNS, Row
from ..flow.model import Model
from ..flow.steady import steady_iteration
from ..flow.time_stepping import advance, prepare_step
from ..options import Settings

_DEFAULT_MAX_STEADY_ITERATIONS = 100_000
_DEFAULT_STEPS_BETWEEN_FRAMES = 10
_TOO_MANY_STEPS = 1e6  # A limit that is further away gets a warning.
_ALMOST_ONE = 1 - 1e-12  # At this fraction of a limit, the limit is reached up to rounding.
_FRAME_ROUNDING = 1e-9  # So close to a frame's time, in units of the interval, the frame is due.

# A steady run has stalled if neither its energy nor its stationarity residual falls in a window of iterations.
_STALL_WINDOW = 500
_ITERATIONS_BETWEEN_STALL_CHECKS = _STALL_WINDOW // 5


def find_max_tau(settings: Settings) -> float:
    """Return the longest step τ that the step control may choose."""
    assert settings.epsilon is not None
    return settings.dt_max or max(LONGEST_STEP * settings.epsilon**2, settings.dt or 0)


def _fraction_of_limit(reading: float, limit: float) -> float:
    return reading / limit if limit else 1.0


@dataclass(frozen=True)
class Schedule:
    """A schedule compares a run's ``progress`` with the limits and intervals in its ``settings``.

    Both change in place as the run goes on. Nothing here communicates.
    """

    settings: Settings
    model: Model
    progress: Progress

    @property
    def finished(self) -> bool:
        """Return whether the run has reached one of its limits, or its steady state."""
        if self.settings.steady:
            limit = _DEFAULT_MAX_STEADY_ITERATIONS if self.settings.max_steps is None else self.settings.max_steps
            return self.converged or self.progress.steps >= limit
        return self.fraction_done >= _ALMOST_ONE

    @property
    def ends_in_physical_time(self) -> bool:
        """Return whether the run has a limit in physical time, which does not depend on the steps' lengths."""
        return self.settings.max_physical_time is not None

    @property
    def converged(self) -> bool:
        """Return whether this is a steady run that has met its tolerance, at its final ε."""
        has_final_epsilon = self.model.epsilon == self.settings.epsilon
        return self.settings.steady and has_final_epsilon and self.progress.stationarity <= self.settings.steady_tol

    @property
    def fraction_done(self) -> float:
        """Return the fraction of the nearest limit that the run has covered."""
        _, reading, limit = self.find_nearest_limit()
        return _fraction_of_limit(reading, limit)

    def find_nearest_limit(self) -> tuple[str, float, float]:
        """Return the name, the reading and the limit of the clock that is furthest on towards its limit."""
        settings = self.settings
        progress = self.progress
        clocks = [
            ("physical time", progress.physical_time, settings.max_physical_time),
            ("time", progress.time, settings.max_time),
            ("step", progress.steps, settings.max_steps),
        ]
        limited_clocks = [(name, reading, limit) for name, reading, limit in clocks if limit is not None]
        if not limited_clocks:
            return "step", progress.steps, math.inf
        return max(limited_clocks, key=lambda clock: _fraction_of_limit(*clock[1:]))

    def warn_if_limit_is_far(self) -> None:
        """Warn if the nearest limit is a time that is too many steps away, even if each is as long as it can be."""
        settings = self.settings
        progress = self.progress
        tau = find_max_tau(settings) if settings.dt_adapt else progress.tau
        physical_step = min(self.model.physical_step(tau), settings.output_interval or math.inf)
        if settings.output_interval:
            tau = min(tau, self.model.paper_step(physical_step))

        # Each entry has the steps to a limit, the limit's option and value, and what one step adds to its clock.
        limits: list[tuple[float, str, float, float]] = []
        if settings.max_physical_time is not None:
            remaining = self.model.clock.equivalent_interval(progress.physical_time, settings.max_physical_time)
            limits.append((remaining / physical_step, "-max_physical_time", settings.max_physical_time, physical_step))
        if settings.max_time is not None:
            remaining = settings.max_time - progress.time
            limits.append((remaining / tau, "-max_time", settings.max_time, tau))
        if settings.max_steps is not None:
            remaining = float(settings.max_steps - progress.steps)
            limits.append((remaining, "-max_steps", settings.max_steps, 1))
        if not limits:
            return

        n_steps, option, limit, increment = min(limits)
        if n_steps > _TOO_MANY_STEPS and option != "-max_steps":
            message = (
                f"{option} {limit:g} is at least {n_steps:.2g} steps away, since a step adds at most {increment:.3g} "
                "to that clock"
            )
            if not settings.boundary_mobility:
                message += ". Times are in the mesh's unit of length squared, not in seconds"
            notify(message)

    def has_stalled(self, rows: Sequence[tuple]) -> bool:
        """Return whether a steady run with these rows of history has stopped making progress."""
        if not self.settings.steady or len(rows) < 2 * _STALL_WINDOW or len(rows) % _ITERATIONS_BETWEEN_STALL_CHECKS:
            return False

        last_two_windows = rows[-2 * _STALL_WINDOW :]
        if self.settings.adapt and last_two_windows[0][ADAPTIVE_COLUMNS.index("epsilon")] != self.model.epsilon:
            return False  # Both have started afresh at a thinner ε.
        energies = [row[COLUMNS.index("energy")] for row in last_two_windows]
        residuals = [row[COLUMNS.index("stationarity")] for row in last_two_windows]
        energy_is_flat = energies[-_STALL_WINDOW] - energies[-1] <= 1e-13 * abs(energies[-1])
        residual_is_flat = min(residuals[-_STALL_WINDOW:]) > 0.9 * min(residuals[:-_STALL_WINDOW])
        return energy_is_flat and residual_is_flat

    def count_frames_due(self) -> int:
        """Return the number of whole intervals between frames that have passed. A step that raises it gets a frame."""
        if self.settings.output_interval is None:
            return self.progress.steps // (self.settings.output_every or _DEFAULT_STEPS_BETWEEN_FRAMES)
        return math.floor(self.progress.physical_time / self.settings.output_interval + _FRAME_ROUNDING)

    def find_target_time(self) -> float:
        """Return the physical time of the next limit or frame, which no step may pass, or else infinity."""
        now = self.progress.physical_time
        interval = self.settings.output_interval
        frame_time = None
        if interval is not None:
            # While a furnace is cold, too little happens for another frame, so those intervals are skipped.
            intervals_passed = math.floor(self.model.clock.idle_until(now) / interval + _FRAME_ROUNDING)
            frame_time = interval * (intervals_passed + 1)

        times = (self.settings.max_physical_time, frame_time)
        return min((time for time in times if time and time * _ALMOST_ONE > now), default=math.inf)

    def compute_tau_to(self, target_time: float) -> float:
        """Return the τ that lands on this physical time, or on the limit of the paper's time if that comes first."""
        progress = self.progress
        tau = math.inf
        if target_time < math.inf and self.model.clock.is_uniform:  # Any other clock shortens the step itself.
            tau = self.model.paper_step(self.model.clock.equivalent_interval(progress.physical_time, target_time))

        max_time = self.settings.max_time
        if max_time and max_time * _ALMOST_ONE > progress.time:
            tau = min(tau, max_time - progress.time)
        return tau


def take_scheduled_step(flow: Flow, schedule: Schedule) -> Row:
    """Take a steady iteration, or a step under the step control, and return its row. It is collective."""
    settings = schedule.settings
    if settings.steady:
        return steady_iteration(flow, settings.steady_tol)
    prepare_step(flow, schedule.ends_in_physical_time)
    schedule = replace(schedule, model=flow.model)  # Nuclei may have moved the flow to another mesh.
    target_time = schedule.find_target_time()
    return advance(
        flow,
        schedule.compute_tau_to(target_time),
        controlled=True,
        adapt=settings.dt_adapt,
        tau_max=find_max_tau(settings),
        mark=target_time,
    )
