"""Rendering of a state to pixels, with a depth buffer.

Each rank paints its own patches, and at each pixel the value nearest to the viewer is kept. ``kernels/post/raster.pyx``
says how a pixel is packed. A *film* is a sharp interface in 3D, drawn as a surface.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from ..kernels.pool import threaded_map
from ..kernels.post.raster import PHASE_BITS, PHASE_SHIFT, paint_cells, paint_films
from ..kernels.rows import table_to_csr
from ..mesh.parts import Patch
from .view import Simplices, View

PANEL_INCHES = 5.0  # along a panel's longer side

# These count the pixels along the longer side of a panel.
_MIN_PIXELS = 600
_MAX_PIXELS = 3000
_MAX_OVERSAMPLED_PIXELS = 1300

_PIXELS_PER_GRAIN = {2: 16, 3: 70}  # by dimension
_OBLIQUE_SHRINKAGE = 1.5  # A solid that is seen obliquely must be drawn about so much smaller to fit its panel.
_MARGIN = 0.02  # around a solid, as a fraction of its extent
_MAX_OPAQUE_COVER = 0.8  # A phase that covers more of a solid's outside is made transparent.
_NO_PHASE = -1
_NO_SHIFT = np.zeros(1, dtype=np.int32)

Curves = tuple[np.ndarray, sp.csr_matrix]  # x, of shape (n_nodes,), and u, of shape (n_nodes, n_phases)


@dataclass
class Panel:
    """One picture of a state, as packed pixels."""

    title: str
    raster: np.ndarray  # of shape (height, width), with the lowest row first
    pixel_size: float  # in the mesh's unit
    facet_pixels: float  # the size of the films' facets, or 0 if the panel has no film


@dataclass
class Scene:
    """All that a figure of the state needs. The size of its panels does not grow with the mesh."""

    panels: list[Panel]
    pixels: int  # across a finished panel
    oversampling: int  # A raster has so many times the pixels of the finished panel, in each direction.
    grain_pixels: float  # across a typical grain, in a finished panel
    curves: Curves | None = None  # in 1D, in place of panels
    magnification: float = 1.0  # The panels have so many times the pixels that the grains need.


def unpack_phases(raster: np.ndarray) -> np.ndarray:
    """Return the phase of each packed pixel, or −1 for the background."""
    phase_mask = 2**PHASE_BITS - 1
    return np.where(raster > 0, (raster >> PHASE_SHIFT) & phase_mask, _NO_PHASE).astype(np.int32)


def _make_camera(azimuth: float, elevation: float) -> np.ndarray:
    """Return the matrix whose columns point right, up, and towards the viewer. The angles are in degrees."""
    azimuth, elevation = np.radians([azimuth, elevation])
    towards = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0.0])
    up = np.cross(towards, right)
    return np.column_stack([right, up, towards])


_FRONT = _make_camera(-55, 25)
_BACK = _make_camera(125, -25)
_ABOVE = np.eye(3)


class _Canvas:
    """A panel that is being painted. It holds the mesh's bounding box, as one camera sees it."""

    def __init__(self, view: View, camera: np.ndarray, pixels: int, title: str = "") -> None:
        low = _pad_to_3d(view.outline.low)
        sides = _pad_to_3d(view.outline.sides)
        corners = np.array(list(product((0, 1), repeat=3))) * sides
        extent = np.ptp(corners @ camera, axis=0)[:2]
        if camera is not _ABOVE:
            # A solid needs some background all around it, against which its outline is drawn.
            extent += 2 * _MARGIN * extent.max()
        pixel_size = extent.max() / pixels

        self._view = view
        self._centre = low + sides / 2
        self._projection = camera / pixel_size
        self._size = np.maximum(np.round(extent / pixel_size), 1).astype(int)  # the width and the height
        self.panel = Panel(title, np.zeros(self._size[::-1], dtype=np.int64), pixel_size, facet_pixels=0.0)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of these points in pixels: right, up, and towards the viewer."""
        # The box's centre gets a depth just off 0, so that a cut at depth 0 does not run through a layer of nodes.
        centre_in_pixels = np.r_[(self._size - 1) / 2, 1e-6]
        return points @ self._projection + (centre_in_pixels - self._centre @ self._projection)

    def draw_cells(self, patch: Patch, row: np.ndarray, label: np.ndarray) -> None:
        """Paint the patch's triangles, or the cut through its tetrahedra at depth 0."""
        self._draw_simplices(patch, patch.cells, patch.shifts, row, label)

    def draw_outside(self, patch: Patch, row: np.ndarray, label: np.ndarray) -> None:
        """Paint the patch's triangles on the boundary of a 3D domain."""
        self._draw_simplices(patch, patch.outer_cells()[:, :-1], _NO_SHIFT, row, label)

    def _draw_simplices(
        self, patch: Patch, cells: np.ndarray, shifts: np.ndarray, row: np.ndarray, label: np.ndarray
    ) -> None:
        if len(cells):
            cells = np.ascontiguousarray(cells, dtype=np.int32)
            paint_cells(self.panel.raster, self.project(patch.points), cells, shifts, self._view.table, row, label)

    def draw_films(self, transparent_phase: int, visibility: Callable[[np.ndarray], np.ndarray]) -> None:
        """Paint the films where ``visibility``, a function of the position relative to the centre, is positive."""
        view = self._view
        self.panel.facet_pixels = view.outline.spacing / self.panel.pixel_size

        def paint(simplices: Simplices) -> None:
            points, triangles, phases = simplices
            at_points = visibility(points - self._centre)
            paint_films(self.panel.raster, self.project(points), triangles, phases, at_points, transparent_phase)

        list(threaded_map(paint, view.interfaces, view.threads))

    def merge_ranks(self) -> Panel:
        """Return the panel, with the nearest value of all ranks at each pixel. It is collective."""
        self._view.team.allreduce_max_in_place(self.panel.raster)
        return self.panel


def _pad_to_3d(vector: np.ndarray) -> np.ndarray:
    return np.pad(vector, (0, 3 - len(vector)))


def render_scene(view: View, n_grains: int, pixels: int | None = None, dpi: int | None = None) -> Scene:
    """Render the state, at a size that suits ``n_grains`` unless ``pixels`` gives it. It is collective.

    That size is raised if a figure with ``dpi`` dots per inch can show more.
    """
    outline = view.outline
    if outline.dim == 1:
        curves = view.team.stream(_curves_of_patches(view), _join_curves)
        return Scene([], _MIN_PIXELS, oversampling=1, grain_pixels=0, curves=curves)

    grains_in_bounding_cube = n_grains * outline.sides.max() ** outline.dim / outline.measure
    grains_across = max(grains_in_bounding_cube, 1) ** (1 / outline.dim)
    if not pixels:
        pixels = int(np.clip(_PIXELS_PER_GRAIN[outline.dim] * grains_across, _MIN_PIXELS, _MAX_PIXELS))
    magnification = max(min(PANEL_INCHES * (dpi or 0), _MAX_PIXELS) / pixels, 1.0)
    pixels = round(magnification * pixels)
    oversampling = 2 if pixels <= _MAX_OVERSAMPLED_PIXELS else 1
    grain_pixels = pixels / grains_across

    if outline.dim == 3:
        panels = _render_solid(view, pixels * oversampling)
        grain_pixels /= _OBLIQUE_SHRINKAGE
    else:
        panels = _render_surface(view, pixels * oversampling)
    return Scene(panels, pixels, oversampling, grain_pixels, magnification=magnification)


def _render_surface(view: View, pixels: int) -> list[Panel]:
    """Return one panel for a plane mesh, or the front and the back of a surface in space."""
    is_plane = len(view.outline.low) == 2
    cameras = {"": _ABOVE} if is_plane else {"front": _FRONT, "back": _BACK}
    canvases = [_Canvas(view, camera, pixels, title) for title, camera in cameras.items()]
    for canvas in canvases:
        list(view.map_patches(canvas.draw_cells))
    return [canvas.merge_ranks() for canvas in canvases]


def _render_solid(view: View, pixels: int) -> list[Panel]:
    """Return the panels of the outside, the films and a cut.

    A phase that covers most of the outside, as around a cluster of bubbles, would hide all else. So it is made
    transparent, and the films are then cut open.
    """
    outline = view.outline
    outside = _Canvas(view, _FRONT, pixels, "cells")
    films = _Canvas(view, _FRONT, pixels, "films")
    cut = _Canvas(view, _ABOVE, pixels, "cut through the middle of z")
    cut_z = outline.low[2] + outline.sides[2] / 2 - 1e-6 * cut.panel.pixel_size  # ``project`` gives this the depth 0.

    def draw_patch(patch: Patch, row: np.ndarray, label: np.ndarray) -> None:
        outside.draw_outside(patch, row, label)
        z = patch.points[:, 2]
        if z.min(initial=np.inf) <= cut_z <= z.max(initial=-np.inf):
            cut.draw_cells(patch, row, label)

    def everywhere(points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    def far_half(points: np.ndarray) -> np.ndarray:
        return points[:, 1] + 1e-3 * outline.spacing

    list(view.map_patches(draw_patch))
    outside_phases = unpack_phases(outside.merge_ranks().raster)
    transparent_phase = _find_surrounding_phase(outside_phases)

    if transparent_phase == _NO_PHASE:
        films.draw_films(transparent_phase, everywhere)
    else:
        outside.panel.raster[outside_phases == transparent_phase] = 0
        outside.draw_films(transparent_phase, everywhere)
        films.draw_films(transparent_phase, far_half)
        films.panel.title = "films, cut open"
    return [outside.merge_ranks(), films.merge_ranks(), cut.merge_ranks()]


def _find_surrounding_phase(pixel_phases: np.ndarray) -> int:
    """Return the phase that covers most of a solid's outside, or ``_NO_PHASE`` if none covers enough."""
    cover = np.bincount(pixel_phases[pixel_phases >= 0], minlength=1)
    if cover.max() > _MAX_OPAQUE_COVER * cover.sum():
        return int(cover.argmax())
    return _NO_PHASE


def _curves_of_patches(view: View) -> Iterator[Curves]:
    """Yield x and u for each patch of a 1D mesh, where x is the coordinate along the longest side."""
    for patch in view.part.patches():
        yield patch.points[:, view.outline.sides.argmax()], table_to_csr(view.table, patch.nodes)


def _join_curves(patches: Iterator[Curves]) -> Curves:
    """Return x and u of all the patches together, by ascending x."""
    x_parts, u_parts = zip(*patches)
    x = np.concatenate(x_parts)
    order = np.argsort(x)
    return x[order], sp.vstack(u_parts, format="csr")[order]
