"""Choose the coarse mesh and the finest cells of a run with ``-adapt``, and check that it fits in memory."""

from dataclasses import replace
from math import factorial, pi

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...adapt.adapter import count_layers
from ...adapt.leaves import Leaves, Trees
from ...adapt.remesh import CURVED_LAG
from ...adapt.roots import Roots
from ...errors import InputError
from ...io.functions import Function, as_function
from ...kernels.rows import find_dominant_phases
from ...mesh.box import Box, recognise_box
from ...mesh.mesh import Mesh, cell_measures
from ...options import Settings
from ...parallel.limits import Job, require_adapted_mesh_fits
from .forces import read_driving_force
from .meshes import build_round_domain
from .problem import Problem
from .resolution import count_cells_across, grid_speed_factor, min_interface_width, size_over_epsilon
from .sampling import Places, Sampler, Samplers, as_point_cloud, interpolate_sites

_DEFAULT_CELLS = 8  # Speeds and pressures are then right to about 2%.

# A built-in coarse mesh has at least so many cubes: in all by dimension, and along its shortest side. A mesh on which
# random cells are drawn also has so many for each phase.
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
    return settings.interface_cells or _DEFAULT_CELLS


def find_fine_size(settings: Settings, matrix: np.ndarray | None = None) -> float:
    """Return the size of the cells at the interfaces. It is that for which ``-interface_cells`` gives this ε."""
    assert settings.epsilon is not None
    return min_interface_width(settings.epsilon, matrix) / pi * size_over_epsilon(count_interface_cells(settings))


def _find_largest_size(sides: np.ndarray, n_phases: int) -> float:
    """Return the largest size of a built-in coarse mesh's cells."""
    n_cubes = max(_MIN_CUBES[len(sides)], _MIN_CUBES_PER_PHASE * n_phases)
    return float(min((sides.prod() / n_cubes) ** (1 / len(sides)), sides.min() / _MIN_CUBES_ACROSS))


def _choose_coarse_size(settings: Settings, sides: np.ndarray) -> float:
    """Return a power of two times the fine size, so that refinement ends at just that."""
    largest = _find_largest_size(sides, 0)
    fine_size = find_fine_size(settings)
    return float(fine_size * 2 ** np.floor(np.log2(largest / fine_size)))


def choose_coarse_grid(settings: Settings, box: Mesh) -> Box:
    """Return the coarse grid in the bounds of a box."""
    low, sides = box.bounds
    n_cubes = np.ceil(sides / _choose_coarse_size(settings, sides) - 1e-6).astype(int)
    return Box(n_cubes + 1, low, sides)


def count_coarse_nodes_across(settings: Settings, domain: str, diameter: float) -> float:
    """Return the nodes across the coarse mesh of a round domain, which need be no whole number."""
    dim = 3 if domain == "ball" else 2
    return _GMSH_SIZE_FACTOR[dim] * diameter / _choose_coarse_size(settings, np.full(dim, diameter)) + 1


def build_seeding_mesh(settings: Settings, mesh: Mesh, n_phases: int) -> Mesh:
    """Return a mesh of the domain for random cells and particles to be drawn on.

    It has enough nodes for the phases, and does not depend on ε. So a seed gives the same start at any resolution.
    """
    low, sides = mesh.bounds
    if mesh.fills_bounding_box:
        return Box(np.ceil(sides / _find_largest_size(sides, n_phases)).astype(int) + 1, low, sides, mesh.wraps)
    if settings.domain is not None:
        return build_round_domain(settings.domain, 2 / _find_largest_size(np.full(mesh.dim, 2.0), n_phases) + 1, None)

    flags = np.zeros(1, dtype=np.uint8)
    n_nodes = mesh.site_count
    while n_nodes < max(_MIN_CUBES[mesh.dim], _MIN_CUBES_PER_PHASE * n_phases):
        flags = np.r_[1, np.tile(flags, 2**mesh.dim)].astype(np.uint8)
        n_nodes *= 2**mesh.dim
    trees = Trees.unrefined(MPI.COMM_SELF, Roots.from_mesh(mesh, mesh.spacing))
    leaves = Leaves(replace(trees, flags=np.tile(flags, mesh.cell_count), sizes=trees.sizes * len(flags)))
    images = np.column_stack([len(leaves.owned) + np.arange(len(leaves.image_sites)), leaves.image_sites])
    return Mesh(
        np.r_[leaves.points[leaves.owned], leaves.image_points], leaves.numbers[leaves.cells], periodic_pairs=images
    )


def prepare_adaptation(problem: Problem, samplers: Samplers, job: Job) -> Problem:
    """Return the problem with its mesh as the roots of refinement, and with samplers in place of its nodal data."""
    settings = problem.settings
    mesh = problem.mesh
    force = problem.force
    assert mesh is not None and force is not None
    _require_fit(settings, mesh, problem.fractions, problem.matrix, samplers.is_nodal, job)

    samplers.fields = {name: interpolate_sites(mesh, rows) for name, rows in problem.nodal.items()}
    if force.ndim == 2:
        function = as_function(settings.force, "force")
        samplers.fields["force"] = (
            interpolate_sites(mesh, force) if function is None else _sample_force(function, problem)
        )
        force = np.zeros(len(problem.names))

    roots = Roots.from_mesh(mesh, find_fine_size(settings, problem.matrix))
    return replace(
        problem,
        mesh=roots.mesh,
        roots=roots,
        samplers=samplers,
        fractions=None,
        force=force,
        nodal={},
        speed_factor=_find_speed_factor(settings, mesh, roots),
        boundaries=replace(problem.boundaries, walls=None, frozen=None),
    )


def _sample_force(function: Function, problem: Problem) -> Sampler:
    """Return the sampler of a user's force, which knows nothing of the nuclei."""
    is_given = ~problem.annealing.mark_nuclei(len(problem.names))
    names = np.array(problem.names)[is_given].tolist()

    def sample(places: Places) -> np.ndarray:
        force = np.zeros((len(places.points), len(is_given)))
        force[:, is_given] = read_driving_force(function, as_point_cloud(places.points), names)
        return force

    return sample


def _find_speed_factor(settings: Settings, mesh: Mesh, roots: Roots) -> float:
    """Return the factor by which ``-interface_cells`` corrects the clock, if the finest cells make a grid."""
    box = None if settings.interface_cells is None else recognise_box(mesh)
    if box is None or box.steps.max() > _MAX_GRID_STRETCH * box.steps.min():
        return 1.0
    assert settings.epsilon is not None
    h = float(np.sqrt(np.mean(box.steps**2))) / 2.0 ** roots.levels.max()
    return grid_speed_factor(mesh.dim, count_cells_across(h, settings.epsilon))


def _require_fit(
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
    # An interface cuts about dim! simplices, those of one cube, for each side of a cube that it covers.
    area = np.sum((volumes * factorial(dim)) ** (1 - 1 / dim)) / factorial(dim)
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
