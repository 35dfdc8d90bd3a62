"""Choose ε for the number of cells across an interface, and warn when there are too few.

An interface of tension 1 is π·ε wide. h is the mesh size.
"""

from math import asin, ceil, factorial, pi, sin

import numpy as np

from ...errors import InputError, notify
from ...mesh.box import Box
from ...mesh.mesh import Mesh, split_into_chunks
from ...options import Settings
from ...parallel.limits import Job, require_box_fits
from ...physics.boundaries import squared_tensions

# These count the cells across an interface.
MIN_INTERFACE_CELLS = 3  # with fewer, fronts stick
_CELLS_AFTER_RAISING_EPSILON = 3.3  # what the advice aims at, if there are fewer than that minimum
_CELLS_AFTER_REFINING = 4  # what the advice keeps, if interfaces must be thinner
_MIN_CELLS_OFF_GRID = 5  # to find a steady state on a mesh that is not a uniform grid

_SPACING_TOLERANCE = 1e-3  # spacings that differ by more than this let fronts stick again

# With n cells across its interface, a circle on a grid is slow by 1 − sin(π/n)/(π/n). A front along the axes is slow by
# 1.22 times that, and a sphere by 0.6 times. The clock suits the only front of 1D and the circle of 2D. In 3D it is as
# close to the sphere as it can be while a front along the axes, at four cells, stays within 5%.
_SLOWDOWN_BY_DIMENSION = {1: 1.22, 2: 1.0, 3: 0.77}


def size_over_epsilon(cells: float) -> float:
    """Return h/ε for this many cells across an interface.

    At that ratio, sin(πj/cells) at node j solves the discrete equation, so a front along the axes moves at no cost in
    energy.
    """
    return 2 * sin(pi / (2 * cells))


def count_cells_across(mesh_size: float, epsilon: float) -> float:
    """Return the number of cells across an interface, but at least 1. It inverts ``size_over_epsilon``."""
    return pi / (2 * asin(min(mesh_size / (2 * epsilon), 1)))


def grid_speed_factor(dim: int, cells: float) -> float:
    """Return the speed of an interface that is so many cells of a grid wide, divided by its true speed."""
    circle_slowdown = 1 - sin(pi / cells) / (pi / cells)
    return 1 - _SLOWDOWN_BY_DIMENSION[dim] * circle_slowdown


def find_grid_spacing(mesh: Mesh) -> float | None:
    """Return h if the nodes lie on a square or cubic lattice whose cubes are all split alike, and None otherwise."""
    dim = mesh.dim
    low, sides = mesh.bounds
    if isinstance(mesh, Box):
        h = float(mesh.steps.prod()) ** (1 / dim)
        mismatch = np.abs(sides / h - mesh.shape + 1).max()
        return h if mismatch <= _SPACING_TOLERANCE * (mesh.shape.min() - 1) else None

    # A cube holds dim! simplices, and each side must hold a whole number of cubes.
    h = float(np.median(mesh.cell_measures) * factorial(dim)) ** (1 / dim)
    n_cubes = np.round(sides / h)
    is_spanned = n_cubes > 0  # A flat mesh does not span all axes.
    if np.count_nonzero(n_cubes) != dim:
        return None
    if np.abs(sides / h - n_cubes).max() > _SPACING_TOLERANCE * n_cubes[is_spanned].min():
        return None

    # Every node must lie on the lattice. If the cubes are split alike, no node has more than a cube's mass.
    lattice_points = (mesh.points - low)[:, is_spanned] * n_cubes[is_spanned] / sides[is_spanned]
    if np.abs(lattice_points - np.round(lattice_points)).max() >= _SPACING_TOLERANCE:
        return None
    if mesh.lumped_mass.max() >= (1 + _SPACING_TOLERANCE) * h**dim:
        return None

    # Every cell must lie within one cube. A sheared cell spans two.
    max_extent = max(np.ptp(lattice_points[cells], axis=1).max() for cells in split_into_chunks(mesh.cells))
    return h if max_extent < 1.5 else None


def choose_epsilon_and_speed_factor(settings: Settings, mesh: Mesh, matrix: np.ndarray | None) -> tuple[float, float]:
    """Return ε, and the speed of interfaces divided by their true speed, as far as the clock corrects for it."""
    cells = settings.interface_cells
    domain_size = float(mesh.bounds[1].max())
    if cells is None or settings.adapt:
        epsilon = settings.epsilon or max(0.02 * domain_size, min(1.1 * mesh.spacing, domain_size))
        _check_epsilon(epsilon, matrix, mesh, settings.adapt)
        return epsilon, 1.0

    grid_spacing = find_grid_spacing(mesh)
    h = grid_spacing or mesh.spacing
    epsilon = h / size_over_epsilon(cells)

    if cells * h > domain_size:
        raise InputError(
            f"-interface_cells {cells} is wider than the mesh, which is {domain_size / mesh.spacing:.3g} cells"
        )
    if matrix is not None:
        notify(
            "with -interaction, -interface_cells holds for interfaces of tension 1: one of tension s is 1/s times as "
            "wide, so it may stick, and its speed is not corrected exactly"
        )
    if grid_spacing is None:
        _warn_of_irregular_mesh(epsilon, cells, settings.steady)
        return epsilon, 1.0
    return epsilon, grid_speed_factor(mesh.dim, cells)


def _warn_of_irregular_mesh(epsilon: float, cells: int, steady: bool) -> None:
    fault = f"-interface_cells has set epsilon to {epsilon:.4g}, but this mesh is not a uniform grid"
    if not steady:
        notify(
            f"{fault}: slow fronts may still stick, and physical_time is not corrected for their lag. Use a "
            "grid, or check with a larger -epsilon in its place"
        )
    elif cells < _MIN_CELLS_OFF_GRID:
        notify(f"{fault}: interfaces may stick, and stop at a false minimum. Use {_MIN_CELLS_OFF_GRID} cells or more")


def _check_epsilon(epsilon: float, matrix: np.ndarray | None, mesh: Mesh, adapts: bool) -> None:
    """Warn or raise if ε is too small for a mesh that stays as it is, or too large for the domain."""
    domain_size = mesh.bounds[1].max()
    if not 1e-8 < epsilon / domain_size < 1e3:
        raise InputError(
            f"-epsilon {epsilon:g} is out of all proportion to the domain's size {domain_size:g}: are the units the "
            "same?"
        )

    cells = min_interface_width(epsilon, matrix) / mesh.spacing
    if cells < MIN_INTERFACE_CELLS and not adapts:
        notify(
            f"the mesh cannot resolve the interface, which is {cells:.2g} cells wide, and fronts may stick: "
            f"refine it, or raise -epsilon to {epsilon * _CELLS_AFTER_RAISING_EPSILON / cells:.2g} or more"
        )
    elif matrix is None and epsilon > domain_size:
        notify(
            f"-epsilon {epsilon:g} is larger than the domain ({domain_size:g}), so the phases will mix: are the "
            "units the same?"
        )


def advise_finer_mesh(settings: Settings, mesh: Mesh, factor: float) -> str:
    """Return advice on the options that make interfaces ``factor`` times thinner."""
    assert settings.epsilon is not None
    if settings.adapt:
        return f"use -epsilon {0.99 * settings.epsilon / factor:.3g}"
    if settings.interface_cells is None:
        cells = pi * settings.epsilon / mesh.spacing
        if cells / factor >= _CELLS_AFTER_REFINING:  # The mesh is fine enough as it is.
            return f"use -epsilon {0.99 * settings.epsilon / factor:.3g}"
        h = settings.epsilon / factor * size_over_epsilon(_CELLS_AFTER_REFINING)
        other_option = f" and -interface_cells {_CELLS_AFTER_REFINING}"
    else:
        h = mesh.spacing / factor
        other_option = ""

    grid_spacing = find_grid_spacing(mesh)
    if grid_spacing is None:
        return f"use a mesh size of {h:.2g}{other_option}"

    # Multiples of the stride keep the cells exactly square. Round up to one, if that costs less than a tenth.
    sides = mesh.bounds[1]
    n_cubes = np.round(sides / grid_spacing).astype(int)
    stride = n_cubes[0] // np.gcd.reduce(n_cubes)
    n_along_x = ceil(sides[0] / h)
    if stride < n_along_x / 10:
        n_along_x = ceil(n_along_x / stride) * stride
    return f"use -mesh_nodes {n_along_x + 1}{other_option}"


def min_interface_width(epsilon: float, matrix: np.ndarray | None) -> float:
    """Return the smallest width of an interface. Only the paper's matrix A makes the widths differ."""
    max_tension = 1.0 if matrix is None else np.sqrt(max(squared_tensions(matrix).max(), 1e-12))
    return float(pi * epsilon / max_tension)


def check_grain_size(mesh: Mesh, n_phases: int, epsilon: float, job: Job, warn: bool) -> None:
    """Raise unless a box's band fits in memory, on the assumption that each phase is one compact grain.

    With ``warn``, also warn if such grains are too small to survive.
    """
    dim = mesh.dim
    grain_size = (mesh.measure / n_phases) ** (1 / dim)

    if isinstance(mesh, Box):
        # A node is in the band if it is within half an interface and a spacing of a boundary between grains.
        band_width = pi * epsilon + 2 * mesh.spacing
        shared_sides = 1 - n_phases ** (-1 / dim)  # the fraction of the grains' sides that are not walls
        interior = max(1 - band_width * shared_sides / grain_size, 0)
        require_box_fits(mesh.node_count, (1 - interior**dim) * mesh.node_count, job)

    if warn and grain_size < 5 * epsilon:
        notify(
            f"the {n_phases} cells are hardly wider than an interface, so they will dissolve into a mixture, which is "
            f"slow: use a finer mesh and -epsilon {grain_size / 10:.2g} or less"
        )
