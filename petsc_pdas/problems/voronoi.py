"""Voronoi cells, and power diagrams with given volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..errors import InputError
from ..kernels.layout import Table
from ..mesh.box import Block, Box, bricks
from ..mesh.mesh import Mesh
from ..rows import from_labels, table_of_labels

_WEIGHED_UP_TO = 4_000_000  # sites of a box. Beyond, they are drawn as if all had one mass, with no array of them all
_TILE = {1: 16, 2: 8, 3: 4}  # nodes along a tile, which all choose among the seeds nearest to its centre
_CANDIDATES = 10


@dataclass
class Voronoi:
    """Lengths are from the lowest corner, in units of the longest side."""

    low: np.ndarray
    unit: float
    periods: np.ndarray
    seeds: np.ndarray
    weights: np.ndarray

    @property
    def phases(self) -> int:
        return len(self.seeds)

    def _tree(self) -> cKDTree:
        lifted = np.column_stack(
            [(self.seeds + self.periods) % self.periods, np.sqrt(self.weights.max() - self.weights)]
        )
        return cKDTree(lifted, boxsize=[*self.periods, 1e3])

    def _query(self, tree: cKDTree, points: np.ndarray, count: Any = 1) -> tuple[np.ndarray, np.ndarray]:
        return tree.query(np.pad((points - self.low) / self.unit, ((0, 0), (0, 1))), count)

    def labels(self, points: np.ndarray) -> np.ndarray:
        return self._query(self._tree(), points)[1]

    def table(self, box: Box, block: Block, comm: Any) -> Table:
        tree, labels = self._tree(), np.empty((block[1] - block[0])[::-1], dtype=np.int32)
        for brick in bricks(block):
            labels[tuple(slice(*ends) for ends in (brick - block[0]).T[::-1])] = self._in_brick(tree, box, brick)
        return table_of_labels(labels.ravel(), self.phases)

    def _in_brick(self, tree: cKDTree, box: Box, brick: Block) -> np.ndarray:
        """A tile needs the tree for each of its nodes only if another seed might be nearer than its candidates."""
        dim, side, shape = box.dim, _TILE[box.dim], brick[1] - brick[0]
        along = [
            x[np.minimum(first + np.arange(-(-n // side) * side), len(x) - 1)].reshape(-1, side)
            for x, first, n in zip(box.axes, brick[0], shape)
        ]
        tiles = [len(x) for x in along]
        tile = np.unravel_index(np.arange(np.prod(tiles)), tiles, "F")
        along = [x[k] for x, k in zip(along, tile)]  # tiles × side, for each axis
        centres = np.column_stack([(x[:, 0] + x[:, -1]) / 2 for x in along])
        distance, near = self._query(tree, centres, list(range(1, min(_CANDIDATES, self.phases) + 1)))
        reach = distance[:, :1] + np.linalg.norm(box.steps) * (side - 1) / self.unit
        labels = np.repeat(near[:, :1].astype(np.int32), side**dim, axis=1)
        least = np.full(labels.shape, np.inf)
        for k in range(near.shape[1]):
            rows = np.flatnonzero(distance[:, max(k, 1)] <= reach[:, 0])
            squares = tree.data[near[rows, k], -1] ** 2
            for axis in reversed(range(dim)):
                away = (along[axis][rows] - self.low[axis]) / self.unit - tree.data[near[rows, k], axis, None]
                away -= self.periods[axis] * np.round(away / self.periods[axis])
                squares = squares[..., None] + (away**2).reshape(len(rows), *[1] * (dim - 1 - axis), side)
            squares = squares.reshape(len(rows), side**dim)
            labels[rows] = np.where(squares < least[rows], near[rows, k, None], labels[rows])
            least[rows] = np.minimum(squares, least[rows])
        if near.shape[1] < self.phases:
            rows = np.flatnonzero(distance[:, -1] <= reach[:, 0])
            within = np.unravel_index(np.arange(side**dim), [side] * dim, "F")
            points = np.column_stack([x[rows][:, k].ravel() for x, k in zip(along, within)])
            labels[rows] = self._query(tree, points)[1].reshape(len(rows), side**dim)
        labels = labels.reshape(tiles[::-1] + [side] * dim).transpose(np.arange(2 * dim).reshape(2, dim).T.ravel())
        return labels.reshape([count * side for count in tiles[::-1]])[tuple(slice(n) for n in shape[::-1])]


def voronoi(rng: np.random.Generator, mesh: Mesh, phases: int, volumes: np.ndarray | None, lloyd: int) -> Voronoi:
    """Random cells. With volumes, they are those of a power diagram that nearly has them."""
    count, (low, sides), unit = mesh.site_count, mesh.bounds, mesh.bounds[1].max()
    if phases > count:
        raise InputError(f"{phases} Voronoi cells need more than the mesh's {count} nodes")
    mass = None if isinstance(mesh, Box) and count > _WEIGHED_UP_TO else mesh.site_masses
    sites = rng.choice(count, phases, replace=False, p=None if mass is None else mass / mass.sum())
    seeds = (mesh.site_points(sites) - low) / unit
    seeds += 1e-3 * mesh.spacing / unit * rng.random(seeds.shape)  # no node is tied between two
    periods = np.where(mesh.wraps, sides / unit, 8.0)  # too long to matter along the other axes
    cells = Voronoi(low, unit, periods, seeds, np.zeros(phases))
    if not lloyd and volumes is None:
        return cells

    wanted = max(20_000, 400 * phases)
    some = np.sort(rng.integers(count, size=min(wanted, count))) if mass is None else rng.permutation(count)[:wanted]
    probes, probe_mass = mesh.site_points(some), np.ones(len(some)) if mass is None else mass[some]
    probe_mass /= probe_mass.sum()
    cell_size = (mesh.measure / unit**mesh.dim / phases) ** (1 / mesh.dim)
    for turn in range(lloyd + (0 if volumes is None else 60)):
        labels = cells.labels(probes)
        sizes = np.bincount(labels, probe_mass, phases)
        if turn < lloyd:
            away = ((probes - low) / unit - seeds[labels] + periods / 2) % periods - periods / 2
            seeds += from_labels(labels, phases).T @ (away * probe_mass[:, None]) / np.maximum(sizes, 1e-300)[:, None]
        if volumes is not None:
            cells.weights += 0.2 * cell_size**2 * np.clip((volumes - sizes) * phases, -1, 1)
    return cells
