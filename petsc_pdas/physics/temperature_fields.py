"""A temperature that varies in space is a function or a series of fields, which may have only one.

Each says when it must be looked at, so that no hot spell passes unseen. Those times are its *knots*. Nothing here
communicates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError

History = Callable[[float], np.ndarray]  # It takes a time in seconds, and returns the kelvin at some points.

_FIRST_PERIOD = 1.0  # s, for a run whose end is not known
_PROBING_TIMES = 5000  # in a period
_PROBING_TIMES_PER_KNOT = 100
_NOTABLE_RATIO = 1.01  # A probe whose temperature changes by this factor, and then turns or rests, makes a knot.


def _find_period(time: float, end: float | None) -> tuple[float, float]:
    """Return the period that has this time. The first lasts until ``end``, and each further one doubles the time."""
    start = 0.0
    stop = end or _FIRST_PERIOD
    while stop <= time:
        start = stop
        stop *= 2
    return start, stop


class TemperatureField(ABC):
    """This gives the temperature at any point of the mesh, and at any time."""

    @abstractmethod
    def at(self, points: np.ndarray) -> History:
        """Return the history of these points, which have shape (n_points, dim). It raises for a bad value."""

    @abstractmethod
    def find_knots(self, time: float, end: float | None) -> np.ndarray:
        """Return ascending knots between which this time lies. ``end`` is the run's last time, if that is known."""

    def knots_around(self, time: float, end: float | None) -> tuple[float, float]:
        """Return the last knot up to this time, and the next."""
        knots = self.find_knots(time, end)
        following = np.searchsorted(knots, time, "right")
        return float(knots[following - 1]), float(knots[following])


class TemperatureSeries(TemperatureField):
    """The temperature is linear in time between some fields, and constant before and after them."""

    def __init__(self, times: np.ndarray, sample: Callable[[int, np.ndarray], np.ndarray]) -> None:
        """``sample(k, points)`` returns the checked field of the time ``times[k]``."""
        self.times = times
        self._sample = sample

    def at(self, points: np.ndarray) -> History:
        """Return the history of these points, which keeps only the two fields that it needs."""

        @lru_cache(maxsize=2)
        def field(k: int) -> np.ndarray:
            return self._sample(k, points)

        def history(time: float) -> np.ndarray:
            earlier, weight = divmod(np.interp(time, self.times, np.arange(len(self.times))), 1)
            if not weight:
                return field(int(earlier))
            return (1 - weight) * field(int(earlier)) + weight * field(int(earlier) + 1)

        return history

    def find_knots(self, time: float, end: float | None) -> np.ndarray:
        """Return the times of the fields from the start on, or after the last one the ends of a period."""
        if time < self.times[-1]:
            return np.r_[0, self.times[self.times > 0]]
        return np.array(_find_period(time, max(self.times[-1], 0)))


class TemperatureFunction(TemperatureField):
    """The user's function gives the temperature. It is watched closely in time at a few points, the *probes*."""

    def __init__(self, function: Callable[[np.ndarray, float], Any], probes: np.ndarray) -> None:
        self._function = function
        self._probes = probes
        self._knots: dict[tuple[float, float], np.ndarray] = {}

    def at(self, points: np.ndarray) -> History:
        """Return the history of these points."""
        columns = np.asfortranarray(points)  # A function reads one coordinate at a time.
        return lambda time: self._evaluate(columns, time)

    def _evaluate(self, points: np.ndarray, time: float) -> np.ndarray:
        source = f"the function for -temperature at {time:.6g} s"
        if not len(points):
            return np.zeros(0)
        try:
            kelvin = np.asarray(self._function(points.copy("K"), float(time)))
        except Exception as error:
            raise InputError(f"{source} raised {type(error).__name__}: {error}") from error

        if kelvin.dtype.kind not in "iuf" or kelvin.shape not in ((), (len(points),), (len(points), 1)):
            raise InputError(
                f"{source} must return one real number, or one for each point. It got points of the shape "
                f"{points.shape}, and returned {kelvin.dtype} of the shape {kelvin.shape}"
            )
        return _require_valid_kelvin(np.full(len(points), kelvin.ravel(), dtype=float), points, source)

    def find_knots(self, time: float, end: float | None) -> np.ndarray:
        """Return even times in this time's period, and those at which a probe has become notably hotter or colder."""
        start, stop = _find_period(time, end)
        if (start, stop) not in self._knots:
            times = np.linspace(start, stop, _PROBING_TIMES + 1)
            is_knot = np.arange(len(times)) % _PROBING_TIMES_PER_KNOT == 0
            self._mark_turning_points(times, is_knot)
            self._knots[start, stop] = times[is_knot]
        return self._knots[start, stop]

    def _mark_turning_points(self, times: np.ndarray, is_knot: np.ndarray) -> None:
        """Mark the times at which a probe stops rising or falling, if it has changed notably since the last knot."""
        history = self.at(self._probes)
        k = 0
        try:
            current = history(times[0])
            lowest = current
            highest = current
            for k in range(len(times) - 1):
                following = history(times[k + 1])
                is_peak = (following <= current) & (current > _NOTABLE_RATIO * lowest)
                is_dip = (following >= current) & (highest > _NOTABLE_RATIO * current)
                is_knot[k] |= is_peak.any() or is_dip.any()
                lowest = np.minimum(current if is_knot[k] else lowest, following)
                highest = np.maximum(current if is_knot[k] else highest, following)
                current = following
        except InputError:
            is_knot[k : k + 2] = True  # The run meets the fault at this knot, if it gets so far.


def _require_valid_kelvin(kelvin: np.ndarray, points: np.ndarray, source: str) -> np.ndarray:
    """Return the temperatures at these points, or raise unless all are finite and positive."""
    if kelvin.min(initial=1) > 0 and kelvin.max(initial=1) < np.inf:
        return kelvin
    first = np.flatnonzero(~(np.isfinite(kelvin) & (kelvin > 0)))[0]
    point = ", ".join(f"{x:.6g}" for x in points[first])
    raise InputError(f"{source} has {kelvin[first]:g} K at ({point}) m, but a temperature must be finite and positive")
