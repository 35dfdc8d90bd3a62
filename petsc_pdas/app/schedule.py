"""When a run ends, when a frame is due, and the step that lands there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import notify
from ..flow.flow import LONGEST_STEP, Progress
from ..flow.history import COLUMNS
from ..flow.model import Model
from ..options import Settings

_STEADY_ITERATIONS = 100_000
_STEPS_BETWEEN_FRAMES = 10
_HOPELESS_STEPS = 1e6
_STALLED_AFTER = 500  # iterations in which neither the energy nor the stationarity residual has fallen
_REACHED = 1 - 1e-12  # of a limit, up to rounding


def longest_tau(settings: Settings) -> float:
    assert settings.epsilon is not None
    return settings.dt_max or max(LONGEST_STEP * settings.epsilon**2, settings.dt or 0)


@dataclass(frozen=True)
class Schedule:
    settings: Settings
    model: Model
    progress: Progress

    @property
    def finished(self) -> bool:
        if self.settings.steady:
            limit = _STEADY_ITERATIONS if self.settings.max_steps is None else self.settings.max_steps
            return self.converged or self.progress.steps >= limit
        return self.done() >= _REACHED

    @property
    def converged(self) -> bool:
        return self.settings.steady and self.progress.stationarity <= self.settings.steady_tol

    def nearest_limit(self) -> tuple[str, float, float]:
        """The clock that is furthest on towards its limit, its reading, and the limit."""
        settings, progress = self.settings, self.progress
        clocks = [
            ("physical time", progress.physical_time, settings.max_physical_time),
            ("time", progress.time, settings.max_time),
            ("step", progress.steps, settings.max_steps),
        ]
        limited = [(name, now, limit) for name, now, limit in clocks if limit is not None]
        return max(limited, key=lambda c: c[1] / c[2] if c[2] else 1.0, default=("step", progress.steps, math.inf))

    def done(self) -> float:
        """The share of the run that is behind it."""
        _, now, limit = self.nearest_limit()
        return now / limit if limit else 1.0

    def warn_if_hopeless(self) -> None:
        """Count the steps to the nearest limit as if every one were as long as it can be."""
        settings, progress = self.settings, self.progress
        tau = longest_tau(settings) if settings.dt_adapt else progress.tau
        physical = min(self.model.physical_step(tau), settings.output_interval or math.inf)
        tau = min(tau, self.model.paper_step(physical)) if settings.output_interval else tau
        limits = [
            ("-max_physical_time", settings.max_physical_time, progress.physical_time, physical),
            ("-max_time", settings.max_time, progress.time, tau),
            ("-max_steps", settings.max_steps, progress.steps, 1),
        ]
        ahead = [
            ((self.model.clock.between(now, limit) if "physical" in name else limit - now) / step, name, limit, step)
            for name, limit, now, step in limits
            if limit is not None
        ]
        steps, name, limit, step = min(ahead, default=(0, "", 0, 0))
        if steps > _HOPELESS_STEPS and name != "-max_steps":
            unit = (
                "" if settings.boundary_mobility else ". Times are in the mesh's unit of length squared, not in seconds"
            )
            notify(
                f"{name} {limit:g} is at least {steps:.2g} steps away, since a step adds at most {step:.3g} to that "
                f"clock{unit}"
            )

    def stalled(self, rows: Sequence[tuple]) -> bool:
        """Whether a steady run with this history has stopped getting anywhere."""
        if not self.settings.steady or len(rows) < 2 * _STALLED_AFTER or len(rows) % (_STALLED_AFTER // 5):
            return False
        energy, residual = (
            [row[COLUMNS.index(name)] for row in rows[-2 * _STALLED_AFTER :]] for name in ("energy", "stationarity")
        )
        level = energy[-_STALLED_AFTER] - energy[-1] <= 1e-13 * abs(energy[-1])
        return level and min(residual[-_STALLED_AFTER:]) > 0.9 * min(residual[:-_STALLED_AFTER])

    def frames_due(self) -> int:
        if self.settings.output_interval is None:
            return self.progress.steps // (self.settings.output_every or _STEPS_BETWEEN_FRAMES)
        return math.floor(self.progress.physical_time / self.settings.output_interval + 1e-9)

    def next_mark(self) -> float:
        """The physical time of the next limit or frame."""
        settings, now = self.settings, self.progress.physical_time
        interval, frame = settings.output_interval, None
        if interval is not None:
            frame = interval * (math.floor(self.model.clock.idle_until(now) / interval + 1e-9) + 1)
        marks = [mark for mark in (settings.max_physical_time, frame) if mark and mark * _REACHED > now]
        return min(marks, default=math.inf)

    def tau_to(self, mark: float) -> float:
        """The τ that lands on that physical time, or on the limit of the paper's time if that comes first."""
        limit, progress, model = self.settings.max_time, self.progress, self.model
        tau = model.paper_step(model.clock.between(progress.physical_time, mark)) if mark < math.inf else math.inf
        return min(tau, limit - progress.time) if limit and limit * _REACHED > progress.time else tau
