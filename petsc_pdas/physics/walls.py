"""The walls' energy on a rank's nodes. The surfaces of fixed phases are walls too."""

import numpy as np
import scipy.sparse as sp

from ..kernels.physics.wetting import Wetting
from ..solver.point import Point


class Walls:
    def __init__(self, rows: sp.csr_matrix, kind: np.ndarray) -> None:
        """``rows`` has γ times the wall's area, over the node's mass, for each node and ``kind`` of phase. It is scaled
        to add to a step's gradient."""
        self.rows, self.kind = rows, kind
        self.nodes = np.flatnonzero(np.diff(rows.indptr)).astype(np.int32)
        self._energy = rows[self.nodes].toarray()
        self.spread = self._energy.max(axis=1)  # of γ among the phases, since the least is 0
        self._place = np.full(rows.shape[0], -1, dtype=np.int32)
        self._place[self.nodes] = np.arange(len(self.nodes))

    def at(self, state: Point) -> Wetting:
        """The energy density at this state, and its slopes."""
        return Wetting(self.nodes, self._place, self.kind, self._energy, state.table)
