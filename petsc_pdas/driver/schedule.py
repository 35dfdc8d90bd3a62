"""When a run ends, when a frame is due, and the step that lands there."""

import math
from dataclasses import dataclass

from ..settings import Settings
from ..solver.flow import LONGEST_STEP, Progress
from ..solver.model import Model

_STEADY_ITERATIONS = 100_000
_STEPS_BETWEEN_FRAMES = 10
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

    def done(self) -> float:
        """The share of the run that is behind it, by the nearest limit."""
        settings, progress = self.settings, self.progress
        limits = settings.max_steps, settings.max_time, settings.max_physical_time
        pairs = zip((progress.steps, progress.time, progress.physical_time), limits)
        return max((now / limit if limit else 1.0 for now, limit in pairs if limit is not None), default=0.0)

    def frames_due(self) -> int:
        if self.settings.output_interval is None:
            return self.progress.steps // (self.settings.output_every or _STEPS_BETWEEN_FRAMES)
        return math.floor(self.progress.physical_time / self.settings.output_interval + 1e-9)

    def tau_to_next_mark(self) -> float:
        """The τ that lands on the next limit or output time."""
        settings, progress = self.settings, self.progress
        next_frame = settings.output_interval and settings.output_interval * (self.frames_due() + 1)
        steps = [
            self.model.paper_step(mark - progress.physical_time)
            for mark in (settings.max_physical_time, next_frame)
            if mark and mark * _REACHED > progress.physical_time
        ]
        if settings.max_time and settings.max_time * _REACHED > progress.time:
            steps.append(settings.max_time - progress.time)
        return min(steps, default=math.inf)
