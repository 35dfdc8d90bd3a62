"""Give each node its own equivalent time, under a temperature that varies in space.

In a step, the node j gains the equivalent time θ_j = ∫ M(T_j(t)) / M(T_peak) dt, as in ``furnace.py``. The step ends
when the first node has gained its whole length, and every other node takes only its share. So a hot zone may cross many
cells in one step, and still skips none.

The integral takes M as linear in time within *pieces*. These come from halving the intervals between the field's
knots, so they do not depend on the steps, on a restart or on the ranks.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..mesh.space import Space
from ..parallel.collectives import allreduce_max, allreduce_sum, global_max, on_every_rank
from .furnace import GAS_CONSTANT, MIN_INTERVAL, MIN_LOG_MOBILITY, Furnace, Span
from .temperature_fields import TemperatureField

_MIN_SHARE = 1e-6  # This bound keeps the drag finite.

# An interval is halved for the last time once M in its middle is off the straight line by at most this share of the
# largest M. The error of the integral is then a sixth of that.
_MAX_DEVIATION = 0.03

# No halving resolves a jump, so these bound its effect on a node's equivalent time, as shares of the longest step.
_MAX_ERROR_OF_ALL_NODES = 1e-3
_MAX_ERROR_OF_FEW_NODES = 0.1  # as at the sharp edge of a zone that moves

_MAX_HALVINGS = 40


class _Sample(NamedTuple):
    """This has the mobilities at one time, or else the reason why there are none."""

    time: float
    mobilities: np.ndarray  # at this rank's nodes, over that at the peak temperature
    hottest: float  # the highest temperature on any rank
    fault: InputError | None = None


class _Piece(NamedTuple):
    first: _Sample
    last: _Sample

    def mobilities_at(self, time: float) -> np.ndarray:
        if time == self.last.time:
            return self.last.mobilities
        weight = (time - self.first.time) / (self.last.time - self.first.time)
        return self.first.mobilities + weight * (self.last.mobilities - self.first.mobilities)


class FieldClock(Furnace):
    """This is the clock of a temperature field. ``span`` and ``temperature`` are collective.

    Its schedule is a survey of the highest temperature, which gives the peak and serves for estimates.
    """

    is_uniform = False

    def __init__(
        self,
        schedule: np.ndarray,
        activation_energy: float,
        longest_step: float,
        field: TemperatureField,
        space: Space,
        find_end: Callable[[], float | None],
    ) -> None:
        """``find_end`` returns the run's last physical time, if it has one. It is collective."""
        super().__init__(schedule, activation_energy, longest_step)
        self._activation_kelvin = activation_energy / GAS_CONSTANT
        self._peak_kelvin = schedule[:, 1].max()
        self._field = field
        self._find_end = find_end
        self._move_to(space)
        self.temperature(0.0)  # It raises if any node starts with a bad value.

    def _move_to(self, space: Space) -> None:
        """Take the nodes of this space, and forget all that is known at the old ones."""
        self._history = self._field.at(space.points_of(np.arange(space.size)))
        self._space = space
        self._piece: _Piece | None = None
        self._later_pieces: Iterator[_Piece] = iter(())
        self._known_spans: dict[tuple[float, float, float], Span] = {}

    def temperature(self, time: float) -> float:
        """Return the highest temperature in kelvin at this time."""
        if self._piece is not None:
            first, last = self._piece
            if time == last.time or (first.time <= time < last.time and first.hottest == last.hottest):
                return last.hottest
        return global_max(self._space.comm, on_every_rank(self._space.comm, lambda: self._history(time)))

    def idle_until(self, now: float) -> float:
        """Return the present time, since no frame is skipped."""
        return now

    def span(self, space: Space, now: float, step: float, mark: float = np.inf) -> Span:
        """Return the span of a step of this equivalent length, or of a shorter one that ends at ``mark``."""
        if space is not self._space:
            self._move_to(space)
        if (now, step, mark) in self._known_spans:
            return self._known_spans[now, step, mark]

        end, gained = self._integrate(now, step, mark)
        length = step
        if end == mark:
            length = min(max(global_max(space.comm, gained), MIN_INTERVAL * self._longest_step), step)
        span = Span(end, length, np.clip(gained / length, _MIN_SHARE, 1))
        self._known_spans = {(now, step, mark): span, (now, np.inf, end): span}
        return span

    def _integrate(self, now: float, step: float, mark: float) -> tuple[float, np.ndarray]:
        """Return the time at which a node has gained ``step``, or ``mark`` if that is sooner, and each node's gain."""
        comm = self._space.comm
        gained = np.zeros(self._space.size)
        while now < mark:
            piece = self._find_piece(now)
            stop = min(piece.last.time, mark)
            start_rates = piece.mobilities_at(now)
            stop_rates = piece.mobilities_at(stop)
            total = gained + (stop - now) / 2 * (start_rates + stop_rates)
            if global_max(comm, total) <= step * (1 + MIN_INTERVAL):
                gained = total
                now = stop
                continue

            # A node gains rate·t + slope·t²/2 in the time t. Solve that for the nodes that would gain too much.
            slopes = (stop_rates - start_rates) / (stop - now)
            leaders = np.flatnonzero(total > step)
            needs = np.maximum(step - gained[leaders], 0)
            rates = start_rates[leaders]
            waits = 2 * needs / (rates + np.sqrt(np.maximum(rates**2 + 2 * slopes[leaders] * needs, 0)))
            wait = -allreduce_max(comm, [-waits.min(initial=stop - now)])[0]
            return min(now + wait, stop), gained + wait * (start_rates + wait / 2 * slopes)
        return mark, gained

    def _find_piece(self, time: float) -> _Piece:
        """Return the piece in which this time lies, other than at its end."""
        piece = self._piece
        self._piece = None  # After an error, the search starts afresh.
        if piece is None or not piece.first.time <= time <= piece.last.time:
            self._later_pieces = self._generate_pieces(time)
            piece = next(self._later_pieces)
        while piece.last.time <= time:
            piece = next(self._later_pieces)
        self._piece = piece
        return piece

    def _generate_pieces(self, time: float) -> Iterator[_Piece]:
        """Yield all the pieces that end after this time, and perhaps one more before them."""
        first = self._sample(self._field.knots_around(time, self._find_end())[0])
        while True:
            last = self._sample(self._field.knots_around(max(time, first.time), self._find_end())[1])
            yield from self._halve(first, last, time, _MAX_HALVINGS)
            first = last

    def _halve(self, first: _Sample, last: _Sample, time: float, halvings: int) -> Iterator[_Piece]:
        """Yield the pieces between two samples. A fault is raised only once all the time before it has passed."""
        if first.fault is not None:
            raise first.fault
        middle_time = (first.time + last.time) / 2
        if not (halvings and first.time < middle_time < last.time):
            if last.fault is not None:
                raise last.fault
            yield _Piece(first, last)
            return

        middle = self._sample(middle_time)
        if middle.fault is None and last.fault is None and self._is_resolved(first, middle, last):
            halvings = 1
        if time < middle_time:
            yield from self._halve(first, middle, time, halvings - 1)
        yield from self._halve(middle, last, time, halvings - 1)

    def _is_resolved(self, first: _Sample, middle: _Sample, last: _Sample) -> bool:
        """Tell whether two pieces are enough between the first sample and the last."""
        comm = self._space.comm
        means = (first.mobilities + last.mobilities) / 2
        deviations = np.abs(middle.mobilities - means)
        max_deviation = global_max(comm, deviations)
        max_mobility = self._compute_mobilities(np.array([first.hottest, middle.hottest, last.hottest])).max()
        max_error = max_deviation * (last.time - first.time) / 2 / self._longest_step
        if max_deviation <= _MAX_DEVIATION * max_mobility or max_error <= _MAX_ERROR_OF_ALL_NODES:
            return True

        total_deviation, total_mobility = allreduce_sum(comm, [deviations.sum(), means.sum()])
        return bool(total_deviation <= _MAX_DEVIATION * total_mobility and max_error <= _MAX_ERROR_OF_FEW_NODES)

    def _sample(self, time: float) -> _Sample:
        comm = self._space.comm
        try:
            kelvin = on_every_rank(comm, lambda: self._history(time))
        except InputError as fault:
            return _Sample(time, np.zeros(0), np.nan, fault)
        return _Sample(time, self._compute_mobilities(kelvin), global_max(comm, kelvin))

    def _compute_mobilities(self, kelvin: np.ndarray) -> np.ndarray:
        """Return the mobilities at these temperatures, over that at the peak."""
        logarithms = self._activation_kelvin / self._peak_kelvin - self._activation_kelvin / kelvin
        return np.exp(np.maximum(logarithms, MIN_LOG_MOBILITY, out=logarithms), out=logarithms)
