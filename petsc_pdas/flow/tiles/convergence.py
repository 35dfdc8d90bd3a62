"""How strongly the sweeps over-relax, and when they give up."""

from math import inf, pi, sqrt

from ..step import Step

_MOST_IDLE, _MOST_IDLE_PER_CELL = 60, 10


def over_relaxation(step: Step) -> float:
    """Young's ω = 2/(1 + √(1 − ρ²)), for which errors shrink by ω − 1 in each sweep. ρ is the rate of Jacobi's
    iteration, 1 − (K's lowest eigenvalue on an interface)/(its diagonal). That eigenvalue belongs to a shift of the
    interface, which is taken to be one cell wider than its true width."""
    concavity, squared = step.model.concavity, (step.model.epsilon / step.space.spacing) ** 2
    slowest = step.inertia + concavity / (1 + sqrt(concavity / squared) / pi) ** 2
    jacobi = max(1 - slowest / (step.inertia + 4 * squared), 0.0)  # the rate of Jacobi's iteration
    return 2 / (1 + sqrt(1 - jacobi**2))


class StallCheck:
    """A step has so many layouts, and on each so many sweeps in which to halve the largest change. That number grows
    with the cells across an interface."""

    def __init__(self, step: Step) -> None:
        self._most = _MOST_IDLE + _MOST_IDLE_PER_CELL * step.resolution
        self._best, self._idle, self._layouts = inf, 0, 0

    def note_layout(self) -> None:
        self._best, self._idle, self._layouts = inf, 0, self._layouts + 1

    def note_sweep(self, change: float) -> None:
        self._best, self._idle = (change, 0) if change < self._best / 2 else (self._best, self._idle + 1)

    @property
    def is_gaining(self) -> bool:
        return max(self._idle, self._layouts) < self._most
