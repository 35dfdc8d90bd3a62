"""Choose the coarse mesh and the finest cells of a run with ``-adapt``, and check that it fits in memory."""

from math import asin, pi, sin

import numpy as np
import scipy.sparse as sp

from ...adapt.adapter import count_layers
from ...adapt.remesh import CURVED_LAG
from ...adapt.roots import Roots
from ...errors import InputError
from ...kernels.rows import find_dominant_phases
from ...mesh.box import Box, recognise_box
from ...mesh.mesh import Mesh, cell_measures
from ...options import Settings
from ...parallel.limits import Job, require_adapted_mesh_fits
from .resolution import grid_speed_factor, min_interface_width

# Without ``-interface_cells``, an interface has at least so many cells. A speed needs more than a steady shape does.
_DEFAULT_CELLS = 8
_DEFAULT_STEADY_CELLS = 6

# A built-in coarse mesh has at least so many cubes: in all by dimension, for each phase, and along its shortest side.
_MIN_CUBES = {1: 32, 2: 1000, 3: 1000}
_MIN_CUBES_PER_PHASE = 64
_MIN_CUBES_ACROSS = 8

# A cell's size over the size that gmsh was asked for, by dimension.
_GMSH_SIZE_FACTOR = {2: 1.0, 3: 1.1}

_MAX_GRID_STRETCH = 1.15  # The clock is corrected on a grid whose spacings differ by less.
_TRANSITION_LAYERS = 6  # The coarser cells on both sides of an interface have as many nodes as so many fine layers.
_CURVED_LAYERS = 4


def count_interface_cells(settings: Settings) -> int:
    """Return the least number of cells across an interface of a run with ``-adapt``."""
    return settings.interface_cells or (_DEFAULT_STEADY_CELLS if settings.steady else _DEFAULT_CELLS)


def find_fine_size(settings: Settings, matrix: np.ndarray | None = None) -> float:
    """Return the size of the cells at the interfaces. It is that for which ``-interface_cells`` gives this ε."""
    assert settings.epsilon is not None
    return 2 * min_interface_width(settings.epsilon, matrix) / pi * sin(pi / (2 * count_interface_cells(settings)))


def _choose_coarse_size(settings: Settings, sides: np.ndarray, n_phases: int) -> float:
    """Return a power of two times the fine size, so that refinement ends at just that."""
    n_cubes = max(_MIN_CUBES[len(sides)], _MIN_CUBES_PER_PHASE * n_phases)
    largest = min((sides.prod() / n_cubes) ** (1 / len(sides)), sides.min() / _MIN_CUBES_ACROSS)
    fine_size = find_fine_size(settings)
    return float(fine_size * 2 ** np.floor(np.log2(largest / fine_size)))


def choose_coarse_grid(settings: Settings, box: Mesh, n_phases: int) -> Box:
    """Return the coarse grid in the bounds of a box."""
    low, sides = box.bounds
    n_cubes = np.ceil(sides / _choose_coarse_size(settings, sides, n_phases) - 1e-6).astype(int)
    return Box(n_cubes + 1, low, sides)


def count_coarse_nodes_across(settings: Settings, domain: str, diameter: float, n_phases: int) -> float:
    """Return the nodes across the coarse mesh of a round domain, which need be no whole number."""
    dim = 3 if domain == "ball" else 2
    return _GMSH_SIZE_FACTOR[dim] * diameter / _choose_coarse_size(settings, np.full(dim, diameter), n_phases) + 1


def find_speed_factor(settings: Settings, mesh: Mesh, roots: Roots) -> float:
    """Return the factor by which ``-interface_cells`` corrects the clock, if the finest cells make a grid."""
    box = recognise_box(mesh)
    if settings.interface_cells is None or box is None or box.steps.max() > _MAX_GRID_STRETCH * box.steps.min():
        return 1.0
    assert settings.epsilon is not None
    h = float(np.sqrt(np.mean(box.steps**2))) / 2.0 ** roots.levels.max()
    return grid_speed_factor(mesh.dim, pi / (2 * asin(min(h / (2 * settings.epsilon), 1))))


def require_adaptation_fits(
    settings: Settings, mesh: Mesh, fractions: sp.csr_matrix, matrix: np.ndarray | None, is_nodal: bool, job: Job
) -> None:
    """Raise unless the first mesh at the final ε fits in memory, and say which ε would.

    ``fractions`` are at the sites of the coarse mesh. If they are all that is known of the state, ``is_nodal``, every
    coarse cell in which they vary is refined throughout, unless a steady run separates the phases before that.
    """
    leader, largest = find_dominant_phases(fractions)
    corners = mesh.site[mesh.cells]
    is_cut = (np.ptp(leader[corners], axis=1) > 0) | (largest[corners] < 1).any(axis=1)
    volumes = mesh.cell_measures[is_cut]
    dim = mesh.dim
    area = np.sum((volumes * (1, 2, 6)[dim - 1]) ** (1 - 1 / dim)) / (1, 2.2, 6.6)[dim - 1]
    width = 2 * count_interface_cells(settings) + 2 * count_layers(dim, settings.steady) + _TRANSITION_LAYERS

    def count_nodes(h: float) -> float:
        in_band = volumes.sum() / h**dim if is_nodal and not settings.steady else area * width / h ** (dim - 1)
        on_curves = 0.0
        for simplices in mesh.curved:
            measure = cell_measures(mesh.points, simplices.corners).sum()
            on_curves += _CURVED_LAYERS * measure / (2**CURVED_LAG * h) ** (simplices.corners.shape[1] - 1)
        return float(min(in_band + on_curves, mesh.measure / h**dim))

    def find_fault(factor: float) -> InputError | None:
        try:
            require_adapted_mesh_fits(count_nodes(factor * find_fine_size(settings, matrix)), dim, job)
        except InputError as error:
            return error
        return None

    if fault := find_fault(1.0):
        assert settings.epsilon is not None
        factor = next(1.1**power for power in range(1, 1000) if find_fault(1.1**power) is None)
        raise InputError(
            f"with -epsilon {settings.epsilon:g}, {fault}. -epsilon {1.1 * factor * settings.epsilon:.2g} would fit"
        )
