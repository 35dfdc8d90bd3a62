"""The step's quadratic programme, restricted to a band around the interface.

The Hessian is built once per band. Active-set iterations then only change a mask on its entries.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..mesh.space import Space
from ..parallel import largest, offset, total
from ..petsc_tools import Operator, indices, logged
from .entries import Entries
from .state import State, sample
from .step import Step

_FIXED = -1


def spread(space: Space, front: sp.csr_matrix) -> sp.csr_matrix:
    """The pattern that the phases of ``front`` reach in one layer of nodes. Collective."""
    return (space.rows_with_ghosts(front).T.tocsr() @ space.adjacency_transposed).T.tocsr().astype(bool)


class Band:
    """Entries that may change, the Hessian on them, and the state from which changes are counted."""

    @logged("PDASBand")
    def __init__(self, step: Step, base: State, layers: int, also: sp.csr_matrix | None = None) -> None:
        self.step, self.base, self.space, self.comm = step, base, step.space, step.comm
        pattern = base.reach
        self._outer_layers = []
        front = pattern > base.support if layers > 1 else None
        for _ in range(layers - 1):
            front = spread(self.space, front) > pattern
            pattern = pattern + front
            self._outer_layers.append(front)
        for more in (also, None if step.anchor is base else step.anchor.support):
            if more is not None:
                pattern = pattern + more
        self.entries = entries = Entries(self.space, pattern)
        self.start = base.at(entries.node, entries.phase)
        self.start_gradient = step.gradient(base, entries, self.start)
        self.scale = entries.spread(step.scale(entries.nodes))
        self.shortfall = step.model.volumes - base.volumes
        self.first = offset(self.comm, entries.size)
        self.hessian = Operator(self._hessian())
        diagonal = self.hessian.mat.getDiagonal()
        self.diagonal = diagonal.array.copy()
        diagonal.destroy()

    def _hessian(self) -> PETSc.Mat:
        """K for each phase, and m·R for each node. Also finds the band's rim."""
        step, entries, space = self.step, self.entries, self.space
        numbers = np.arange(self.first + 1, self.first + entries.size + 1, dtype=PETSc.IntType)
        table = space.rows_with_ghosts(entries.table(numbers, _FIXED))
        stencil = space.stiffness[entries.node]
        lengths = np.diff(stencil.indptr)
        found = sample(table, stencil.indices, np.repeat(entries.phase.astype(np.int32), lengths))
        # The rim: entries whose phase is missing from the pattern at a neighbour.
        self.rim = np.unique(np.searchsorted(stencil.indptr, np.flatnonzero(found == 0), side="right") - 1)

        values = stencil.data
        values *= step.model.epsilon**2
        values[stencil.indptr[:-1] + space.diagonal_place[entries.node]] += step.inertia * entries.mass
        size, everything = entries.size, int(total(self.comm, entries.size)[0])
        found -= 1 + self.first
        foreign = np.flatnonzero((found >= size) | ((found < 0) & (found >= -self.first)))
        rows = np.searchsorted(stencil.indptr, foreign, side="right") - 1
        outer = sp.csr_matrix((values[foreign], (rows, found[foreign] + self.first)), (size, max(everything, 1)))
        values[foreign] = 0.0
        values *= found >= 0
        inner = sp.csr_matrix((values, found, stencil.indptr), shape=(size, size))
        inner.eliminate_zeros()
        remainder = step.model.interaction.centred_remainder
        if remainder is not None:
            one, other = entries.node_mates()
            coupling = entries.mass[one] * remainder[entries.phase[one], entries.phase[other]]
            inner = inner + sp.csr_matrix((coupling, (one, other)), shape=inner.shape)

        blocks = [(indices(part.indptr), indices(part.indices), part.data) for part in (inner, outer)]
        arrays = blocks[0] if self.comm.size == 1 else tuple(blocks)
        return PETSc.Mat().createAIJWithArrays(((size, everything),) * 2, arrays, comm=self.comm)

    def gradient(self, u: np.ndarray) -> np.ndarray:
        gradient = self.hessian(u - self.start)
        gradient += self.start_gradient
        return gradient

    def missing_volume(self, u: np.ndarray) -> np.ndarray:
        """How much each conserved phase lacks."""
        gained = total(self.comm, self.entries.phase_sums(self.entries.mass * (u - self.start)))
        return (self.shortfall - gained) * self.step.model.conserved

    def layers_entered(self, state: State) -> int:
        """How many layers deep the state has advanced from the base: at least 1. Collective."""
        entered = [k + 2 for k, layer in enumerate(self._outer_layers) if layer.multiply(state.support).nnz]
        return int(largest(self.comm, [1, *entered]))

    def carried(self, other: "Band", values: np.ndarray, fixed: float) -> np.ndarray:
        """Values on the entries of another band, on this one's."""
        return sample(other.entries.table(values, fixed), self.entries.node, self.entries.phase)

    def destroy(self) -> None:
        self.hessian.destroy()
