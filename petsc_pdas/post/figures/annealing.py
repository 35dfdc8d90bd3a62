"""The plots of an anneal: its temperature, its recrystallisation, and its misorientations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from ...physics.crystals import LARGEST_MISORIENTATION, mackenzie_density
from ...physics.units import Scale, choose_time_scale
from ..results import equivalent_times, fit_avrami_law
from ..sharp_measures import SharpMeasures

_CURVE_POINTS = 500


def plot_temperature(axes: Axes, schedule: np.ndarray, end_time: float, scale: Scale) -> None:
    """Plot the schedule, whose rows are seconds and kelvin, from 0 to ``end_time``."""
    passed = schedule[schedule[:, 0] < end_time]
    end_kelvin = np.interp(end_time, schedule[:, 0], schedule[:, 1])
    times = np.r_[0, passed[:, 0], end_time]
    kelvin = np.r_[schedule[0, 1], passed[:, 1], end_kelvin]

    axes.plot(times / scale.size, kelvin)
    axes.set(xlabel=scale.label("time"), ylabel="temperature (K)")


def plot_highest_temperature(axes: Axes, history: dict[str, np.ndarray], scale: Scale) -> None:
    """Plot the highest value of a temperature field in each step."""
    axes.plot(history["physical_time"] / scale.size, history["temperature"])
    axes.set(xlabel=scale.label("time"), ylabel="highest temperature (K)")


def interpolate_in_time(
    times: np.ndarray, values: np.ndarray, annealing: Annealing, options: dict
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times and values of a curve through these points, and the points' indices among them.

    ``values`` has shape (n_times,) or (n_times, n_curves). One step may span a cold hour and the hot minute after it.
    So under a schedule, the curve is straight in equivalent time, and not in time.
    """
    if annealing.schedule is None or len(times) < 2:
        return times, values, np.arange(len(times))

    curve_times = np.union1d(times, np.linspace(times[0], times[-1], _CURVE_POINTS))
    equivalent = equivalent_times(curve_times, annealing, options)
    indices = np.searchsorted(curve_times, times)

    curve = np.apply_along_axis(lambda column: np.interp(equivalent, equivalent[indices], column), 0, values)
    curve[indices] = values
    return curve_times, curve, indices


def plot_recrystallised_fraction(
    axes: Axes, history: dict[str, np.ndarray], annealing: Annealing, options: dict, scale: Scale
) -> None:
    """Plot the recrystallised fraction against physical time."""
    times, fractions, _ = interpolate_in_time(
        history["physical_time"], history["recrystallised_fraction"], annealing, options
    )
    axes.plot(times / scale.size, fractions)
    axes.set(xlabel=scale.label("time"), ylabel="recrystallised fraction X", ylim=(0, 1.03))


def plot_avrami(axes: Axes, history: dict[str, np.ndarray], annealing: Annealing, options: dict) -> None:
    """Plot −ln(1 − X) for the recrystallised fraction X on logarithmic axes, with Avrami's law if one fits."""
    times = equivalent_times(history["physical_time"], annealing, options)
    fractions = history["recrystallised_fraction"]

    temperature_varies = annealing.schedule is not None and np.ptp(annealing.schedule[:, 1]) > 0
    time_name = "equivalent time at the peak" if temperature_varies else "time"
    scale = choose_time_scale(times.max(initial=0), options)
    times = times / scale.size
    axes.set(xlabel=scale.label(time_name), ylabel="−ln(1 − X)")

    shown = (fractions > 0) & (fractions < 0.999)
    if shown.any():
        axes.loglog(times[shown], -np.log1p(-fractions[shown]))
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if high > 20 * low:  # The major ticks then have labels enough.
                axis.set_minor_formatter(NullFormatter())

    law = fit_avrami_law(times, fractions)
    if law is not None:
        axes.loglog(law.times, law.values, "--", label=f"Avrami's exponent {law.exponent:.2f}")
        axes.legend(frameon=False, fontsize="small", loc="upper left", handlelength=1)


def plot_misorientations(axes: Axes, boundaries: Boundaries, sharp: SharpMeasures) -> None:
    """Plot the distribution of the boundaries' misorientations, weighted by size, against that of random crystals."""
    angles = boundaries.misorientations(*sharp.pairs.T)
    max_angle = LARGEST_MISORIENTATION[boundaries.crystal]

    known = ~np.isnan(angles)
    if known.any():
        n_bins = int(np.clip(np.sqrt(known.sum()), 10, 32))
        bin_edges = np.linspace(0, max_angle + 0.1, n_bins + 1)
        axes.hist(angles[known], bin_edges, weights=sharp.measures[known], density=True, label="by size")

    degrees = np.linspace(0, max_angle, 200)
    axes.plot(degrees, mackenzie_density(degrees, boundaries.crystal), label="random (Mackenzie)")
    axes.set(xlabel="misorientation (°)", ylabel="share for each degree", ylim=(0, 1.3 * axes.get_ylim()[1]))
    axes.legend(frameon=False, fontsize="small", loc="upper left")
