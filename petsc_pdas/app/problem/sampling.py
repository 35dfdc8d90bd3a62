"""Evaluate a problem's data anywhere in its domain, for a mesh that is refined only later. This runs on rank 0."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...io.functions import Function, evaluate_at_nodes
from ...io.nodal_data import select_node_rows
from ...io.voxels.labels import Voxels
from ...kernels.rows import labels_to_csr
from ...mesh.mesh import Mesh, draw_points
from ...mesh.transfer import interpolation_matrix
from .initial import Source
from .initial_phases import normalise_fractions, phases_from_groups

_PROBES = 200_000  # A function's labels are sought at so many random points, since a coarse mesh may miss some.


class Places(NamedTuple):
    """These are points of the domain, with their barycentric coordinates in the coarse mesh."""

    points: np.ndarray
    weights: sp.csr_matrix  # shape (n_points, n_coarse_nodes)

    @classmethod
    def from_sites(cls, mesh: Mesh) -> "Places":
        """Return the sites of the coarse mesh itself."""
        return cls(mesh.points[mesh.site_node], sp.identity(mesh.node_count, format="csr")[mesh.site_node])


Sampler = Callable[[Places], Any]  # It returns a row for each place.


@dataclass
class Samplers:
    """These give all that a problem has for each node."""

    phases: Sampler  # the fractions of the phases, without particles or nuclei
    is_nodal: bool  # whether those are only interpolated from the coarse mesh
    particles: Sampler | None = None  # the fraction that particles fill
    fields: dict[str, Sampler] = field(default_factory=dict)  # the nodal fields, by name


def as_point_cloud(points: np.ndarray) -> Mesh:
    """Return a mesh that has these nodes and no cells, for the readers of nodal data."""
    return Mesh(points, np.zeros((0, points.shape[1] + 1), dtype=np.int32))


def interpolate_sites(mesh: Mesh, rows: Any) -> Sampler:
    """Return the sampler of the P1 function that has these rows at the sites of the coarse mesh."""
    by_node = rows[mesh.site]
    return lambda places: places.weights @ by_node


def interpolate_run(source: Source, rows: Any) -> Sampler:
    """Return the sampler of the P1 function that has these rows at the nodes of an earlier run's mesh."""
    return lambda places: interpolation_matrix(source.run_mesh, as_point_cloud(places.points), source.name) @ rows


def sample_source(
    source: Source, mesh: Mesh, n_phases: int | None, fine_size: float
) -> tuple[Samplers, list[str] | None]:
    """Return the samplers of the data of ``-initial``, and the names of its phases if it has any.

    ``n_phases`` is the value of ``-phases``, if it is given. ``fine_size`` is that of the finest cells.
    """
    if source.run is not None:
        return Samplers(interpolate_run(source, source.run.fractions()), False), source.run.names
    if source.uses_groups:
        names = phases_from_groups(mesh, source.field)[1]
        return Samplers(_sample_groups(mesh, names or []), False), names
    if source.function is not None:
        sampler, names = _sample_function(source, source.function, mesh, n_phases)
        return Samplers(sampler, False), names
    if source.voxels is not None and not source.is_nodal_table(mesh):
        sampler, names = _sample_voxels(source, source.voxels, mesh, n_phases, fine_size)
        return Samplers(sampler, False), names
    fractions, names = source.map_to_mesh(mesh, n_phases)
    return Samplers(interpolate_sites(mesh, sp.csr_matrix(fractions)[mesh.site_node]), True), names


def _sample_groups(mesh: Mesh, names: list[str]) -> Sampler:
    """Return the sampler that gives a place the mean of the phases of the coarse cells that it lies in or on."""
    cell_phase = np.empty(mesh.cell_count, dtype=int)
    for phase, name in enumerate(names):
        cell_phase[mesh.groups[name]] = phase
    starts = np.arange(mesh.cell_count + 1) * (mesh.dim + 1)
    cells_of_node = sp.csc_matrix((np.ones(mesh.cells.size), mesh.cells.ravel(), starts)).tocsr()

    def sample(places: Places) -> sp.csr_matrix:
        # A cell has a place if it has all the nodes that have a weight there, whose sum is then 1.
        in_cells = places.weights @ cells_of_node
        in_cells.data = (in_cells.data > 1 - 1e-12).astype(float)
        counts = in_cells @ labels_to_csr(cell_phase, len(names))
        return sp.diags(1 / np.ravel(counts.sum(axis=1))) @ counts

    return sample


def _sample_voxels(
    source: Source, voxels: Voxels, mesh: Mesh, n_phases: int | None, fine_size: float
) -> tuple[Sampler, list[str] | None]:
    """Return the sampler of voxels that fill the mesh's bounding box, and the names of their phases.

    It averages over a cube as wide as the finest cells, which keeps the volumes; or as a voxel, if that is narrower.
    """
    phase, n_phases, names = source.number_voxels(voxels, mesh, n_phases)
    low, sides = mesh.bounds
    if phase.ndim != len(sides):
        raise InputError(f"{source.name} is a {phase.ndim}D image, but the mesh lies in {len(sides)}D")
    modes: Any = ["wrap" if wraps else "clip" for wraps in mesh.wraps]
    width = np.minimum(fine_size * np.array(phase.shape) / sides, 1)  # in voxels

    def sample(places: Places) -> sp.csr_matrix:
        end = (places.points - low) / sides * phase.shape + width / 2
        last_voxel = np.floor(end).astype(int)
        in_last = np.minimum((end - last_voxel) / width, 1).round(9)
        fractions = sp.csr_matrix((len(end), n_phases))
        for steps_back in product((0, 1), repeat=phase.ndim):
            labels = phase.flat[np.ravel_multi_index((last_voxel - steps_back).T, phase.shape, modes)]
            fractions += sp.diags(np.where(steps_back, 1 - in_last, in_last).prod(axis=1)) @ labels_to_csr(
                labels, n_phases
            )
        return fractions

    return sample, names


def _sample_function(
    source: Source, function: Function, mesh: Mesh, n_phases: int | None
) -> tuple[Sampler, list[str] | None]:
    """Return the sampler of a function that gives fractions or labels, and the names of its phases."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        cloud = as_point_cloud(points)
        return select_node_rows(evaluate_at_nodes(function, cloud, source.name), cloud, source.name)

    probed = evaluate(np.concatenate([mesh.points, draw_points(mesh, _PROBES, np.random.default_rng(0))]))
    if probed.ndim == 2 and probed.shape[1] > 1:
        return lambda places: normalise_fractions(evaluate(places.points).astype(float), source.name, 0.0), None

    _, n_phases, names = source.number_labels(probed.ravel(), n_phases, str)
    known_labels = np.arange(n_phases) if names is None else np.array(names, dtype=int)

    def sample(places: Places) -> sp.csr_matrix:
        labels = evaluate(places.points).ravel()
        unknown = labels[~np.isin(labels, known_labels)]
        if len(unknown):
            raise InputError(
                f"{source.name} gives the label {unknown[0]:g} only on the refined mesh. Number the labels from 0, and "
                "give their count with -phases"
            )
        return labels_to_csr(np.searchsorted(known_labels, labels), len(known_labels))

    return sample, names
