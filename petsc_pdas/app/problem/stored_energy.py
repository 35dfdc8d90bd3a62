"""Read ``-stored_energy``, which has a value for each grain or is a field. This runs on rank 0.

A field is split into a value for each grain, and a factor at each site, as ``physics/cold_work.py`` takes them. So a
nucleus meets the field's own value in the grains that first lay there, and a field that is constant in each grain acts
as the list of those values does.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from scipy.ndimage import maximum_filter

from ...errors import InputError, notify, remark
from ...io.arrays import as_real_array, read_npy
from ...io.fields import field_on_nodes, is_field, read_field
from ...io.functions import as_function, evaluate_at_nodes
from ...io.nodal_data import select_node_rows
from ...io.text.stored_energies import MIN_USUAL_ENERGY, read_stored_energies
from ...kernels.rows import find_dominant_phases, table_to_csr
from ...kernels.structures import Table
from ...mesh.blockwise import Blockwise
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...mesh.transfer import interpolation_matrix
from ...options import Given, Settings
from ...physics.annealing import Annealing
from ...physics.boundaries import HIGH_ANGLE
from .initial import Source
from .problem import Fractions, Problem

_OPTION = "-stored_energy"
_BLURRED_LAYERS = 2  # Within so many layers of sites from a boundary, a field may belong to the other side.
_LAYERS_AHEAD = 3  # A step's force reaches no further than this from a front.
_MIN_DEFORMED_SHARE = 0.5  # of a grain's volume
_OUTLYING_FACTOR = 30.0
_ROUGH_FACTOR = 1.3
_PURE = 1 - 1e-9


@dataclass
class InitialGrains:
    """These are the parts of a problem that a stored energy is laid on."""

    mesh: Mesh
    fractions: Fractions
    names: list[str]
    data_names: list[str]
    fixed: np.ndarray
    source: Source | None
    metres_per_unit: float  # for a file that names no unit of length
    is_inherited: bool  # whether the stored energy is that of the source's run


def read_stored_energy(settings: Settings, grains: InitialGrains) -> tuple[Annealing, dict[str, np.ndarray]]:
    """Return an anneal that has only the stored energy, and the nodal fields that go with it."""
    given = settings.stored_energy
    if given is None:
        return Annealing(), {}

    field = _read_field_at_sites(settings, grains)
    if field is None:
        energies = read_stored_energies(given, grains.names, grains.data_names, grains.fixed)
        return _combine(energies, _inherit_factor(settings, grains), grains.mesh)
    if settings.adapt:
        raise InputError(f"{_OPTION} as a field cannot be used with -adapt: give a value for each grain")
    if field.min() < 0:
        raise InputError(f"{_OPTION} must not be negative, and its field has {field.min():.3g} J/m³")
    if 0 < field.max() < MIN_USUAL_ENERGY:
        notify(f"{_OPTION} is in J/m³, and its field reaches only {field.max():.3g}: 1 MJ/m³ is 1e6")
    fractions = _as_rows(grains.fractions, grains.mesh)
    energies, factor = _split_field(field, fractions, grains)
    annealing, nodal = _combine(energies, factor, grains.mesh)
    _warn_of_nearly_clean_grains(energies, _average_by_phase(factor > 0, fractions, grains.mesh), grains.names)
    _warn_of_roughness(nodal, fractions @ energies)
    return annealing, nodal


def find_energies_for_nuclei(problem: Problem) -> np.ndarray:
    """Return each deformed grain's stored energy, as a mean over the part of it that has any."""
    energies = problem.annealing.stored_energy
    assert energies is not None and problem.mesh is not None
    if "stored" in problem.nodal:
        fractions = _as_rows(problem.fractions, problem.mesh)
        shares = _average_by_phase(problem.nodal["stored"] > 0, fractions, problem.mesh)
        energies = energies / np.where(shares > 0, shares, 1)
    return energies[energies > 0]


def _average_by_phase(values: np.ndarray, fractions: sp.csr_matrix, mesh: Mesh) -> np.ndarray:
    """Return the mean over each phase's volume of values at the sites. For a mask, that is the share that it covers."""
    return (fractions.T @ (mesh.site_masses * values)) / (fractions.T @ mesh.site_masses).clip(1e-300)


def _warn_of_nearly_clean_grains(energies: np.ndarray, shares: np.ndarray, names: list[str]) -> None:
    doubtful = np.flatnonzero((energies > 0) & (shares < _MIN_DEFORMED_SHARE))
    if len(doubtful):
        notify(
            f"{len(doubtful):,} grain(s), such as {names[doubtful[0]]}, have no stored energy in most of their volume, "
            "but count as deformed. If they are recrystallised, set the field to 0 in all of each"
        )


def _warn_of_roughness(nodal: dict[str, np.ndarray], own: np.ndarray) -> None:
    """Say if the field has outliers, or varies too finely for a front. ``own`` has the grains' means at each site."""
    largest = nodal["stored"].max()
    if largest > _OUTLYING_FACTOR:
        notify(
            f"the field of {_OPTION} reaches {largest:.3g} times a grain's mean. While a front passes there, the steps "
            "are as many times shorter: cap the field if that is an outlier"
        )

    roughness = own @ nodal["stored_nearby"] / max(own @ nodal["stored"], 1e-300)
    if roughness > _ROUGH_FACTOR:
        remark(
            f"the stored energy is typically {roughness:.2g} times higher within {_LAYERS_AHEAD} cells of a point. A "
            "front averages over such distances, so it is slower than a sharp one, which runs ahead along the highest "
            "values"
        )


def _combine(energies: np.ndarray, factor: np.ndarray | None, mesh: Mesh) -> tuple[Annealing, dict[str, np.ndarray]]:
    """Return the anneal and the nodal fields, for a value for each phase and any factor for each site."""
    if factor is None:
        return Annealing(stored_energy=energies), {}
    nodal = {"stored": factor, "stored_nearby": _spread_maximum(factor, mesh, _LAYERS_AHEAD)}
    return Annealing(stored_energy=energies, max_field_factor=float(factor.max())), nodal


def _inherit_factor(settings: Settings, grains: InitialGrains) -> np.ndarray | None:
    """Return the factor at each site of the run whose stored energy is inherited, or None if there is none."""
    source = grains.source
    if not grains.is_inherited or source is None or source.run is None or source.run.annealing.max_field_factor == 1:
        return None
    if settings.adapt:
        notify(f"with -adapt, only the grains' mean stored energies are taken from {source.name}, and not its field")
        return None
    by_node = source.run.load_nodal_field("stored")[source.run_mesh.site]
    return (interpolation_matrix(source.run_mesh, grains.mesh, source.name) @ by_node)[grains.mesh.site_node]


def _read_field_at_sites(settings: Settings, grains: InitialGrains) -> np.ndarray | None:
    """Return the stored energy in J/m³ at each site, or None if it is not given as a field."""
    mesh = grains.mesh
    given: Given = settings.stored_energy
    if isinstance(given, str) and given.lower() == "scan":
        return _sample_energy_of_scan(settings, grains)
    if function := as_function(given, "stored_energy"):
        values = select_node_rows(evaluate_at_nodes(function, mesh, f"the function for {_OPTION}"), mesh, _OPTION)
        if values.size != mesh.node_count:
            raise InputError(f"the function for {_OPTION} must give one value for each point")
        return values.ravel()[mesh.site_node].astype(float)

    if is_field(given):
        series = read_field(given, "stored energy", mesh.bounds, grains.metres_per_unit)
    elif (by_node := _find_values_by_node(given, grains)) is not None:
        series = field_on_nodes(by_node, "stored energy", mesh)
    else:
        return None
    return series.sample(0, mesh.points[mesh.site_node])


def _sample_energy_of_scan(settings: Settings, grains: InitialGrains) -> np.ndarray:
    """Return the energy of the boundaries within a raw scan's grains, at each site."""
    source = grains.source
    mesh = grains.mesh
    if source is None or source.scan is None:
        raise InputError(f"{_OPTION} scan needs a raw EBSD scan as -initial")
    assert settings.boundary_energy is not None
    by_voxel = settings.boundary_energy * source.scan.subboundary_density(settings.high_angle or HIGH_ANGLE)
    as_image = np.flip(by_voxel.T, axis=-2)
    series = read_field(as_image, "stored energy", mesh.bounds, array_name=f"the sub-boundaries of {source.name}")
    return series.sample(0, mesh.points[mesh.site_node])


def _find_values_by_node(given: Given, grains: InitialGrains) -> np.ndarray | None:
    """Return the values of an array that has one for each node, or None for anything else."""
    if isinstance(given, str) and given.lower().endswith(".npy"):
        given = read_npy(Path(given))
    if not isinstance(given, np.ndarray) or given.shape != (grains.mesh.node_count,):
        return None
    return None if len(given) <= len(grains.names) else as_real_array(given, _OPTION)


def _as_rows(fractions: Fractions, mesh: Mesh) -> sp.csr_matrix:
    """Return a state as a matrix of shape (n_sites, n_phases)."""
    if isinstance(fractions, Blockwise):
        assert isinstance(mesh, Box)
        fractions = fractions.table(mesh, mesh.all_sites, MPI.COMM_SELF)
    return table_to_csr(fractions) if isinstance(fractions, Table) else sp.csr_matrix(fractions)


def _spread_maximum(values: np.ndarray, mesh: Mesh, layers: int) -> np.ndarray:
    """Return at each site the largest of the values within so many layers of cells."""
    if isinstance(mesh, Box):
        modes = ["wrap" if wraps else "nearest" for wraps in mesh.wraps]
        on_grid = values.reshape(mesh.site_shape, order="F")
        return maximum_filter(on_grid, 2 * layers + 1, mode=modes).ravel("F")

    corners = mesh.site[mesh.cells]
    values = values.copy()
    for _ in range(layers + 1):  # Simplices reach less far than cubes.
        np.maximum.at(values, corners, values[corners].max(axis=1, keepdims=True))
    return values


def _split_field(field: np.ndarray, fractions: sp.csr_matrix, grains: InitialGrains) -> tuple[np.ndarray, np.ndarray]:
    """Return the field's mean in each phase, and the factor on those means at each site."""
    mesh = grains.mesh
    n_phases = fractions.shape[1]
    leader, largest = find_dominant_phases(fractions)
    is_pure = largest > _PURE
    is_deep = _spread_maximum(leader, mesh, _BLURRED_LAYERS) == -_spread_maximum(-leader, mesh, _BLURRED_LAYERS)

    # Each grain takes its mean over the innermost of these kinds of site that it has.
    means = _average_by_phase(field, fractions, mesh)
    for counts in (is_pure, is_pure & is_deep):
        masses = mesh.site_masses * counts
        volumes = np.bincount(leader, masses, n_phases)
        np.divide(np.bincount(leader, masses * field, n_phases), volumes, out=means, where=volumes > 0)
    means *= ~grains.fixed

    # Near a boundary, a value up to the other grain's mean is taken to be that grain's, and so raises no factor.
    own = fractions @ means
    nominal = np.clip(field, own, _spread_maximum(own, mesh, _BLURRED_LAYERS))
    return means, np.divide(field, nominal, out=np.ones_like(field), where=own > 0)
