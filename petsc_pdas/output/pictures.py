"""Pictures of a state in 1D, in 2D, on surfaces and in 3D. They need no display."""

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import TriMesh
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from ..mesh.facets import outer_facets
from ..mesh.mesh import Mesh
from .surfaces import as_selection, level_set

MAX_LEGEND = 12


def palette(phases: int) -> np.ndarray:
    if phases <= 10:
        return 0.15 + 0.85 * colormaps["tab10"](np.arange(phases))[:, :3]
    k = np.arange(phases)
    return hsv_to_rgb(np.column_stack([k * 0.618034 % 1, 0.3 + 0.4 * (k * 0.4142 % 1), 0.75 + 0.25 * (k * 0.7321 % 1)]))


def literal(name: str) -> str:
    """A name as Matplotlib must be given it to print it unchanged."""
    return name.replace("$", r"\$")


def _colours(u: sp.csr_matrix, colours: np.ndarray) -> np.ndarray:
    """Mostly the leading phase's colour, darker where phases meet."""
    ones = np.ones(u.shape[1])
    weights, purity = u.power(4), u.power(2) @ ones / np.maximum(u @ ones, 1e-30) ** 2
    blend = weights @ colours / np.maximum(weights @ ones, 1e-300)[:, None]
    return blend * np.clip(1.5 * purity - 0.25, 0.45, 1)[:, None]


def _camera(azimuth: float, elevation: float) -> np.ndarray:
    """Columns: right, up, and towards the viewer."""
    a, e = np.radians([azimuth, elevation])
    towards = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    right = np.array([-np.sin(a), np.cos(a), 0.0])
    return np.column_stack([right, np.cross(towards, right), towards])


def _paint(axes: Axes, corners: np.ndarray, colours: np.ndarray, frame: np.ndarray) -> None:
    """Shade triangles, given as three rows each, in a view that holds the points of ``frame``."""
    if len(corners):
        mesh = TriMesh(Triangulation(corners[:, 0], corners[:, 1], np.arange(len(corners)).reshape(-1, 3)))
        mesh.set_facecolor(np.clip(colours, 0, 1))
        axes.add_collection(mesh, autolim=False)
    axes.set(
        xlim=(frame[:, 0].min(), frame[:, 0].max()),
        ylim=(frame[:, 1].min(), frame[:, 1].max()),
        aspect="equal",
    )
    axes.set_axis_off()


class Painter:
    """Draws states on one mesh."""

    def __init__(self, mesh: Mesh, names: list[str]) -> None:
        self.mesh, self.names, self.colours = mesh, names, palette(len(names))
        low, sides = mesh.bounds
        self.points = (mesh.points - low - sides / 2) / sides.max()
        if mesh.dim > 1:
            self.skin = as_selection(outer_facets(mesh) if mesh.dim == 3 else mesh.cells, len(mesh.points))
        if mesh.dim == 3:
            self.section = level_set(mesh, self.points[:, 2] - 1e-6)

    def figure(self, u: sp.csr_matrix, title: str) -> Figure:
        panels = 2 if self.mesh.dim > 1 and self.points.shape[1] == 3 else 1
        legend = len(self.names) <= MAX_LEGEND
        figure = Figure(figsize=(5 * panels + legend, 5.3), layout="constrained")
        figure.suptitle(title)
        axes = figure.subplots(1, panels, squeeze=False)[0]
        if self.mesh.dim == 1:
            self._curves(axes[0], u)
        elif panels == 1:
            _paint(axes[0], self.skin @ self.points, self.skin @ _colours(u, self.colours), self.points)
        elif self.mesh.dim == 2:
            for panel, camera, name in zip(axes, (_camera(-55, 25), _camera(125, -25)), ("front", "back")):
                self._solid(panel, self.skin, u, camera, name)
        else:
            self._volume(axes, u)
        if legend:
            handles = [Patch(color=colour) for colour in self.colours]
            figure.legend(handles, [" " + literal(name) for name in self.names], loc="center right", frameon=False)
            figure.get_layout_engine().set(
                rect=(
                    0,
                    0,
                    1 - min(0.45, (0.7 + 0.08 * max(map(len, self.names))) / figure.get_figwidth()),
                    1,
                )
            )
        return figure

    def _curves(self, axes: Axes, u: sp.csr_matrix) -> None:
        x = self.mesh.points[:, np.argmax(self.mesh.bounds[1])]
        order = np.argsort(x)
        columns = u[order].tocsc()
        for phase, colour in enumerate(self.colours):
            axes.plot(x[order], columns[:, phase].toarray().ravel(), color=colour)
        axes.set(xlabel="x", ylabel="phase fraction")

    def _volume(self, axes: np.ndarray, u: sp.csr_matrix) -> None:
        """The outside, and a cut. A phase that covers nearly all of the outside is made transparent."""
        cover = np.asarray((self.skin @ u).mean(axis=0)).ravel()
        outer, camera = cover.argmax(), _camera(-55, 25)
        own = np.arange(u.shape[1]) == outer
        envelope = level_set(self.mesh, u @ own - 0.5 + 1e-9) if cover[outer] > 0.8 else None
        if envelope is not None and envelope.shape[0]:
            self._solid(
                axes[0],
                envelope,
                u.multiply(~own).tocsr(),
                camera,
                f"without phase {literal(self.names[outer])}",
            )
        else:
            self._solid(axes[0], self.skin, u, camera, "outside")
        _paint(axes[1], self.section @ self.points, _colours(self.section @ u, self.colours), self.points)
        axes[1].set_title("cut through the middle of z", fontsize="medium")

    def _solid(self, axes: Axes, surface: sp.csr_matrix, u: sp.csr_matrix, camera: np.ndarray, title: str) -> None:
        """Triangles in 3D, lit, and drawn from the back to the front."""
        corners = (surface @ self.points @ camera).reshape(-1, 3, 3)
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals *= (np.sign(normals[:, 2]) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300))[:, None]
        light = 0.55 + 0.45 * np.clip(normals @ np.array([-0.3, 0.5, 0.81]), 0, 1)
        colours = _colours(surface @ u, self.colours).reshape(-1, 3, 3) * light[:, None, None]
        order = np.argsort(corners[:, :, 2].sum(axis=1))
        _paint(axes, corners[order].reshape(-1, 3), colours[order].reshape(-1, 3), self.points @ camera)
        axes.set_title(title, fontsize="medium")
