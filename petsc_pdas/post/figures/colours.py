"""Colours for phases, and for the orientations of crystals."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb

from ...physics.boundaries import Boundaries
from ...physics.crystals import rotations

_FIXED, _UNORIENTED = 0.25, 0.7  # greys
_CORNERS = {"cubic": ("001", "101", "111"), "hexagonal": ("0001", r"$2\bar{1}\bar{1}0$", r"$10\bar{1}0$")}


def palette(phases: int, boundaries: Boundaries) -> np.ndarray:
    k = np.arange(phases)
    if boundaries.orientations is not None:
        colours, known = np.full((phases, 3), _UNORIENTED), ~np.isnan(boundaries.orientations[:, 0])
        colours[known] = _pole_colours(rotations(boundaries.orientations[known]).as_matrix()[:, 2], boundaries.crystal)
    elif phases <= 10:
        colours = 0.15 + 0.85 * colormaps["tab10"](k)[:, :3]
    else:
        colours = hsv_to_rgb(
            np.column_stack([k * 0.618034 % 1, 0.3 + 0.4 * (k * 0.4142 % 1), 0.75 + 0.25 * (k * 0.7321 % 1)])
        )
    return colours if boundaries.fixed is None else np.where(boundaries.fixed[:, None], _FIXED, colours)


def _pole_colours(directions: np.ndarray, crystal: str) -> np.ndarray:
    """Red, green and blue at the corners of the standard triangle, for directions in the crystal's axes."""
    if crystal == "cubic":
        least, middle, most = np.sort(np.abs(directions), axis=1).T
        shares = np.column_stack([most - middle, (middle - least) * np.sqrt(2), least * np.sqrt(3)])
    else:
        x, y, z = directions.T
        turn = 1 - np.abs(np.arctan2(y, x) / (np.pi / 6) % 2 - 1)
        shares = np.column_stack([np.abs(z), np.hypot(x, y) * (1 - turn), np.hypot(x, y) * turn])
    return np.sqrt(shares / shares.max(axis=1, keepdims=True))


def draw_pole_key(axes: Axes, crystal: str) -> None:
    """The standard triangle, in the stereographic projection."""
    cubic = crystal == "cubic"
    corners = [(0, 0), (0.4142, 0), (0.366, 0.366)] if cubic else [(0, 0), (1, 0), (0.866, 0.5)]
    x, y = np.meshgrid(np.linspace(0, corners[1][0], 200), np.linspace(0, corners[2][1], 200))
    directions = np.stack([2 * x, 2 * y, 1 - x**2 - y**2], axis=-1)
    inside = (y <= x * corners[2][1] / corners[2][0]) & (directions[..., 2] >= cubic * directions[..., 0])
    image = np.dstack([_pole_colours(directions.reshape(-1, 3), crystal).reshape(200, 200, 3), inside])
    axes.imshow(image, origin="lower", extent=(0, corners[1][0], 0, corners[2][1]))
    for place, name, side in zip(corners, _CORNERS[crystal], ("top", "top", "bottom")):
        axes.annotate(
            name, place, (0, 2 if side == "bottom" else -3), textcoords="offset points", ha="center", va=side, size=8
        )
    axes.set_title("pole along z", fontsize="small", pad=16)
    axes.set_axis_off()
