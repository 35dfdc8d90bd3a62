"""The coarse mesh as the roots of refinement. Every rank holds all of it."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.spatial import cKDTree

from ..errors import InputError
from ..kernels.mesh.forest import CURVED, OUTER, SHARED, Forest
from ..mesh.facets import find_outer_cells, find_wall_facets, node_keys
from ..mesh.mesh import Mesh, compute_local_spacing
from .patterns import child_pattern

# A cell may be this much larger than was asked for, since one more level would halve it.
SIZE_TOLERANCE = 1.05
# In a mesh that is meant to be uniform, the sizes differ from their median by up to this factor. They all get one
# level, since an interface is a little cheaper on coarser cells, and would cling to them.
_USUAL_SCATTER = 1.4

# In each of these orders of a tetrahedron's corners, a split joins the midpoints of another pair of opposite edges.
_CORNER_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


@dataclass(eq=False)
class Roots:
    """These are the cells of the coarse mesh, in an order in which any range of them is compact."""

    mesh: Mesh
    levels: np.ndarray  # the finest level of each cell
    spacing: float  # the typical size of the cells of the finest levels, where they are coarsest

    @classmethod
    def from_mesh(cls, mesh: Mesh, fine_size: float) -> "Roots":
        """Order a mesh's cells, and find the levels at which they are at most about ``fine_size`` wide."""
        cells = mesh.cells[cKDTree(mesh.points[mesh.cells].mean(axis=1), leafsize=1).indices]
        if mesh.dim == 3:
            cells = _choose_shortest_diagonals(mesh.points, cells)
        mesh = replace(mesh, cells=cells.astype(np.int32), groups={})
        _require_distinct_edges(mesh)

        sizes = compute_local_spacing(mesh.points, cells)[cells].mean(axis=1)
        is_usual = np.abs(np.log(sizes / mesh.spacing)) < np.log(_USUAL_SCATTER)
        if is_usual.mean() > 0.9:
            sizes[is_usual] = mesh.spacing
        levels = np.ceil(np.log2(sizes / (SIZE_TOLERANCE * fine_size))).clip(0)
        return cls(mesh, levels.astype(np.uint8), float(np.max(sizes / 2**levels)))

    def __post_init__(self) -> None:
        for name in ("_tags", "signs", "wall_of_facet"):  # Copies made by ``shift_levels`` then share these.
            getattr(self, name)

    def shift_levels(self, shift: int) -> "Roots":
        """Return the same roots for cells that are 2**shift times smaller. No level is below 0."""
        levels = np.maximum(self.levels.astype(int) + shift, 0).astype(np.uint8)
        shifted = copy(self)
        shifted.levels = levels
        shifted.spacing = self.spacing / 2.0**shift
        return shifted

    def grow_forest(self, cuts: np.ndarray, rank: int, flags: np.ndarray) -> tuple[Forest, np.ndarray]:
        """Return a rank's forest, and the coarse mesh's number for each of its first nodes, the roots' corners.

        Rank r has the roots from ``cuts[r]`` up to ``cuts[r + 1]``. ``flags`` say which of its cells are split.
        """
        mesh = self.mesh
        own = slice(cuts[rank], cuts[rank + 1])
        numbers, corners = np.unique(mesh.cells[own], return_inverse=True)
        is_foreign_site = np.zeros(mesh.site_count, dtype=bool)
        is_foreign_site[mesh.site[mesh.cells[: own.start]]] = True
        is_foreign_site[mesh.site[mesh.cells[own.stop :]]] = True

        sites = mesh.site[numbers].astype(np.int32)
        tags = self._tags[numbers] | np.where(is_foreign_site[sites], SHARED, 0).astype(np.uint8)
        corners = corners.reshape(-1, mesh.dim + 1).astype(np.int32)
        return Forest(corners, numbers.astype(np.int32), sites, tags, child_pattern(mesh.dim), flags), numbers

    @cached_property
    def _tags(self) -> np.ndarray:
        """Return the forest's tags for each node, as far as they do not depend on the ranks."""
        tags = np.zeros(self.mesh.node_count, dtype=np.uint8)
        tags[self.outer_facets] |= np.uint8(OUTER)
        tags[self.mesh.periodic_pairs] |= np.uint8(SHARED)
        for simplices in self.mesh.curved:
            tags[simplices.corners] |= np.uint8(CURVED)
        return tags

    @cached_property
    def outer_facets(self) -> np.ndarray:
        """Return the facets on the boundary, periodic or not, with shape (n_facets, dim)."""
        return find_outer_cells(self.mesh)[:, :-1]

    @cached_property
    def wall_of_facet(self) -> np.ndarray:
        """Return for each of the ``outer_facets`` its row in ``find_wall_facets``, or −1 if it is periodic."""
        keys = self._keys[self.outer_facets].sum(axis=1)
        return _find_keys(self._keys[find_wall_facets(self.mesh)].sum(axis=1), keys)

    @cached_property
    def signs(self) -> np.ndarray:
        """Return +1 or −1 for the orientation of each cell. On a curve or a surface, all are +1."""
        mesh = self.mesh
        if mesh.points.shape[1] > mesh.dim:
            return np.ones(mesh.cell_count, dtype=np.int8)
        corners = mesh.points[mesh.cells]
        return np.sign(np.linalg.det(corners[:, 1:] - corners[:, :1])).astype(np.int8)

    @cached_property
    def _keys(self) -> np.ndarray:
        return node_keys(self.mesh.node_count)

    def find_simplices(self, simplices: np.ndarray, supports: sp.csr_matrix) -> np.ndarray:
        """Return for each row of ``supports`` the simplex whose corners are the columns of its entries, or else −1."""
        pattern = sp.csr_matrix((np.ones(supports.nnz, dtype=int), supports.indices, supports.indptr), supports.shape)
        return _find_keys(self._keys[simplices].sum(axis=1), pattern @ self._keys)


def _find_keys(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index of each wanted key among the ``keys``, or −1 if it is not there."""
    order = np.argsort(keys)
    found = np.r_[order, -1][np.searchsorted(keys, wanted, sorter=order)]
    return np.where(np.r_[keys, -1][found] == wanted, found, -1)


def _choose_shortest_diagonals(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Order the corners of each tetrahedron so that a split cuts it along the shortest of its three diagonals."""
    corners = points[cells]
    lengths = np.array([np.linalg.norm([1, -1, 1, -1] @ corners[:, order], axis=1) for order in _CORNER_ORDERS])
    lengths[0] *= 1 - 1e-9  # A grid's cells have two such diagonals, and keep theirs.
    return np.take_along_axis(cells, _CORNER_ORDERS[lengths.argmin(axis=0)], axis=1)


def _require_distinct_edges(mesh: Mesh) -> None:
    """Raise if an edge is not known by the sites of its ends, as happens if a period is only a cell or two long."""
    if not len(mesh.periodic_pairs):
        return
    edges = np.unique(np.sort(mesh.cells[:, list(combinations(range(mesh.dim + 1), 2))].reshape(-1, 2)), axis=0)
    sites = np.sort(mesh.site[edges])
    _, pair, counts = np.unique(sites, axis=0, return_inverse=True, return_counts=True)
    is_faulty = (sites[:, 0] == sites[:, 1]) | (counts[pair.ravel()] > 1) & ~np.isin(edges, mesh.periodic_pairs).all(
        axis=1
    )
    if is_faulty.any():
        place = ", ".join(f"{x:.4g}" for x in mesh.points[edges[is_faulty][0]].mean(axis=0))
        raise InputError(
            f"-adapt needs a coarse mesh with at least three cells between its periodic sides, also around an axis of "
            f"rotation, and there are fewer near ({place})"
        )
