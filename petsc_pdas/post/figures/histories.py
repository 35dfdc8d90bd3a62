"""Plots of a run's history, and of the sharp measures of its frames."""

from collections.abc import Callable
from functools import partial
from textwrap import fill
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from ...physics.annealing import Annealing
from ...physics.boundaries import Boundaries
from ...physics.units import Scale, Units, choose_energy_scale, choose_length_scale, choose_time_scale
from ..results import equivalent_times, fit_growth_law
from ..sharp_measures import SharpMeasures
from .annealing import (
    interpolate_in_time,
    plot_avrami,
    plot_highest_temperature,
    plot_misorientations,
    plot_recrystallised_fraction,
    plot_temperature,
)
from .colours import make_palette
from .phases import MAX_LEGEND_ENTRIES, legend_labels, new_figure

# These are columns of ``Record.frames``.
_STEP = 0
_PHYSICAL_TIME = 2


class Record(Protocol):
    """What the plots need of a run."""

    names: list[str]
    options: dict
    length_unit: str | None
    boundaries: Boundaries
    annealing: Annealing
    history: dict[str, np.ndarray]
    frames: list[list]  # rows of step, time and physical time

    def history_row(self, step: int | None = None) -> dict | None:
        """Return the history's row for this step, or by default for the last. The initial state has None."""


def plot_iterations(run: Record) -> Figure:
    """Return the paper's plot: the Krylov iterations if there were any, the interface's share of the nodes, and τ.

    A steady run has its stationarity in place of the step size τ.
    """
    history = run.history
    steady = run.options["steady"]
    x = history["step" if steady else "time"]

    has_krylov = history["linear_solves"].any()
    figure = _new_figure_with_margins(6.5, 6.5 if has_krylov else 4.5)
    rows = figure.subplots(3 if has_krylov else 2, 1, sharex=True, gridspec_kw={"hspace": 0.12})
    share_axes, bottom_axes = rows[-2:]

    if has_krylov:
        _plot_krylov_iterations(rows[0], x, history)
    if steady:
        _use_integer_ticks(bottom_axes.xaxis)

    share_axes.plot(x, 100 * history["interface_fraction"])
    share_axes.set(ylabel="interface nodes (%)", ylim=(0, None))

    _plot_step_size_or_stationarity(bottom_axes, x, history, steady)
    return figure


def _plot_krylov_iterations(axes: Axes, x: np.ndarray, history: dict[str, np.ndarray]) -> None:
    axes.plot(x, history["ksp_its_max"], label="most")
    axes.plot(x, history["ksp_its_mean"], label="mean")
    axes.set(ylabel="Krylov iterations per solve", ylim=(0, 1 + 1.05 * history["ksp_its_max"].max(initial=0)))
    axes.legend(frameon=False)
    _use_integer_ticks(axes.yaxis)


def _plot_step_size_or_stationarity(axes: Axes, x: np.ndarray, history: dict[str, np.ndarray], steady: bool) -> None:
    y = history["stationarity" if steady else "dt"]
    axes.plot(x, y)
    if steady:
        axes.set(xlabel="iteration", ylabel="stationarity")
    else:
        axes.set(xlabel="time (sum of τ)", ylabel="τ")
    if not np.any(y > 0):
        return

    axes.set_yscale("log")
    if not steady and x[-1] >= 100 * x[0]:
        axes.set_xscale("log")
    for axis, values in ((axes.xaxis, x), (axes.yaxis, y[y > 0])):
        if values.max() > 1e3 * values.min():
            # Hundreds of minor ticks say nothing, and are slow to draw.
            axis.set_minor_locator(NullLocator())


def plot_statistics(run: Record, measured: list[SharpMeasures]) -> Figure:
    """Return the figure of the energy, the interfaces, the volumes and the grains, with a further row for an anneal.

    ``measured`` has the sharp measures of each of the run's frames. A steady run is plotted against its iterations.
    """
    steady = run.options["steady"]
    dim = run.options["dim"]
    units = Units(run.options)
    last = measured[-1]

    times = list_frame_times(run)
    radii = [sharp.radius(dim) for sharp in measured]
    grain_counts = np.array([len(frame_radii) for frame_radii in radii])
    mean_radii = np.array([frame_radii.sum() / max(len(frame_radii), 1) for frame_radii in radii])

    anneal_plots = _choose_anneal_plots(run, last)
    figure = _new_figure_with_margins(13, 9.7 if anneal_plots else 6.6)
    rows = figure.subplots(3 if anneal_plots else 2, 4)
    energy_axes, interface_axes, volume_axes, count_axes = rows[0]
    radius_axes, size_axes, neighbour_axes, summary_axes = rows[1]

    if anneal_plots:
        for axes, plot in zip(rows[2], anneal_plots):
            plot(axes)
        for axes in rows[2][len(anneal_plots) :]:
            axes.set_axis_off()

    energies = run.history["energy"]
    scale = choose_energy_scale(np.abs(energies).max(initial=0), run.options)
    plot_curve(energy_axes, run, run.history["step" if steady else "physical_time"], energies / scale.size)
    energy_axes.set(ylabel=scale.label("energy"))

    scale = choose_length_scale(max(sharp.measures.sum() for sharp in measured), run.length_unit, dim - 1)
    _plot_interfaces(interface_axes, run, times, measured, scale)
    interface_axes.set(ylabel=scale.label(f"sharp {units.interface_name}"))
    if dim == 1:
        _use_integer_ticks(interface_axes.yaxis)

    volumes = np.array([sharp.volumes for sharp in measured])
    scale = choose_length_scale(volumes.max(), run.length_unit, dim)
    _plot_volumes(volume_axes, run, times, volumes / scale.size)
    volume_axes.set(ylabel=scale.label("volume of each phase"))

    _plot_grain_counts(count_axes, run, times, grain_counts)

    scale = choose_length_scale(mean_radii.max(), run.length_unit)
    _plot_mean_radii(radius_axes, run, times, mean_radii / scale.size, grain_counts)
    radius_axes.set(ylabel=scale.label("mean radius of the grains"))

    for axes in (energy_axes, interface_axes, volume_axes, count_axes, radius_axes):
        label_time_axis(axes, run)

    _plot_size_distribution(size_axes, radii[-1])
    _plot_neighbour_distribution(neighbour_axes, last.neighbours)
    _write_summary(summary_axes, run, last, mean_radii[-1])
    return figure


def list_frame_times(run: Record) -> np.ndarray:
    """Return the physical time of each frame, or for a steady run its iteration."""
    column = _STEP if run.options["steady"] else _PHYSICAL_TIME
    return np.array([frame[column] for frame in run.frames])


def _choose_time_scale(run: Record) -> Scale:
    """Return the unit of all of a run's time axes."""
    if run.options["steady"]:
        return Scale()
    return choose_time_scale(run.history["physical_time"].max(initial=0), run.options)


def label_time_axis(axes: Axes, run: Record) -> None:
    """Label the axis against which ``plot_curve`` plots."""
    axes.locator_params(axis="x", nbins=4)
    if run.options["steady"]:
        axes.set_xlabel("iteration")
        _use_integer_ticks(axes.xaxis)
    else:
        axes.set_xlabel(_choose_time_scale(run).label("time"))


def _choose_anneal_plots(run: Record, last: SharpMeasures) -> list[Callable[[Axes], None]]:
    """Return a function that draws each plot of an anneal for which the run has data."""
    plots: list[Callable[[Axes], None]] = []
    scale = _choose_time_scale(run)
    if run.annealing.has_temperature_field:
        plots.append(partial(plot_highest_temperature, history=run.history, scale=scale))
    elif run.annealing.schedule is not None:
        end_time = run.frames[-1][_PHYSICAL_TIME]
        plots.append(partial(plot_temperature, schedule=run.annealing.schedule, end_time=end_time, scale=scale))
    if run.annealing.stored_energy is not None and not run.options["steady"]:
        for plot in (partial(plot_recrystallised_fraction, scale=scale), plot_avrami):
            plots.append(partial(plot, history=run.history, annealing=run.annealing, options=run.options))
    if run.boundaries.orientations is not None:
        plots.append(partial(plot_misorientations, boundaries=run.boundaries, sharp=last))
    return plots


def plot_curve(axes: Axes, run: Record, times: np.ndarray, values: ArrayLike, **style: object) -> list[Line2D]:
    """Plot the values against time, as ``interpolate_in_time`` joins them. Markers go only at the given points."""
    curve_times, curve, indices = interpolate_in_time(times, np.array(values), run.annealing, run.options)
    return axes.plot(curve_times / _choose_time_scale(run).size, curve, markevery=indices, **style)


def _plot_interfaces(axes: Axes, run: Record, times: np.ndarray, measured: list[SharpMeasures], scale: Scale) -> None:
    """Plot the total size of the grain boundaries, and of the contact with fixed phases if there are any."""
    grain_boundaries = [sharp.grain_boundaries.sum() / scale.size for sharp in measured]
    plot_curve(axes, run, times, grain_boundaries, marker=".", label="between grains")
    if measured[-1].fixed.any():
        contacts = [sharp.contacts.sum() / scale.size for sharp in measured]
        plot_curve(axes, run, times, contacts, marker=".", label="contact with fixed phases")
        axes.legend(frameon=False, fontsize="small")


def _plot_volumes(axes: Axes, run: Record, times: np.ndarray, volumes: np.ndarray) -> None:
    """Plot ``volumes``, of shape (n_frames, n_phases): a curve for each phase, or percentiles if there are many."""
    n_phases = len(run.names)
    if n_phases > MAX_LEGEND_ENTRIES:
        _plot_volume_percentiles(axes, run, times, volumes)
        return

    axes.set_prop_cycle(color=make_palette(n_phases, run.boundaries))
    lines = plot_curve(axes, run, times, volumes, marker="." if len(times) == 1 else "")
    axes.legend(lines, legend_labels(run.names), frameon=False, fontsize="x-small", ncols=3)
    axes.set_ylim(0, 1.45 * volumes.max())


def _plot_volume_percentiles(axes: Axes, run: Record, times: np.ndarray, volumes: np.ndarray) -> None:
    """Plot the spread of the volumes of the phases that move and have not vanished."""
    if run.boundaries.fixed is not None:
        volumes = volumes[:, ~run.boundaries.fixed]
    percentiles = np.nanpercentile(np.where(volumes > 0, volumes, np.nan), [0, 10, 50, 90, 100], axis=1)
    times, curves, _ = interpolate_in_time(times, percentiles.T, run.annealing, run.options)
    times = times / _choose_time_scale(run).size
    smallest, low, median, high, largest = curves.T

    axes.fill_between(times, smallest, largest, color="C0", alpha=0.15, linewidth=0, label="all that are left")
    axes.fill_between(times, low, high, color="C0", alpha=0.35, linewidth=0, label="the middle 80%")
    axes.plot(times, median, label="median")
    axes.legend(frameon=False, fontsize="small", loc="upper left")
    axes.set_ylim(0, 1.45 * largest.max())


def _plot_grain_counts(axes: Axes, run: Record, times: np.ndarray, counts: np.ndarray) -> None:
    plot_curve(axes, run, times, counts, marker=".")
    axes.set(ylabel="grains")

    if counts.min() > 0 and counts.max() > 30 * counts.min():
        axes.set_yscale("log")
        axes.yaxis.set(major_locator=LogLocator(), minor_formatter=NullFormatter())
    else:
        axes.set_ylim(0, 1.1 * counts.max() + 0.5)
        _use_integer_ticks(axes.yaxis)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _plot_mean_radii(axes: Axes, run: Record, times: np.ndarray, radii: np.ndarray, counts: np.ndarray) -> None:
    """Plot the grains' mean radius, with the fitted law of growth or the reason why there is none."""
    plot_curve(axes, run, times, radii, marker=".", linestyle="" if len(times) > 3 else "-")
    top = 1.1 * radii.max()
    axes.set(ylim=(0, top or 1))

    equivalent = equivalent_times(times, run.annealing, run.options)
    law = "-steady has no time axis" if run.options["steady"] else fit_growth_law(equivalent, radii, counts)
    if isinstance(law, str):
        axes.text(0.04, 0.04, fill(f"No exponent: {law}.", 34), transform=axes.transAxes, fontsize="small")
    else:
        fitted_times = times[np.searchsorted(equivalent, law.times)]
        plot_curve(axes, run, fitted_times, law.values, label=f"R ∝ (t − t₀)ⁿ, n = {law.exponent:.2f}")
        axes.legend(frameon=False, loc="lower right")


def _plot_size_distribution(axes: Axes, radii: np.ndarray) -> None:
    if len(radii):
        relative = radii / radii.mean()
        # The number of bins is odd, so that equal grains fall in the middle of a bin, and not on an edge.
        n_bins = int(np.clip(np.sqrt(len(radii)), 8, 40)) | 1
        axes.hist(relative, n_bins, range=(0, max(2, relative.max())))
    axes.set(xlabel="radius over the mean", ylabel="grains")
    _use_integer_ticks(axes.yaxis)


def _plot_neighbour_distribution(axes: Axes, neighbours: np.ndarray) -> None:
    if len(neighbours):
        tally = np.bincount(neighbours)
        axes.bar(np.flatnonzero(tally), tally[tally > 0], label=f"mean {neighbours.mean():.2f}")
        axes.set(xlim=(neighbours.min() - 1.5, neighbours.max() + 1.5), ylim=(0, 1.2 * tally.max()))
        axes.legend(frameon=False, handlelength=0)
    axes.set(xlabel="neighbours", ylabel="grains")
    _use_integer_ticks(axes.xaxis)
    _use_integer_ticks(axes.yaxis)


def _write_summary(axes: Axes, run: Record, last: SharpMeasures, mean_radius: float) -> None:
    """Fill the axes with a few lines of text about the last frame."""
    radius_scale = choose_length_scale(mean_radius, run.length_unit)
    scale = choose_length_scale(last.measures.sum(), run.length_unit, run.options["dim"] - 1)
    lines = [
        f"{len(last.volume):,} grains in the last frame",
        f"mean radius {radius_scale.format_value(mean_radius)}",
        f"{Units(run.options).interface_name} {scale.format_value(last.grain_boundaries.sum(), 6)}",
    ]
    if last.fixed.any():
        lines.append(f"contact {scale.format_value(last.contacts.sum(), 6)}")

    axes.set_axis_off()
    axes.text(0.05, 0.5, "\n".join(lines), va="center", linespacing=2)


def _new_figure_with_margins(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches.

    Its margins are fixed, because Matplotlib's automatic layout takes longer than the drawing.
    """
    figure = new_figure(width, height, layout=None)
    figure.subplots_adjust(
        left=1.05 / width, bottom=0.55 / height, right=1 - 0.2 / width, top=1 - 0.25 / height, wspace=0.42, hspace=0.27
    )
    return figure


def _use_integer_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
