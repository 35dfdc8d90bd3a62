"""A state on its geometry, patch by patch: in one process, or shared out over the ranks."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..kernels.layout import Table
from ..kernels.post.corners import leaders
from ..kernels.post.cutting import Cutter
from ..mesh.mesh import Outline
from ..mesh.parts import BoxPart, MeshPart, Patch
from ..parallel.team import Alone, Team

Simplices = tuple[np.ndarray, np.ndarray, np.ndarray]  # points in 3D, rows of three corners, and rows of two phases
_MERGED_WITHIN = 1e-5  # of a cell


class View:
    def __init__(
        self,
        outline: Outline,
        part: MeshPart | BoxPart,
        table: Table,
        fixed: np.ndarray | None,
        team: Team | None = None,
    ) -> None:
        """``table`` is on the part's nodes. ``fixed`` tells which phases never move."""
        self.fixed = np.zeros(table.phases, dtype=bool) if fixed is None else fixed
        self.outline, self.part, self.table, self.team = outline, part, table, team or Alone()
        self._leader = leaders(table)[0]

    def patches(self) -> Iterator[tuple[Patch, np.ndarray, np.ndarray]]:
        """Each patch, with its nodes' rows of the table and leading phases."""
        for patch in self.part.patches():
            row = self.table.row[patch.nodes]
            yield patch, row, self._leader[row]

    def simplices(self, closed: bool = False) -> Iterator[Simplices]:
        """The interfaces of each patch. If ``closed``, also the phases' shares of the domain's boundary, which face
        outwards and have −1 for their second phase."""
        for patch, row, label in self.patches():
            cutter = Cutter(patch.points, self.table, row, label, quantum=_MERGED_WITHIN * self.outline.spacing)
            cutter.cut(patch.cells, patch.shifts)
            if closed:
                cells = patch.outer_cells()
                inward = np.linalg.det(patch.points[cells[:, 1:]] - patch.points[cells[:, :1]]) > 0
                cutter.cap(np.where(inward[:, None], cells[:, 2::-1], cells[:, :3]).astype(np.int32, order="C"))
            yield cutter.result()

    @cached_property
    def interfaces(self) -> list[Simplices]:
        return [(points.copy(), cells.copy(), phases.copy()) for points, cells, phases in self.simplices()]
