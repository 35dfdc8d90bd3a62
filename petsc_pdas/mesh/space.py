"""The P1 space, shared out over the ranks.

Sites are numbered once by recursive coordinate bisection, and each rank owns one range of these
numbers. Any such range is compact in space, so balancing the load only moves the cuts between ranges.
In the solver, "node" means a site that this rank owns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ..halo import Halo, local_columns
from ..kernels.layout import Stencil, Table, spans
from ..parallel import largest, offset, total
from ..rows import openness
from .assemble import stiffness_rows
from .mesh import Mesh

_BLOCK = 4096
_OBLIQUE = np.array([1, 1.003, 1.00007])


def _stack(parts: list[Any]) -> Any:
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


class Space:
    """This rank's rows of the lumped mass and the stiffness, both divided by the domain's measure.

    That division makes the solver blind to the unit of length. The columns of the stiffness are the
    rank's own nodes, then its ghosts.

    With fixed phases, ``frozen`` has their fractions, and both matrices are those of the room that they leave. A node
    that they fill keeps its mass, and has no neighbour.
    """

    def __init__(
        self, comm: MPI.Comm, sites: np.ndarray, mass: np.ndarray, rows: sp.csr_matrix, measure: float,
        frozen: sp.csr_matrix | None = None, frozen_volumes: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.frozen, self.frozen_volumes = frozen, frozen_volumes
        self.comm, self.sites, self.mass, self.measure = comm, sites, mass, measure
        self.size = len(sites)
        self.cuts = np.cumsum([0, *comm.allgather(self.size)])
        start, stop = self.cuts[comm.rank : comm.rank + 2]

        columns, ghosts = local_columns(rows.indices, start, self.size)
        self._numbers = np.concatenate([np.arange(start, stop), ghosts])
        shape = (self.size, len(self._numbers))
        couplings = sp.csr_matrix((rows.data, columns, rows.indptr), shape=shape)
        diagonal = couplings.diagonal()
        couplings = couplings - sp.diags(diagonal, shape=shape, format="csr") if self.size else couplings
        couplings.sort_indices()
        first, neighbour = (part.astype(np.int32, copy=False) for part in (couplings.indptr, couplings.indices))
        self.stencil = Stencil(first, neighbour, couplings.data, diagonal, mass, len(ghosts))
        self.halo = Halo.of_numbers(comm, self.cuts, ghosts)

        sizes, linked = abs(couplings), diagonal > 0
        diagonal = np.where(linked, diagonal, 1.0)
        # Gershgorin's bound on the eigenvalues of L relative to its diagonal
        self.stiffness_bound = 1 + largest(comm, sizes @ np.ones(shape[1]) / diagonal)
        # The spacing of a 2D grid with the same typical ratio of stiffness to mass
        logarithms, count = total(comm, [np.log(mass / diagonal) @ linked, linked.sum()])
        self.spacing = float(2 * np.exp(logarithms / (2 * max(count, 1))))
        # The nodes that have ghosts for neighbours, and the ghosts' share of their rows
        across = sizes @ (np.arange(shape[1]) >= self.size) / diagonal
        self.cut_nodes = np.flatnonzero(across)
        self.cut_shares = across[self.cut_nodes]

    @classmethod
    def distribute(
        cls, comm: MPI.Comm, mesh: Mesh | None, cuts: np.ndarray | None = None, frozen: sp.csr_matrix | None = None
    ) -> "Space":
        """Share out the mesh of rank 0, evenly unless ``cuts`` are given. Each rank assembles its rows."""
        pieces = _pieces(mesh, comm.size, cuts, frozen) if mesh is not None else None
        sites, mass, measure, frozen, *geometry = comm.scatter(pieces)
        mass, volumes = mass / measure, None
        if frozen is not None:
            volumes, room = total(comm, frozen.T @ mass), openness(frozen)
            mass = mass * np.where(room > 0, room, 1.0)
        return cls(comm, sites, mass, stiffness_rows(*geometry) / measure, measure, frozen, volumes)

    @property
    def stiffness(self) -> sp.csr_matrix:
        """This rank's rows of L as a matrix."""
        stencil, shape = self.stencil, (self.size, len(self._numbers))
        couplings = sp.csr_matrix((stencil.weight, stencil.neighbour, stencil.first), shape=shape)
        return couplings + sp.diags(stencil.diagonal, shape=shape, format="csr") if self.size else couplings

    def with_ghosts(self, table: Table) -> tuple[Table, Halo]:
        """The table with its ghosts' rows, and the halo of its entries, which the caller destroys."""
        halo, first_row = self.halo, table.phases + 1
        if self.comm.size == 1:
            return table, halo
        row = table.row.copy()
        halo.update(row)
        shared = row[halo.shared]
        mixed = np.flatnonzero(row[self.size :] >= first_row)
        first, stop = (halo.fetched(table.start[shared + k])[mixed] for k in (0, 1))
        counts, slots, places = stop - first, len(table.nodes), spans(first, stop)
        sent = shared[shared >= first_row]
        sent = spans(table.start[sent], table.start[sent + 1])
        entries = Halo(self.comm, table.size, np.repeat(halo.owner[mixed], counts), places, sent)

        row[self.size + mixed] = first_row + slots + np.arange(len(mixed))
        whole = Table(table.phases, row, slots + len(mixed), table.size + len(places))
        whole.nodes[:slots], whole.bounds[: slots + 1] = table.nodes, table.bounds
        whole.bounds[slots + 1 :] = table.size + np.cumsum(counts)
        for own, extended in ((table.phase, whole.phase), (table.value, whole.value)):
            extended[: table.size] = own[: table.size]
            entries.update(extended)
        return whole.sealed(slots, len(mixed)), entries

    def scatter(self, whole: Any) -> Any:
        """This rank's rows of a dense or sparse array that rank 0 holds by site."""
        sites = self.comm.gather(self.sites)
        return self.comm.scatter([whole[part] for part in sites] if sites else None)

    def gather(self, rows: Any) -> Any:
        """On rank 0, the rows of all ranks by site; None elsewhere."""
        parts = self.comm.gather((self.sites, rows))
        if not parts:
            return None
        sites, pieces = zip(*parts)
        return _stack(list(pieces))[np.argsort(np.concatenate(sites))]

    def rebalanced(self, work: np.ndarray) -> tuple["Space", Callable[[Any], Any]]:
        """A space that gives each rank the same total of ``work`` (an integer per node), and a function
        that moves rows of nodal data to it."""
        comm = self.comm
        before = offset(comm, work.sum()) + np.cumsum(work) - work
        owner = before * comm.size // int(total(comm, work.sum())[0])
        edges = np.searchsorted(owner, np.arange(comm.size + 1))

        def move(rows: Any) -> Any:
            return _stack(comm.alltoall([rows[a:b] for a, b in zip(edges[:-1], edges[1:])]))

        local = self.stiffness
        rows = sp.csr_matrix((local.data, self._numbers[local.indices], local.indptr), (self.size, self.cuts[-1]))
        frozen = None if self.frozen is None else move(self.frozen)
        return Space(
            comm, move(self.sites), move(self.mass), move(rows), self.measure, frozen, self.frozen_volumes
        ), move

    def destroy(self) -> None:
        self.halo.destroy()


def _numbering(points: np.ndarray) -> np.ndarray:
    """The points in blocks made by recursive bisection, and within a block along one oblique direction.

    That gives each node as many neighbours before it as after it, which is what makes over-relaxation work.
    And a node is seldom a neighbour of the last one, so a sweep need not wait for that one's result.
    """
    along = (points - points.min(axis=0)) @ _OBLIQUE[: points.shape[1]]

    def blocks(members: np.ndarray) -> list[np.ndarray]:
        if len(members) <= _BLOCK:
            return [members[np.argsort(along[members], kind="stable")]]
        here = points[members]
        ranked = members[np.argsort(here[:, np.ptp(here, axis=0).argmax()], kind="stable")]
        return blocks(ranked[: len(ranked) // 2]) + blocks(ranked[len(ranked) // 2 :])

    return np.concatenate(blocks(np.arange(len(points))))


def _pieces(mesh: Mesh, ranks: int, cuts: np.ndarray | None, frozen: sp.csr_matrix | None) -> list[tuple]:
    """What each rank needs to assemble its rows."""
    order = _numbering(mesh.points[mesh.site_node])
    row_of = np.argsort(order).astype(np.int32)[mesh.site]
    mass = np.bincount(row_of, mesh.lumped_mass)
    if cuts is None:
        cuts = np.arange(ranks + 1) * len(order) // ranks
    pieces, room = [], None if frozen is None else openness(frozen)[mesh.site]
    for start, stop in zip(cuts[:-1], cuts[1:]):
        cells = mesh.cells[((row_of >= start) & (row_of < stop))[mesh.cells].any(axis=1)]
        used = np.zeros(len(row_of), dtype=bool)
        used[cells] = True
        renumbered = (np.cumsum(used, dtype=np.int32) - 1)[cells]
        geometry = mesh.points[used], renumbered, row_of[used], range(start, stop), len(order)
        own, around = (None, None) if frozen is None or room is None else (frozen[order[start:stop]], room[used])
        pieces.append((order[start:stop], mass[start:stop], float(mass.sum()), own, *geometry, around))
    return pieces
