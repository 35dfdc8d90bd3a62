"""The figures of ``-metallography``: the grains' size, shape and boundaries against time, and pole figures."""

import re

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from ...physics.boundaries import Boundaries
from ...physics.coincidence import COINCIDENCE_TYPES
from ..sharp_measures import SharpMeasures
from ..texture import HALF_WIDTH, PLANE_FAMILIES, compute_pole_density
from .histories import Record, label_time_axis, list_frame_times, plot_curve
from .phases import make_title, new_figure

_PLOT_INCHES = 3.4
_MAX_NAMED_TYPES = 3  # The rarer coincidence types share a curve.

# A pole figure is evaluated on rings and spokes, 2.5° and 3° apart.
_POLAR_ANGLES, _AZIMUTHS = np.meshgrid(np.linspace(0, np.pi / 2, 37), np.linspace(0, 2 * np.pi, 121))


def plot_metallography(run: Record, table: dict[str, np.ndarray], last: SharpMeasures) -> Figure:
    """Return the figure of the columns of metallography.csv against time, and of the last state's aspect ratios."""
    has_size = not np.isnan(table["astm_grain_size"]).all()
    has_types = "low_angle" in table
    n_plots = 2 + has_size + has_types
    figure = new_figure(n_plots * _PLOT_INCHES, _PLOT_INCHES)
    *time_axes, histogram_axes = figure.subplots(1, n_plots)
    times = list_frame_times(run)

    if has_types:
        _plot_boundary_types(time_axes[0], run, times, table)
    if has_size:
        plot_curve(time_axes[-2], run, times, table["astm_grain_size"], marker=".")
        time_axes[-2].set(ylabel="ASTM grain size number")
    plot_curve(time_axes[-1], run, times, table["aspect_ratio"], marker=".")
    time_axes[-1].set(ylabel="mean aspect ratio")
    for axes in time_axes:
        label_time_axis(axes, run)

    _plot_aspect_ratios(histogram_axes, last)
    histogram_axes.set_title(make_title(run.options, run.history_row(run.frames[-1][0])), fontsize="medium")
    return figure


def _plot_boundary_types(axes: Axes, run: Record, times: np.ndarray, table: dict[str, np.ndarray]) -> None:
    """Plot the shares of the low angles and of the commonest coincidence types. High angles would dwarf them."""
    curves = {f"below {run.boundaries.high_angle:g}°": table["low_angle"]}
    present = [name for name in COINCIDENCE_TYPES if name in table and np.any(table[name] > 0)]
    present.sort(key=lambda name: -np.nanmax(table[name]))
    curves |= {name.replace("sigma", "Σ"): table[name] for name in present[:_MAX_NAMED_TYPES]}
    if len(present) > _MAX_NAMED_TYPES:
        curves["other Σ ≤ 29"] = np.sum([table[name] for name in present[_MAX_NAMED_TYPES:]], axis=0)

    for label, shares in curves.items():
        plot_curve(axes, run, times, 100 * shares, marker=".", label=label)
    axes.set(ylabel="share of the grain boundaries (%)", ylim=(0, 1.35 * axes.get_ylim()[1]))
    axes.legend(frameon=False, fontsize="small", loc="upper center", ncols=2)


def _plot_aspect_ratios(axes: Axes, sharp: SharpMeasures) -> None:
    assert sharp.aspect_ratio is not None
    known = ~np.isnan(sharp.aspect_ratio)
    if known.any():
        ratios = sharp.aspect_ratio[known]
        n_bins = int(np.clip(np.sqrt(len(ratios)), 8, 40))
        shares = 100 * sharp.volume[known] / sharp.volume[known].sum()
        axes.hist(ratios, n_bins, range=(1, max(2, ratios.max())), weights=shares)
    axes.set(xlabel="aspect ratio", ylabel="share of the volume (%)")


def plot_pole_figures(run: Record, first: SharpMeasures, last: SharpMeasures) -> Figure:
    """Return a row of pole figures for the first frame, and one for the last state. They share a scale."""
    boundaries = run.boundaries
    families = PLANE_FAMILIES[boundaries.crystal]
    states = {make_title(run.options, None): first, make_title(run.options, run.history_row()): last}
    is_shown, material_note = _choose_phases(boundaries, first.volumes + last.volumes)

    densities = np.array(
        [
            [_sample_density(boundaries, sharp.volumes * is_shown, name) for name in families]
            for sharp in states.values()
        ]
    )
    levels = MaxNLocator(12).tick_values(0, max(densities.max(), 1))

    figure = new_figure(2.6 * len(families) + 1.4, 2.8 * len(states) + 0.4)
    figure.suptitle(f"stereographic pole figures{material_note}, with a half-width of {HALF_WIDTH:g}°")
    rows = figure.subplots(len(states), len(families), squeeze=False)
    radii = np.tan(_POLAR_ANGLES / 2)
    for title, row, row_densities in zip(states, rows, densities):
        row[0].text(-1.2, 0, title, rotation=90, ha="center", va="center")
        for axes, name, density in zip(row, families, row_densities):
            filled = axes.contourf(radii * np.cos(_AZIMUTHS), radii * np.sin(_AZIMUTHS), density, levels, cmap="YlGnBu")
            _draw_frame(axes, name, density.max())
    figure.colorbar(filled, ax=rows, shrink=0.8, aspect=30, label="multiples of random")
    return figure


def _choose_phases(boundaries: Boundaries, volumes: np.ndarray) -> tuple[np.ndarray, str]:
    """Return a mask of the phases that the pole figures show, and words for the title if those are not all crystals.

    Of several materials, only the one with the most volume is shown.
    """
    assert boundaries.orientations is not None
    is_crystal = ~np.isnan(boundaries.orientations[:, 0]) & (volumes > 0)
    if boundaries.materials is None:
        return is_crystal, ""
    materials, material_of_crystal = np.unique(boundaries.materials[is_crystal], return_inverse=True)
    if len(materials) < 2:
        return is_crystal, ""
    main = materials[np.bincount(material_of_crystal, volumes[is_crystal]).argmax()]
    return is_crystal & (boundaries.materials == main), f" of material {main}"


def _sample_density(boundaries: Boundaries, volumes: np.ndarray, family: str) -> np.ndarray:
    """Return the density of a family's poles on the rings and spokes. It is 0 if no phase has a volume."""
    assert boundaries.orientations is not None
    present = volumes > 0
    if not present.any():
        return np.zeros(_AZIMUTHS.shape)

    sines = np.sin(_POLAR_ANGLES)
    directions = np.stack([sines * np.cos(_AZIMUTHS), sines * np.sin(_AZIMUTHS), np.cos(_POLAR_ANGLES)], axis=-1)
    orientations = boundaries.orientations[present]
    density = compute_pole_density(
        orientations, volumes[present], boundaries.crystal, family, directions.reshape(-1, 3)
    )
    return density.reshape(_AZIMUTHS.shape)


def _draw_frame(axes: Axes, family: str, peak: float) -> None:
    """Draw a pole figure's rim, and name its axes, its planes and its largest density."""
    axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=0.8))
    axes.text(1.03, 0, "x", ha="left", va="center")
    axes.text(0, 1.03, "y", ha="center", va="bottom")
    indices = re.sub(r"-(\d)", r"\\bar{\1}", family)
    axes.text(-1.05, 1.05, rf"$\{{{indices}\}}$", va="top", fontsize="large")
    axes.text(1.1, -1.05, f"max {peak:.3g}", ha="right", va="center", fontsize="small")
    axes.set(xlim=(-1.1, 1.15), ylim=(-1.1, 1.15), aspect="equal")
    axes.set_axis_off()
