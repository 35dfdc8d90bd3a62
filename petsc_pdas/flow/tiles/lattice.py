"""A rank's part of a box, cut into tiles. ``kernels/tiles/tile.hpp`` explains the words."""

from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.rows import dominant, openness
from ...mesh.box import spread
from ...mesh.space import Space
from ...parallel.collectives import largest
from .ghosts import Ghosts
from .processor import Processor

_AT_ONCE = 2**16  # nodes whose links are held together
_ALIKE = 1e11  # rows that agree to one part in this many differ only by the rounding of coordinates
_SPREADING_PUSH = 0.35  # ``advancing`` in solver/sweeps.py defines the push


class Links(NamedTuple):
    """Entries of L off its diagonal."""

    row: np.ndarray  # the place of the node among those asked for
    neighbour: np.ndarray
    step: np.ndarray  # from the node to the neighbour, along each axis
    weight: np.ndarray

    @property
    def face(self) -> np.ndarray:
        """The one that it crosses, or for an oblique link the number of faces."""
        sizes = np.abs(self.step)
        along = 2 * sizes.argmax(axis=1) + (self.step.sum(axis=1) > 0)
        return np.where(sizes.sum(axis=1) == 1, along, 2 * sizes.shape[1])


class Lattice:
    """The tiles cover the rank's nodes and their neighbours. Where such a neighbour belongs to another rank, or lies
    across a periodic side that is not a whole number of tiles long, its lane is a ghost."""

    def __init__(self, space: Space, processor: Processor, epsilon: float, phases: int, single: bool) -> None:
        """Collective."""
        assert space.grid is not None
        self.space, self.box, self.phases, self.single = space, space.grid, phases, single
        self._ghost_sites = space.halo.fetched(space.sites_of(space.halo.shared))
        self._sides = np.array(processor.engine.tile_sides(self.box.dim, single))
        place, colour = np.arange(self._sides.prod()), spread([np.arange(side) for side in self._sides]) % 2
        self._within = colour * len(place) // 2 + place // 2  # the address of each node of a tile, with x fastest

        # The tiles cover the rank's block and one layer around it. An axis is *closed* if the rank has all of it, and
        # it is periodic and a whole number of tiles long: the last tile is then simply next to the first.
        corner, nodes = space.nodes_on_grid()
        stop, sites, wraps = corner + nodes.shape[::-1], self.box.site_shape, self.box.wraps
        self._closed = wraps & (stop - corner == sites) & (sites % self._sides == 0)
        low, high = corner - (~self._closed & (wraps | (corner > 0))), stop + (~self._closed & (wraps | (stop < sites)))
        self._origin = low // self._sides * self._sides
        self._count = np.maximum(-((self._origin - high) // self._sides), 1)
        if largest(space.comm, (self._count * self._sides).prod()) >= 2**31:
            raise InputError("this box needs more ranks, since each counts the nodes of its tiles in 32 bits")
        margins = np.column_stack([corner - self._origin, self._origin + self._count * self._sides - stop])
        self.nodes = self._by_address(np.pad(nodes, margins[::-1], constant_values=-1))  # −1 where there is no unknown
        self.ghosts = self._find_ghosts(nodes)

        # A node that fixed phases fill has no neighbour and keeps its label, so it is left out.
        self.filled = self.filling = np.zeros(0, dtype=np.int32)
        if space.frozen is not None:
            self.filled = np.flatnonzero(openness(space.frozen) == 0)
            self.filling = dominant(space.frozen[self.filled])[0]
            self.nodes.ravel()[self.addresses(self.filled)] = -1

        self.unit_mass = float(space.stencil.mass.max(initial=1e-300))
        rows, row_of = self._rows()
        arrays = self._kinds(rows, row_of, processor, epsilon)
        # Beside a filled node, L also joins the corners of a cell: their two addresses, and the weight as in a row.
        self.oblique = self._oblique(np.flatnonzero((rows[:, -2] != 0)[row_of][space.stencil.pattern]), epsilon)
        self.grid = processor.engine.Grid(self._count, self._closed, phases, *arrays)
        # A fraction above this may well make its phase appear at the next node.
        self.spreading = _SPREADING_PUSH * self.box.steps.min() ** 2 / (2 * epsilon**2)

    def addresses(self, nodes: np.ndarray) -> np.ndarray:
        return self._address(self._position(self.space.sites_of(nodes)))

    def _position(self, sites: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(sites, self.box.site_shape, "F"))

    def _address(self, position: np.ndarray) -> np.ndarray:
        """From a node's indices in the box to its place among the tiles' lanes."""
        inside = np.where(self._closed, position % self.box.site_shape, position - self._origin)
        tile, place = np.divmod(inside, self._sides)
        tile, place = (
            np.ravel_multi_index(tile.T, self._count, order="F"),
            np.ravel_multi_index(place.T, self._sides, order="F"),
        )
        return (tile * len(self._within) + self._within[place]).astype(np.int32)

    def _by_address(self, values: np.ndarray) -> np.ndarray:
        """From an array over all the tiles' sites, with x last, to one with a row for each tile."""
        dim = self.box.dim
        split = values.reshape(np.column_stack([self._count, self._sides])[::-1].ravel())
        by_tile = split.transpose([*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)]).reshape(-1, len(self._within))
        return np.take(by_tile, np.argsort(self._within), axis=1)

    def _links(self, nodes: np.ndarray) -> Links:
        """These nodes' neighbours, with the step to each."""
        if not len(nodes):  # as on most boxes, where the set-up below would be much of a short run
            return Links(nodes, nodes, np.zeros((0, self.box.dim), dtype=int), np.zeros(0))
        space, sites, entries = self.space, self.box.site_shape, self.space.couplings(nodes).tocoo()
        own, there = entries.col < space.size, np.empty(entries.nnz, dtype=np.int64)
        there[own], there[~own] = space.sites_of(entries.col[own]), self._ghost_sites[entries.col[~own] - space.size]
        step = self._position(there) - self._position(space.sites_of(nodes))[entries.row]
        return Links(entries.row, entries.col, np.where(self.box.wraps, (step + 1) % sites - 1, step), entries.data)

    def _ends(self, nodes: np.ndarray, links: Links) -> np.ndarray:
        """The position of each link's neighbour, which does not wrap around."""
        return self._position(self.space.sites_of(nodes))[links.row] + links.step

    def _oblique(self, nodes: np.ndarray, epsilon: float) -> tuple[np.ndarray, ...]:
        links = self._links(nodes)
        links = Links(*(part[links.face == 2 * self.box.dim] for part in links))
        weight = -(epsilon**2) * links.weight / self.space.mass_of(nodes)[links.row]
        return self.addresses(nodes)[links.row], self._address(self._ends(nodes, links)), weight

    def _find_ghosts(self, on_grid: np.ndarray) -> Ghosts:
        """The lanes next to this rank's nodes that hold none of its unknowns, and the node that each copies."""
        space, halo, dim = self.space, self.space.halo, self.box.dim
        seams = np.flatnonzero(self.box.wraps & ~self._closed) if on_grid.size else []
        rim = np.concatenate([space.cut_nodes, *(on_grid.take([0, -1], dim - 1 - axis).ravel() for axis in seams)])
        rim = rim[rim >= 0]
        links = self._links(rim)
        position = self._ends(rim, links)
        addresses, first = np.unique(self._address(position), return_index=True)
        ghost = self.nodes.ravel()[addresses] < 0
        first = first[ghost]
        colour, node = (position[first] % self.box.site_shape).sum(axis=1) % 2, links.neighbour[first].astype(np.int32)
        owner, foreign = np.full(len(node), space.comm.rank), node >= space.size
        owner[foreign], node[foreign] = (values[node[foreign] - space.size] for values in (halo.owner, halo.place))
        return Ghosts(halo, addresses[ghost], owner, node, colour, self.addresses)

    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The different rows, and the one of each pattern. A row has its weights over the mass: towards each
        face, and the sum of the oblique ones. Then comes the mass."""
        stencil = self.space.stencil
        examples = np.empty(len(stencil.mass), dtype=np.int32)
        examples[stencil.pattern] = np.arange(stencil.size, dtype=np.int32)
        rows = np.zeros((len(examples), 2 * self.box.dim + 2))
        for first in range(0, len(examples), _AT_ONCE):
            links = self._links(examples[first : first + _AT_ONCE])
            np.subtract.at(rows, (first + links.row, links.face), links.weight)
        rows[:, -1] = stencil.mass
        rows[:, :-1] /= rows[:, -1:]
        # Masses are compared by their logarithms, since a node beside a particle may have very little room.
        digits = np.column_stack([rows[:, :-1] * self.box.steps.min() ** 2, np.log(rows[:, -1])]) * _ALIKE
        first, row_of = _distinct(np.rint(digits).astype(np.int64))
        return rows[first], row_of

    def _kinds(
        self, rows: np.ndarray, row_of: np.ndarray, processor: Processor, epsilon: float
    ) -> tuple[np.ndarray, ...]:
        """The kind of each tile; and for each kind its rows, masses and unknowns, as the vectors that the kernels read.

        Tiles whose nodes have the same rows of M and L are of one kind. Inside a box, all are. Kind 0 has no
        unknown.
        """
        dim, sites = self.box.dim, self.box.site_shape
        # A node's code has its row, counted from 1, and a bit for each axis along which it is on an *odd seam*: a
        # periodic side with an odd number of cells, across which two nodes of one colour are neighbours.
        code = np.append((row_of.astype(np.int32) + 1 << dim)[self.space.stencil.pattern], np.int32(0))[self.nodes]
        if (odd := self.box.wraps & (sites % 2 == 1)).any():
            along = (first + np.arange(size) for first, size in zip(self._origin, self._count * self._sides))
            bits = [np.isin(x, (0, sites[k] - 1)).astype(np.int8) * int(odd[k] << k) for k, x in enumerate(along)]
            code += self._by_address(spread(bits)) * (code > 0)
        first, kind = _distinct(code)
        passive = not code[first[:1]].any()  # whether the first kind already is that of a tile without unknowns
        code = np.pad(code[first], ((1 - passive, 0), (0, 0)))

        own, rows = code > 0, np.pad(rows, ((1, 0), (0, 0)))[code >> dim]
        weights, mass = epsilon**2 * rows[..., :-1], np.ascontiguousarray(rows[..., -1])
        diagonal = weights.sum(axis=-1)
        # Neighbours that are relaxed at the same time converge only for ω < 2/(1 + their share of the row).
        alike = weights[..., -1] + sum(
            (code >> k & 1) * weights[..., 2 * k : 2 * k + 2].max(axis=-1) for k in range(dim)
        )
        damping = own / (1 + alike / np.maximum(diagonal, 1e-300))
        columns = np.dstack([weights[..., :-1], np.where(own, diagonal, 1.0), mass / self.unit_mass, damping])
        columns = columns.reshape(len(code), 2, -1, 2 * dim + 3).transpose(0, 1, 3, 2)
        vectors = processor.engine.aligned(columns.shape, np.float32 if self.single else float)
        vectors[:] = columns
        unknowns = own @ (1 << np.arange(own.shape[1]))
        return (kind + (not passive)).astype(np.int32), vectors, mass, unknowns.astype(np.uint32)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One example of each different row of whole numbers, with a row of zeros first; and which of them each row is.
    Rows are compared by a random 64-bit key."""
    factors, keys = np.random.default_rng(0).integers(2**64, size=rows.shape[1], dtype=np.uint64), []
    for first in range(0, max(len(rows), 1), _AT_ONCE):
        keys.append(rows[first : first + _AT_ONCE].astype(np.uint64) @ (factors | np.uint64(1)))
    return np.unique(np.concatenate(keys), return_index=True, return_inverse=True)[1:]
