"""The built-in initial states. They are made on rank 0, so they do not depend on the number of ranks."""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ..errors import InputError
from ..limits import require_mixture_fits
from ..mesh.mesh import Mesh
from ..rows import from_labels

DEFAULT_PHASES = {"grains": 6, "junction": 5, "sphere": 9, "voronoi": 20, "bubbles": 3}
_RADIUS = {"sphere": 0.35, "bubbles": 0.3}  # as a share of the domain's shortest side


def scenario(
    name: str, mesh: Mesh, phases: int, seed: int, volumes: np.ndarray | None, lloyd: int, machines: int
) -> sp.csr_matrix:
    """The fractions at each node of the mesh."""
    rng = np.random.default_rng(seed)
    low, sides = mesh.bounds
    if name == "grains":
        require_mixture_fits(len(mesh.points), phases, machines)
        mass = np.bincount(mesh.site, mesh.lumped_mass)
        return sp.csr_matrix(_mixture(rng, mass, phases, volumes))[mesh.site]
    if name == "voronoi":
        return from_labels(_voronoi(rng, mesh, phases, volumes, lloyd), phases)

    # Rounding keeps nodes that lie on a boundary on the same side of it in any unit of length.
    x = np.round((mesh.points - low - sides / 2) / sides[sides > 0].min(), 10)
    if name == "junction":
        if phases != 5 or x.shape[1] < 2:
            raise InputError("-problem junction has 5 phases, in 2 or 3 dimensions")
        return from_labels(np.where(np.abs(x).max(axis=1) <= 0.25, (x[:, 0] > 0) + 2 * (x[:, 1] > 0), 4), 5)
    inside = np.linalg.norm(x, axis=1) < _RADIUS[name]
    if name == "bubbles":
        turn = np.arctan2(x[:, 0], x[:, 1]) / (2 * np.pi) % 1 if x.shape[1] > 1 else x[:, 0] / (2 * _RADIUS[name]) + 0.5
        return from_labels(np.where(inside, (turn * (phases - 1)).astype(int), phases - 1), phases)
    require_mixture_fits(int(inside.sum()), phases, machines)
    mixture = sp.csr_matrix(_mixture(rng, mesh.lumped_mass[inside], phases - 1, None))
    rows = sp.block_diag([mixture, np.ones((1, 1))], format="csr")
    return rows[np.where(inside, np.cumsum(inside) - 1, inside.sum())]


def _mixture(rng: np.random.Generator, mass: np.ndarray, phases: int, volumes: np.ndarray | None) -> np.ndarray:
    """u ∝ 1 + 0.1·U(−1, 1) at each node, with the phases scaled until they have the given volumes."""
    u = 1 + 0.1 * rng.uniform(-1, 1, (len(mass), phases))
    u /= u.sum(axis=1, keepdims=True)
    if volumes is not None:
        for _ in range(12):  # each round gains more than two digits
            u *= volumes * mass.sum() / np.maximum(mass @ u, np.finfo(float).tiny)
            u /= u.sum(axis=1, keepdims=True)
    return u


def _voronoi(rng: np.random.Generator, mesh: Mesh, phases: int, volumes: np.ndarray | None, lloyd: int) -> np.ndarray:
    """The label of each node. With volumes, the cells are those of a power diagram that nearly has them."""
    nodes, mass = mesh.site_node, np.bincount(mesh.site, mesh.lumped_mass)
    if phases > len(nodes):
        raise InputError(f"{phases} Voronoi cells need more than the mesh's {len(nodes)} nodes")
    low, sides = mesh.bounds
    points, sides = (mesh.points - low) / sides.max(), sides / sides.max()
    periods = np.where(mesh.wraps, sides, 8.0)  # too long to matter along the other axes
    seeds = points[rng.choice(nodes, phases, replace=False, p=mass / mass.sum())]
    seeds += 1e-3 * mesh.spacing / mesh.bounds[1].max() * rng.random(seeds.shape)  # no node is tied between two
    weights = np.zeros(phases)

    def nearest(where: np.ndarray) -> np.ndarray:
        lifted = np.column_stack([(seeds + periods) % periods, np.sqrt(weights.max() - weights)])
        return cKDTree(lifted, boxsize=[*periods, 1e3]).query(np.pad(where, ((0, 0), (0, 1))))[1]

    some = rng.permutation(len(nodes))[: max(20_000, 400 * phases)]
    probes, probe_mass = points[nodes[some]], mass[some] / mass[some].sum()
    cell_size = (mass.sum() / mesh.bounds[1].max() ** mesh.dim / phases) ** (1 / mesh.dim)
    for turn in range(lloyd + (0 if volumes is None else 60)):
        labels = nearest(probes)
        sizes = np.bincount(labels, probe_mass, phases)
        if turn < lloyd:
            away = (probes - seeds[labels] + periods / 2) % periods - periods / 2
            seeds += from_labels(labels, phases).T @ (away * probe_mass[:, None]) / np.maximum(sizes, 1e-300)[:, None]
        if volumes is not None:
            weights += 0.2 * cell_size**2 * np.clip((volumes - sizes) * phases, -1, 1)
    return nearest(points[nodes])[mesh.site]
