"""The figure of a state, from its rendered pixels."""

from dataclasses import dataclass
from io import BytesIO

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from ...kernels.post.shading import find_edges, shade
from ...physics.boundaries import Boundaries
from ...physics.crystals import LARGEST_MISORIENTATION
from ...physics.units import choose_length_scale, choose_time_scale
from ..rendering import PANEL_INCHES, Curves, Panel, Scene, unpack_phases
from .colours import draw_pole_key, make_palette

MAX_LEGEND_ENTRIES = 12
_MAX_CURVES = 1000

_KEY_INCHES = 1.3  # across the key to the orientations or misorientations
_CURVES_ASPECT = (3, 4)  # the height and the width of a 1D plot, in proportion

_LINE_GREY = 45  # out of 255
_PALE_GREY = 0.94  # out of 1


def legend_labels(names: list[str]) -> list[str]:
    """Return the labels for which a legend shows these names unchanged.

    Matplotlib reads text between dollar signs as mathematics, and leaves out a label that starts with an underscore.
    """
    return [" " + name.replace("$", r"\$") for name in names]


class _NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=self.dpi)
        return image.getvalue()


def new_figure(width: float, height: float, dpi: float = 120, layout: str | None = "constrained") -> Figure:
    """Return an empty figure of this size in inches, which needs neither pyplot nor a display."""
    figure = _NotebookFigure(figsize=(width, height), dpi=dpi, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def plot_state(
    scene: Scene,
    names: list[str],
    boundaries: Boundaries,
    options: dict,
    length_unit: str | None,
    row: dict | None,
    by_misorientation: bool = False,
) -> Figure:
    """Return the figure of a rendered state.

    ``row`` is the state's row of the history, or None for the initial state. With ``by_misorientation``, which needs
    orientations, the crystals are pale and the boundaries between them have the colours of their misorientations.
    """
    painter = _Painter(scene, names, boundaries, length_unit, by_misorientation)
    return painter.draw_figure(make_title(options, row))


def make_title(options: dict, row: dict | None) -> str:
    """Return a title for the state that has this row of the history, or for None the initial state."""
    if row is None:
        return "initial state"
    if not options["steady"]:
        scale = choose_time_scale(row["physical_time"], options)
        preposition = "after" if scale.symbol else "at time"
        return f"{preposition} {scale.format_value(row['physical_time'])}"
    if row["stationarity"] <= options["steady_tol"] and row.get("epsilon", options["epsilon"]) == options["epsilon"]:
        return "local minimum"
    return f"iteration {row['step']:.0f}, not converged"


@dataclass
class _Painter:
    """The drawing of one scene: its panels or curves in a row, and then a key to their colours."""

    scene: Scene
    names: list[str]
    boundaries: Boundaries
    length_unit: str | None
    by_misorientation: bool

    @property
    def _has_orientations(self) -> bool:
        return self.boundaries.orientations is not None

    @property
    def _has_legend(self) -> bool:
        return not self._has_orientations and len(self.names) <= MAX_LEGEND_ENTRIES

    def draw_figure(self, title: str) -> Figure:
        """Return the whole figure."""
        colours = make_palette(len(self.names), self.boundaries)
        panels = self.scene.panels
        if self.by_misorientation:
            panels = [panel for panel in panels if not panel.title.startswith("films")]

        widths, height = self._measure_columns(panels)
        figure = new_figure(max(sum(widths) + 0.3, 5), height + 1.0, dpi=self.scene.pixels / PANEL_INCHES)
        figure.suptitle(title)
        columns = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]

        if self.scene.curves is not None:
            self._plot_curves(columns[0], self.scene.curves, colours)
        for axes, panel in zip(columns, panels):
            self._show_panel(axes, panel, colours)
        self._draw_key(figure, columns[-1], colours)
        return figure

    def _measure_columns(self, panels: list[Panel]) -> tuple[list[float], float]:
        """Return the width of each panel and of the key if there is one, and their common height, all in inches."""
        shapes = np.array([panel.raster.shape for panel in panels] or [_CURVES_ASPECT])
        panel_heights, panel_widths = (PANEL_INCHES * shapes / shapes.max(axis=1, keepdims=True)).T

        widths = list(np.maximum(panel_widths, 1.5))
        if self._has_legend:
            longest_name = max(map(len, self.names))
            widths.append(min(0.6 + 0.08 * longest_name, 3))
        elif self._has_orientations:
            widths.append(_KEY_INCHES)
        return widths, max(panel_heights.max(), 2.4)

    def _plot_curves(self, axes: Axes, curves: Curves, colours: np.ndarray) -> None:
        x, u = curves
        axes.set_prop_cycle(color=colours)
        scale = choose_length_scale(np.ptp(x), self.length_unit)
        axes.plot(x / scale.size, u[:, :_MAX_CURVES].toarray())
        axes.set(xlabel=scale.label("x"), ylabel="phase fraction")

    def _draw_key(self, figure: Figure, axes: Axes, colours: np.ndarray) -> None:
        """Draw the phases' names, the scale of misorientations or the key to orientations, if one of them applies."""
        if self._has_legend:
            handles = [Patch(color=colour) for colour in colours]
            axes.legend(handles, legend_labels(self.names), loc="center", frameon=False)
            axes.set_axis_off()
        elif self.by_misorientation:
            axes.set_axis_off()
            bar_axes = axes.inset_axes((0.1, 0.15, 0.15, 0.7))
            figure.colorbar(self._misorientation_scale(), bar_axes, label="misorientation (°)")
        elif self._has_orientations:
            draw_pole_key(axes, self.boundaries.crystal)

    def _misorientation_scale(self) -> ScalarMappable:
        return ScalarMappable(Normalize(0, LARGEST_MISORIENTATION[self.boundaries.crystal]), colormaps["turbo"])

    def _show_panel(self, axes: Axes, panel: Panel, colours: np.ndarray) -> None:
        """Show the panel's image, with a scale bar below it."""
        height, width = (n_pixels * panel.pixel_size for n_pixels in panel.raster.shape)
        axes.imshow(self._make_image(panel, colours), origin="lower", extent=(0, width, 0, height))

        gap = 0.025 * max(width, height)
        self._draw_scale_bar(axes, _choose_bar_length(width), y=-gap)

        axes.set(xlim=(0, width), ylim=(-2 * gap, height))
        # Without ``y``, Matplotlib would lay the hidden ticks out to place the title.
        axes.set_title(panel.title, fontsize="medium", y=1)
        axes.set_axis_off()

    def _draw_scale_bar(self, axes: Axes, length: float, y: float) -> None:
        axes.plot([0, length], [y, y], color="black", linewidth=2.5, solid_capstyle="butt", clip_on=False)
        label = choose_length_scale(length, self.length_unit).format_value(length, 6)
        axes.annotate(label, (length, y), (5, 0), textcoords="offset points", va="center", annotation_clip=False)

    def _make_image(self, panel: Panel, colours: np.ndarray) -> np.ndarray:
        """Return the finished panel as RGB bytes: lit phases, with a line wherever the phase or the depth jumps."""
        if self.by_misorientation:
            assert self.boundaries.orientations is not None
            is_unoriented = np.isnan(self.boundaries.orientations[:, :1])
            colours = np.where(is_unoriented, colours, _PALE_GREY)

        image = shade(panel.raster, (255 * colours).astype(np.float32, order="C"), panel.facet_pixels)
        self._draw_edges(image, panel.raster, up=1, right=0)
        self._draw_edges(image, panel.raster, up=0, right=1)
        return np.asarray(Image.fromarray(image).reduce(self.scene.oversampling))

    def _draw_edges(self, image: np.ndarray, raster: np.ndarray, up: int, right: int) -> None:
        """Draw lines on the image where the raster jumps between a pixel and the next one up, or to the right."""
        is_edge = find_edges(raster, up, right)
        y, x = np.unravel_index(np.flatnonzero(is_edge), is_edge.shape)

        line_colours = np.full((len(y), 3), _LINE_GREY, dtype=np.uint8)
        if self.by_misorientation:
            first = unpack_phases(raster[y, x])
            second = unpack_phases(raster[y + up, x + right])
            angles = self.boundaries.misorientations(first.clip(0), second.clip(0))
            has_angle = (np.minimum(first, second) >= 0) & (first != second) & ~np.isnan(angles)
            line_colours[has_angle] = self._misorientation_scale().to_rgba(angles[has_angle], bytes=True)[:, :3]

        height, width = raster.shape
        line_width = self._choose_line_width()
        for offset in range(-((line_width - 1) // 2), line_width // 2 + 1):
            rows = (y + offset * up).clip(0, height - 1)
            columns = (x + offset * right).clip(0, width - 1)
            image[rows, columns] = line_colours

    def _choose_line_width(self) -> int:
        """Return the width of the lines in the raster's pixels. Smaller grains get thinner lines."""
        oversampling = self.scene.oversampling
        magnification = self.scene.magnification
        if self.by_misorientation:
            finished_width = np.clip(self.scene.grain_pixels / 14, 1 / oversampling, 3 * magnification)
        else:
            finished_width = np.clip(self.scene.grain_pixels / 40, 1 / oversampling, 1.5 * magnification)
        return int(finished_width * oversampling)


def _choose_bar_length(width: float) -> float:
    """Return the largest length of 1, 2 or 5 times a power of ten that is at most a third of ``width``."""
    decade = 10 ** np.floor(np.log10(width / 3))
    max_length = width / 2.999  # A length of just a third must pass, despite round-off.
    return decade * max(factor for factor in (1, 2, 5) if factor * decade <= max_length)
