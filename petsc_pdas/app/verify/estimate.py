"""Turn the figures of a run and of its two companions into errors, and into the resolution for an accuracy."""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from ...mesh.box import Box
from ...options import Settings
from ..problem.resolution import size_over_epsilon
from .companions import Resolution
from .figures import Figure

_MAX_DIFFERENCE = 0.35  # If a companion's figure differs by more than this share of its scale, no law connects the two.
# The error falls like this power of ε. Smooth interfaces have 2, and junctions and small grains have about 1.
_ORDER = 1.5
_MIN_GRAINS = 10  # Of so many grains that may vanish, one is about to.


class Error(NamedTuple):
    """These are the two parts of a figure's error. They may have either sign, so the estimate adds their sizes."""

    of_width: float  # from the interfaces' width
    of_cells: float  # from the cells across them

    @property
    def total(self) -> float:
        """Return the estimate of the error's size."""
        return self.of_width + self.of_cells


def estimate_error(figure: Figure, values: list[float], resolutions: tuple[Resolution, Resolution]) -> Error | None:
    """Return a figure's error, given its values in the companions; or None if they are too far from it."""
    first, second = (value - figure.value for value in values)
    if not max(abs(first), abs(second)) <= _MAX_DIFFERENCE * figure.scale or np.isnan(values).any():
        return None
    same_cells, other_cells = resolutions
    of_width = first / (same_cells.epsilon**_ORDER - 1)
    coarseness = (other_cells.mesh_size / other_cells.epsilon) ** 2
    of_cells = (second - of_width * (other_cells.epsilon**_ORDER - 1)) / (coarseness - 1)
    return Error(abs(of_width), abs(of_cells))


def allow_for_scatter(errors: dict[str, Error | None]) -> None:
    """Raise the error of each single interface and each pressure to the root mean square of its kind.

    The mesh pins each a little off its place, by about as much. In some of them, the runs agree by chance.
    """
    for kind in ("interface ", "pressure "):
        alike = {name: error for name, error in errors.items() if name.startswith(kind) and error and error.total}
        least = sqrt(sum(error.total**2 for error in alike.values()) / max(len(alike), 1))
        for name, error in alike.items():
            errors[name] = error._replace(of_cells=max(error.of_cells, least - error.of_width))


def allow_for_counting(errors: dict[str, Error | None], figures: dict[str, Figure], dim: int) -> None:
    """Raise the errors of a polycrystal's count and mean radius to what one grain more or less would change.

    Runs that agree on a count do so partly by chance.
    """
    count = figures["grains"].value
    if count >= _MIN_GRAINS:
        for name, least in (("grains", 1.0), ("mean_radius", figures["mean_radius"].value / (dim * count))):
            if (error := errors[name]) and error.total < least:
                errors[name] = error._replace(of_width=least - error.of_cells)


def advise_resolution(relative: list[Error], accuracy: float, settings: Settings, cells: float, box: Box | None) -> str:
    """Return the options for which all these relative errors would be below the accuracy, or "" if they are now.

    ``cells`` is the run's number across an interface, and ``box`` its mesh unless that is adapted.
    """
    assert settings.epsilon is not None
    if max(error.total for error in relative) <= accuracy:
        return ""
    # The cells get at most half of the accuracy, and the width gets the rest.
    of_cells = max(error.of_cells for error in relative)
    new_cells = ceil(cells * max(sqrt(2 * of_cells / accuracy), 1) - 1e-6)
    remainder = accuracy - of_cells * (cells / new_cells) ** 2
    epsilon = settings.epsilon / max(max(error.of_width for error in relative) / remainder, 1) ** (1 / _ORDER)
    if box is None:
        return f"-epsilon {epsilon:.2g} -interface_cells {new_cells}"
    nodes = ceil(box.bounds[1][0] / (epsilon * size_over_epsilon(new_cells))) + 1
    width = f"-epsilon {epsilon:.2g}" if settings.interface_cells is None else f"-interface_cells {new_cells}"
    return f"-mesh_nodes {nodes} {width}"
