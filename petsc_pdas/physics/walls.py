"""The walls' energy on a rank's nodes. The surfaces of fixed phases are walls too."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..flow.state import State
from ..kernels.physics.wetting import Wetting


class Walls:
    def __init__(self, rows: sp.csr_matrix, kind: np.ndarray) -> None:
        """``rows`` has γ times the wall's area, over the node's mass, for each node and kind of phase. It is scaled
        to add to a step's slope."""
        self._rows, self._kind = rows, kind
        self.nodes = np.flatnonzero(np.diff(rows.indptr)).astype(np.int32)
        self._energy = rows[self.nodes].toarray()
        self.spread = self._energy.max(axis=1)
        self._place = np.full(rows.shape[0], -1, dtype=np.int32)
        self._place[self.nodes] = np.arange(len(self.nodes))

    def at(self, state: State) -> Wetting:
        return Wetting(self.nodes, self._place, self._kind, self._energy, state.table)

    def moved(self, move: Callable[[Any], Any]) -> "Walls":
        return Walls(move(self._rows), self._kind)
