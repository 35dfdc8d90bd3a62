"""Convert between physical time and the time of the steps, under a temperature that changes.

All boundaries share one activation energy Q, so the temperature T changes only how fast a run goes, and not its path.
The flow therefore steps in *equivalent time* θ, which is the time at the schedule's peak that has the same effect:

    θ(t) = ∫ M(T(t)) / M(T_peak) dt,        M(T) ∝ exp(−Q/RT).

Here M is the mobility, and R is the gas constant.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

if TYPE_CHECKING:  # A run folder is read without MPI, which a space needs.
    from ..mesh.space import Space

GAS_CONSTANT = 8.314462618  # J/(mol·K)

# Ramps are cut into pieces in which T changes by at most this share, so that ln M is as good as linear in each.
_MAX_CHANGE_PER_PIECE = 1e-3
MIN_LOG_MOBILITY = -200.0  # This bound on ln(M/M_peak) keeps all times finite.

# These equivalent times are shares of the longest step.
MIN_INTERVAL = 1e-6
_MIN_FRAME_INTERVAL = 1e-3


def arrhenius(activation_energy: float, kelvin: float) -> float:
    """Return exp(−Q/RT), for Q in J/mol."""
    return float(np.exp(-activation_energy / (GAS_CONSTANT * kelvin)))


def piece_counts(kelvin: np.ndarray) -> np.ndarray:
    """Return the number of pieces into which each ramp between these temperatures is cut."""
    return np.abs(np.diff(np.log(kelvin))) // _MAX_CHANGE_PER_PIECE + 1


class Span(NamedTuple):
    """This says how far a step goes."""

    end: float  # the physical time
    length: float  # the equivalent time, which is that of the quickest node
    shares: np.ndarray | None = None  # each node's own equivalent time over that, unless all nodes are alike


class Clock:
    """This is the clock of a run without a temperature, in which equivalent time is physical time."""

    peak_factor = 1.0  # exp(−Q/RT) at the peak temperature
    is_uniform = True  # Otherwise the temperature varies in space, and ``equivalent_interval`` is only an estimate.

    def temperature(self, time: float) -> float:
        """Return the temperature in kelvin at this time, or NaN if there is none."""
        return np.nan

    def equivalent_interval(self, now: float, later: float) -> float:
        """Return the equivalent time that passes between two physical times."""
        return later - now

    def time_after(self, now: float, step: float, mark: float = np.inf) -> float:
        """Return the physical time at the end of a step of this equivalent length.

        The step was meant to go no further than the physical time ``mark``.
        """
        return now + step

    def span(self, space: "Space", now: float, step: float, mark: float = np.inf) -> Span:
        """Return the span of a step of this equivalent length, or of a shorter one that ends at ``mark``."""
        return Span(self.time_after(now, step, mark), step)

    def idle_until(self, now: float) -> float:
        """Return the time until which too little happens to be worth another frame."""
        return now


class Furnace(Clock):
    """A furnace's temperature is linear between the schedule's rows, and constant before and after them."""

    def __init__(self, schedule: np.ndarray, activation_energy: float, longest_step: float = 0.0) -> None:
        """Tabulate θ for a schedule with rows of seconds and kelvin. ``longest_step`` is for exp(−Q/RT) = 1."""
        first_row = [0.0, schedule[0, 1]]
        self._times, self._kelvin = np.vstack([first_row, schedule]).T
        peak_kelvin = self._kelvin.max()
        self.peak_factor = arrhenius(activation_energy, peak_kelvin)
        self._longest_step = longest_step / self.peak_factor

        self._start_times, inverse_kelvin = _cut_into_pieces(self._times, self._kelvin)
        durations = np.diff(self._start_times)
        log_mobilities = activation_energy / GAS_CONSTANT * (1 / peak_kelvin - inverse_kelvin)
        log_mobilities = np.maximum(log_mobilities, MIN_LOG_MOBILITY)
        log_changes = np.diff(log_mobilities)

        # Each piece has M/M_peak at its start, the rate at which ln M changes, and θ at its start.
        self._start_mobilities = np.exp(log_mobilities)
        self._log_rates = np.r_[log_changes / np.where(durations > 0, durations, np.inf), 0.0]
        theta_changes = self._start_mobilities[:-1] * durations * exprel(log_changes)
        self._start_thetas = np.r_[0, np.cumsum(theta_changes)]

    def temperature(self, time: float) -> float:
        """Return the temperature in kelvin at this time."""
        return float(np.interp(time, self._times, self._kelvin))

    def equivalent_time(self, time: ArrayLike) -> np.ndarray:
        """Return θ at one physical time, or at each of several."""
        piece = np.searchsorted(self._start_times, time, "right") - 1
        elapsed = time - self._start_times[piece]
        theta_change = self._start_mobilities[piece] * elapsed * exprel(self._log_rates[piece] * elapsed)
        return self._start_thetas[piece] + theta_change

    def equivalent_interval(self, now: float, later: float) -> float:
        """Return the equivalent time between two physical times, but at least a tiny share of the longest step."""
        interval = float(self.equivalent_time(later) - self.equivalent_time(now))
        return max(interval, MIN_INTERVAL * self._longest_step)

    def time_after(self, now: float, step: float, mark: float = np.inf) -> float:
        """Return the physical time at which θ has grown by ``step``, or ``mark`` if the step reaches that time."""
        # At low T, θ(t) is nearly flat and its inverse is ill-conditioned, so snap to the target time.
        if np.isfinite(mark) and self.equivalent_interval(now, mark) <= step + MIN_INTERVAL * self._longest_step:
            return mark

        target_theta = self.equivalent_time(now) + step
        piece = np.searchsorted(self._start_thetas, target_theta, "right") - 1

        # Find the time into the piece as if the mobility were constant, and then allow for its exponential change.
        elapsed = (target_theta - self._start_thetas[piece]) / self._start_mobilities[piece]
        log_rate = self._log_rates[piece]
        if log_rate:
            elapsed = np.log1p(max(log_rate * elapsed, -1 + 1e-16)) / log_rate
        return float(max(self._start_times[piece] + elapsed, now))

    def idle_until(self, now: float) -> float:
        """Return the time until which too little happens to be worth another frame."""
        return self.time_after(now, _MIN_FRAME_INTERVAL * self._longest_step)


def _cut_into_pieces(times: np.ndarray, kelvin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut the ramps between a schedule's rows into pieces, and return the time and 1/T at the start of each.

    The last piece starts at the last row, and has no end.
    """
    first_piece = np.r_[0, np.cumsum(piece_counts(kelvin))]  # of each ramp
    pieces = np.arange(first_piece[-1] + 1)
    start_times = np.interp(pieces, first_piece, times)
    inverse_kelvin = np.exp(-np.interp(pieces, first_piece, np.log(kelvin)))

    # The pieces of a ramp are even in ln T, so each starts where the straight line has reached its temperature.
    ramp = np.minimum(np.searchsorted(first_piece, pieces, "right") - 1, len(times) - 2)
    is_in_cut_ramp = np.diff(first_piece)[ramp] > 1
    cut_ramp = ramp[is_in_cut_ramp]
    share_of_ramp = (1 / inverse_kelvin[is_in_cut_ramp] - kelvin[cut_ramp]) / np.diff(kelvin)[cut_ramp]
    start_times[is_in_cut_ramp] = times[cut_ramp] + share_of_ramp.clip(0, 1) * np.diff(times)[cut_ramp]
    return np.maximum.accumulate(start_times), inverse_kelvin
