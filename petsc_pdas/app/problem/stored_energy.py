"""Read ``-stored_energy``, which has a value for each grain or is a field. This runs on rank 0.

A field is split into a value for each grain, and a factor at each site, as ``physics/cold_work.py`` takes them. So a
grain without stored energy meets the field's own value wherever it grows, and a field that is constant in each grain
acts as a list of those values does.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...errors import InputError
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
from ...options import Given, Settings
from ...physics.annealing import Annealing
from ...physics.boundaries import HIGH_ANGLE
from .initial import Source
from .problem import Fractions

_OPTION = "-stored_energy"
_MAX_FACTOR = 3.0  # Every front is stiffened for the largest factor, so a grain's value is raised to keep it to this.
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


def read_stored_energy(settings: Settings, specimen: Specimen) -> tuple[Annealing, dict[str, np.ndarray]]:
    """Return an anneal that has only the stored energy, and the nodal fields that go with it."""
    given = settings.stored_energy
    if given is None:
        return Annealing(), {}

    field = _read_field_at_sites(settings, specimen)
    if field is None:
        energies = read_stored_energies(given, specimen.names, specimen.data_names, specimen.fixed)
        return Annealing(stored_energy=energies), {}
    if settings.adapt:
        raise InputError(f"{_OPTION} as a field cannot be used with -adapt: give a value for each grain")
    if field.min() < 0:
        raise InputError(f"{_OPTION} must not be negative, and its field has {field.min():.3g} J/m³")

    energies, factor = _split_field(field, _as_rows(specimen.fractions, specimen.mesh), specimen)
    return Annealing(stored_energy=energies, max_field_factor=float(factor.max())), {"stored": factor}


def _read_field_at_sites(settings: Settings, specimen: Specimen) -> np.ndarray | None:
    """Return the stored energy in J/m³ at each site, or None if it is not given as a field."""
    mesh = specimen.mesh
    given: Given = settings.stored_energy
    if isinstance(given, str) and given.lower() == "scan":
        given = _compute_energy_of_scan(settings, specimen.source)
    elif function := as_function(given, "stored_energy"):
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


def _compute_energy_of_scan(settings: Settings, source: Source | None) -> np.ndarray:
    """Return the energy of the boundaries within a raw scan's grains, as an image whose first row is the top."""
    if source is None or source.scan is None:
        raise InputError(f"{_OPTION} scan needs a raw EBSD scan as -initial")
    assert settings.boundary_energy is not None
    by_voxel = settings.boundary_energy * source.scan.subboundary_density(settings.high_angle or HIGH_ANGLE)
    return by_voxel.T[..., ::-1, :]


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


def _split_field(field: np.ndarray, fractions: sp.csr_matrix, specimen: Specimen) -> tuple[np.ndarray, np.ndarray]:
    """Return a value for each phase and a factor for each site, whose product is the field."""
    n_phases = fractions.shape[1]
    leader, largest = find_dominant_phases(fractions)

    # At a boundary the field may belong to either side, so only a grain's inner sites count, if it has any.
    has_inner_sites = np.bincount(leader[largest > _PURE], minlength=n_phases) > 0
    counts = (largest > _PURE) | ~has_inner_sites[leader]
    masses = specimen.mesh.site_masses * counts
    means = np.bincount(leader, masses * field, n_phases) / np.bincount(leader, masses, n_phases).clip(1e-300)
    peaks = np.zeros(n_phases)
    np.maximum.at(peaks, leader[counts], field[counts])

    # A grain that leads nowhere takes the field where it has a share.
    leads_nowhere = np.bincount(leader, minlength=n_phases) == 0
    shared_means = (fractions.T @ field) / np.ravel(fractions.sum(axis=0)).clip(1e-300)
    energies = np.where(leads_nowhere, shared_means, np.maximum(means, peaks / _MAX_FACTOR)) * ~specimen.fixed

    nominal = fractions @ energies
    factor = np.divide(field, nominal, out=np.ones_like(field), where=nominal > 0)
    return energies, np.minimum(factor, factor[counts].max())
