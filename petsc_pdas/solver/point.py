"""A point of the simplices: the phase fractions at each node, stored only where they are not zero."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..kernels.layout import Table
from ..kernels.rows import rows_of
from ..kernels.solver.support import support
from ..kernels.tables import volumes
from ..parallel.collectives import total
from ..parallel.graph import Graph


class Point:
    """On this rank's nodes, and immutable. ``volumes`` and ``support`` are collective when first asked for."""

    def __init__(self, graph: Graph, table: Table) -> None:
        if len(table.row) == graph.size and graph.stencil.ghosts:
            table.row = np.pad(table.row, (0, graph.stencil.ghosts))
        self.graph, self.table, self.phases = graph, table, table.phases

    def rows(self) -> sp.csr_matrix:
        """One sparse row for each node."""
        return rows_of(self.table, slice(self.graph.size))

    @cached_property
    def volumes(self) -> np.ndarray:
        """Σ_j m_j·u_ji for each phase."""
        return self._weighted_sums()

    def _weighted_sums(self) -> np.ndarray:
        return total(self.graph.comm, volumes(self.table, self.graph.stencil)).sum(axis=1)

    @cached_property
    def support(self) -> tuple[Table, np.ndarray]:
        """u on the phases at or next to each node, and L·u on those entries. Elsewhere both are 0."""
        table, halo = self.graph.with_ghosts(self.table)
        halo.destroy()
        return support(self.graph.stencil, table)

    def take_support(self) -> Table:
        """The table of ``support``, which the point then no longer keeps in memory."""
        table = self.support[0]
        del self.support
        return table
