"""Read ``-stored_energy``, which has a value for each grain or is a field. This runs on rank 0.

A field is split into a value for each grain, and a factor at each site, as ``physics/cold_work.py`` takes them. So a
grain without stored energy meets the field's own value wherever it grows, and a field that is constant in each grain
acts as the list of those values does.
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
from ...io.text.stored_energies import read_stored_energies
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
_PLAUSIBLE_ENERGY = 100.0  # J/m³; a field that is nowhere above this is probably in another unit
_BLURRED_LAYERS = 2  # Within so many layers of sites from a boundary, a field may belong to the other side.
_LAYERS_AHEAD = 3  # A step's force reaches no further than this from a front.
_MIN_DEFORMED_SHARE = 0.5  # of a grain's volume
_OUTLYING_FACTOR = 30.0
_ROUGH_FACTOR = 1.3
_PURE = 1 - 1e-9


@dataclass
class Specimen:
    """These are the parts of a problem that a stored energy is laid on."""

    mesh: Mesh
    fractions: Fractions
    names: list[str]
    data_names: list[str]
    fixed: np.ndarray
    source: Source | None
    metres_per_unit: float  # for a file that names no unit of length
    is_inherited: bool  # whether the stored energy is that of the source's run


def read_stored_energy(settings: Settings, specimen: Specimen) -> tuple[Annealing, dict[str, np.ndarray]]:
    """Return an anneal that has only the stored energy, and the nodal fields that go with it."""
    given = settings.stored_energy
    if given is None:
        return Annealing(), {}

    field = _read_field_at_sites(settings, specimen)
    if field is None:
        energies = read_stored_energies(given, specimen.names, specimen.data_names, specimen.fixed)
        return _combine(energies, _inherit_factor(settings, specimen), specimen.mesh)
    if settings.adapt:
        raise InputError(f"{_OPTION} as a field cannot be used with -adapt: give a value for each grain")
    if field.min() < 0:
        raise InputError(f"{_OPTION} must not be negative, and its field has {field.min():.3g} J/m³")
    if 0 < field.max() < _PLAUSIBLE_ENERGY:
        notify(f"{_OPTION} is in J/m³, and its field reaches only {field.max():.3g}: 1 MJ/m³ is 1e6")
    fractions = _as_rows(specimen.fractions, specimen.mesh)
    energies, factor = _split_field(field, fractions, specimen)
    annealing, nodal = _combine(energies, factor, specimen.mesh)
    _warn_of_nearly_clean_grains(energies, _find_shares_with_energy(factor, fractions, specimen.mesh), specimen.names)
    _warn_of_roughness(nodal, fractions @ energies)
    return annealing, nodal


def find_energies_for_nuclei(problem: Problem) -> np.ndarray:
    """Return each deformed grain's stored energy, as a mean over the part of it that has any."""
    energies = problem.annealing.stored_energy
    assert energies is not None and problem.mesh is not None
    if "stored" in problem.nodal:
        fractions = _as_rows(problem.fractions, problem.mesh)
        shares = _find_shares_with_energy(problem.nodal["stored"], fractions, problem.mesh)
        energies = energies / np.where(shares > 0, shares, 1)
    return energies[energies > 0]


def _find_shares_with_energy(factor: np.ndarray, fractions: sp.csr_matrix, mesh: Mesh) -> np.ndarray:
    """Return the share of each phase's volume in which the field is positive."""
    return (fractions.T @ (mesh.site_masses * (factor > 0))) / (fractions.T @ mesh.site_masses).clip(1e-300)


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


def _inherit_factor(settings: Settings, specimen: Specimen) -> np.ndarray | None:
    """Return the factor at each site of the run whose stored energy is inherited, or None if there is none."""
    source = specimen.source
    if not specimen.is_inherited or source is None or source.run is None or "stored" not in source.run.physics:
        return None
    if settings.adapt:
        notify(f"with -adapt, only the grains' mean stored energies are taken from {source.name}, and not its field")
        return None
    by_node = source.run.physics["stored"][source.run_mesh.site]
    return (interpolation_matrix(source.run_mesh, specimen.mesh, source.name) @ by_node)[specimen.mesh.site_node]


def _read_field_at_sites(settings: Settings, specimen: Specimen) -> np.ndarray | None:
    """Return the stored energy in J/m³ at each site, or None if it is not given as a field."""
    mesh = specimen.mesh
    given: Given = settings.stored_energy
    if isinstance(given, str) and given.lower() == "scan":
        return _sample_energy_of_scan(settings, specimen)
    if function := as_function(given, "stored_energy"):
        values = select_node_rows(evaluate_at_nodes(function, mesh, f"the function for {_OPTION}"), mesh, _OPTION)
        if values.size != mesh.node_count:
            raise InputError(f"the function for {_OPTION} must give one value for each point")
        return values.ravel()[mesh.site_node].astype(float)

    if is_field(given):
        series = read_field(given, "stored energy", mesh.bounds, specimen.metres_per_unit)
    elif (by_node := _find_values_by_node(given, specimen)) is not None:
        series = field_on_nodes(by_node, "stored energy", mesh)
    else:
        return None
    return series.sample(0, mesh.points[mesh.site_node])


def _sample_energy_of_scan(settings: Settings, specimen: Specimen) -> np.ndarray:
    """Return the energy of the boundaries within a raw scan's grains, at each site."""
    source = specimen.source
    mesh = specimen.mesh
    if source is None or source.scan is None:
        raise InputError(f"{_OPTION} scan needs a raw EBSD scan as -initial")
    assert settings.boundary_energy is not None
    by_voxel = settings.boundary_energy * source.scan.subboundary_density(settings.high_angle or HIGH_ANGLE)
    as_image = np.flip(by_voxel.T, axis=-2)
    series = read_field(as_image, "stored energy", mesh.bounds, array_name=f"the sub-boundaries of {source.name}")
    return series.sample(0, mesh.points[mesh.site_node])


def _find_values_by_node(given: Given, specimen: Specimen) -> np.ndarray | None:
    """Return the values of an array that has one for each node, or None for anything else."""
    if isinstance(given, str) and given.lower().endswith(".npy"):
        given = read_npy(Path(given))
    if not isinstance(given, np.ndarray) or given.shape != (specimen.mesh.node_count,):
        return None
    return None if len(given) <= len(specimen.names) else as_real_array(given, _OPTION)


def _as_rows(fractions: Fractions, mesh: Mesh) -> sp.csr_matrix:
    """Return a state as a matrix of shape (n_sites, n_phases)."""
    if isinstance(fractions, Blockwise):
        assert isinstance(mesh, Box)
        whole_box = np.array([np.zeros(mesh.dim, dtype=int), mesh.site_shape])
        fractions = fractions.table(mesh, whole_box, MPI.COMM_SELF)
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


def _split_field(field: np.ndarray, fractions: sp.csr_matrix, specimen: Specimen) -> tuple[np.ndarray, np.ndarray]:
    """Return the field's mean in each phase, and the factor on those means at each site."""
    mesh = specimen.mesh
    n_phases = fractions.shape[1]
    leader, largest = find_dominant_phases(fractions)
    is_pure = largest > _PURE
    is_deep = _spread_maximum(leader, mesh, _BLURRED_LAYERS) == -_spread_maximum(-leader, mesh, _BLURRED_LAYERS)

    # Each grain takes its mean over the innermost of these kinds of site that it has.
    means = (fractions.T @ (mesh.site_masses * field)) / (fractions.T @ mesh.site_masses).clip(1e-300)
    for counts in (is_pure, is_pure & is_deep):
        masses = mesh.site_masses * counts
        volumes = np.bincount(leader, masses, n_phases)
        np.divide(np.bincount(leader, masses * field, n_phases), volumes, out=means, where=volumes > 0)
    means *= ~specimen.fixed

    # Near a boundary, a value up to the other grain's mean is taken to be that grain's, and so raises no factor.
    own = fractions @ means
    nominal = np.clip(field, own, np.maximum(_spread_maximum(own, mesh, _BLURRED_LAYERS), own))
    return means, np.divide(field, nominal, out=np.ones_like(field), where=own > 0)
