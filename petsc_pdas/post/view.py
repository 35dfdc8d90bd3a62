"""A state on its geometry, read patch by patch, in one process or shared out over the ranks."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..kernels.pool import threaded_map
from ..kernels.post.corners import find_row_leaders
from ..kernels.post.cutting import Cutter
from ..kernels.structures import Table
from ..mesh.mesh import Outline
from ..mesh.parts import Part, Patch
from ..parallel.team import Alone, Team

T = TypeVar("T")

# The points, of shape (n_points, 3), and each simplex's corners and phases, of shapes (n, 3) and (n, 2).
Simplices = tuple[np.ndarray, np.ndarray, np.ndarray]

_MERGE_TOLERANCE = 1e-5  # The simplices' points are rounded to this fraction of the mesh's spacing.


class View:
    """A state on one process's part of the mesh.

    ``table`` holds the fractions at the part's nodes, and ``fixed`` tells which phases never move. ``team`` is the
    processes that hold the parts. By default this process is alone.
    """

    def __init__(
        self,
        outline: Outline,
        part: Part,
        table: Table,
        fixed: np.ndarray | None,
        epsilon: float,
        team: Team | None = None,
        threads: int = 1,
    ) -> None:
        self.outline = outline
        self.part = part
        self.table = table
        self.fixed = np.zeros(table.phases, dtype=bool) if fixed is None else fixed
        self.interface_width = np.pi * epsilon
        self.team: Team = team or Alone()
        self.threads = threads
        self._leader_of_row = find_row_leaders(table)[0]

    def leading_phases(self, nodes: np.ndarray) -> np.ndarray:
        """Return the leading phase at these nodes of the part."""
        return self._leader_of_row[self.table.row[nodes]]

    def map_patches(self, function: Callable[[Patch, np.ndarray, np.ndarray], T]) -> Iterator[T]:
        """Yield ``function(patch, row, label)`` for each patch, in order.

        For each node of the patch, ``row`` is its row of the table and ``label`` its leading phase. Several threads may
        be in ``function`` at once.
        """

        def apply(patch: Patch) -> T:
            row = self.table.row.take(patch.nodes)
            return function(patch, row, self._leader_of_row.take(row))

        return threaded_map(apply, self.part.patches(), self.threads)

    def cut_interfaces(self, closed: bool = False) -> Iterator[Simplices]:
        """Yield the sharp interfaces of each patch.

        If ``closed``, they include each phase's share of the boundary of the domain, which must be 3D. Those triangles
        face outwards, and have −1 for their second phase.
        """
        return self.map_patches(partial(self._cut_patch, closed))

    @cached_property
    def interfaces(self) -> list[Simplices]:
        """Return the sharp interfaces of all patches, which are computed once."""
        return list(self.cut_interfaces())

    def _cut_patch(self, closed: bool, patch: Patch, row: np.ndarray, label: np.ndarray) -> Simplices:
        cutter = Cutter(patch.points, self.table, row, label, grid_spacing=_MERGE_TOLERANCE * self.outline.spacing)
        cutter.cut_cells(patch.cells, patch.shifts)
        if closed:
            cutter.add_caps(_outward_triangles(patch))
        return cutter.simplices()


def _outward_triangles(patch: Patch) -> np.ndarray:
    """Return the patch's triangles on the domain's boundary, with their corners ordered so that they face outwards."""
    cells = patch.outer_cells()  # Each row is a triangle, and then a node inside.
    faces_inward = np.linalg.det(patch.points[cells[:, 1:]] - patch.points[cells[:, :1]]) > 0
    triangles = cells[:, :3]
    return np.where(faces_inward[:, None], triangles[:, ::-1], triangles).astype(np.int32, order="C")
