"""The (node, phase) pairs on which the solver works."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..mesh.space import Space
from .state import State, with_values


class Entries:
    """The pairs of a pattern at the nodes where it has several, ordered by node.

    At the other nodes the one phase of the pattern is fixed at 1. Vectors "on the entries" are plain
    arrays in this order.
    """

    def __init__(self, space: Space, pattern: sp.csr_matrix) -> None:
        self.space, self.pattern = space, pattern
        counts = np.diff(pattern.indptr)
        self.nodes = np.flatnonzero(counts > 1)
        self.counts = counts[self.nodes]
        self.slot = np.repeat(np.arange(len(self.nodes)), self.counts)  # each entry's place in ``nodes``
        self.size = len(self.slot)
        self.indptr = np.zeros(len(self.nodes) + 1, dtype=np.int32)
        np.cumsum(self.counts, out=self.indptr[1:])
        self.position = (pattern.indptr[self.nodes] - self.indptr[:-1])[self.slot] + np.arange(self.size)
        self.node = self.nodes[self.slot]
        self.phase = pattern.indices[self.position].astype(np.intp)
        self.mass = space.mass[self.node]
        self._columns = np.arange(self.size + 1, dtype=np.int32)
        self._ones = self.node_sum_matrix(np.ones(self.size))

    @property
    def phases(self) -> int:
        return self.pattern.shape[1]

    def node_sum_matrix(self, weights: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((weights, self._columns[:-1], self.indptr), shape=(len(self.nodes), self.size))

    def node_phase_matrix(self, values: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix((values, self._phase32, self.indptr), shape=(len(self.nodes), self.phases))

    @cached_property
    def _phase32(self) -> np.ndarray:
        return self.phase.astype(np.int32)

    def node_sums(self, values: np.ndarray) -> np.ndarray:
        return self._ones @ values

    def spread(self, per_node: np.ndarray) -> np.ndarray:
        return per_node.take(self.slot, mode="clip")

    def phase_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.phase, values, self.phases)

    def node_mates(self) -> tuple[np.ndarray, np.ndarray]:
        """Every ordered pair of entries that share a node."""
        repeats = self.counts[self.slot]
        first = np.repeat(np.arange(self.size), repeats)
        shift = self.indptr[self.slot] - (np.cumsum(repeats) - repeats)
        return first, np.arange(len(first)) + shift[first]

    def table(self, values: np.ndarray, fixed: float) -> sp.csr_matrix:
        """A nodes × phases matrix with these values on the entries and ``fixed`` on the rest of the pattern."""
        data = np.full(self.pattern.nnz, fixed, dtype=values.dtype)
        data[self.position] = values
        return with_values(self.pattern, data)

    def state(self, values: np.ndarray) -> State:
        fractions = self.table(values, 1.0).copy()
        fractions.eliminate_zeros()
        return State(self.space, fractions)

    def simplex_projection(
        self, values: np.ndarray, support: np.ndarray | None = None, iterations: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest point that is non-negative and sums to 1 at each node, and its support.

        This is Newton's method for each node's threshold. It ends after at most one step per phase, from
        any guess of the support; with ``iterations`` it is cut short, and the sums are only near 1.
        """
        support = np.ones(self.size, dtype=bool) if support is None else support
        for _ in range(iterations or int(self.counts.max(initial=0)) + 1):
            chosen = support.astype(float)
            shifted = values - self.spread((self.node_sums(chosen * values) - 1) / self.node_sums(chosen))
            support, before = shifted > 0, support
            if np.array_equal(support, before):
                break
        return np.maximum(shifted, 0.0, out=shifted), support
