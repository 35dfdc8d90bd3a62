"""The phase fractions, stored only where they are not zero."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..mesh.space import Space
from ..parallel import total
from ..rows import dominant


def sample(matrix: sp.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if not len(rows):
        return np.zeros(0, dtype=matrix.dtype)
    height, width = matrix.shape
    if height * width <= 4 * len(rows):  # a table no larger than the answer is the quickest way to it
        return matrix.toarray().take(np.multiply(rows, width, dtype=np.intp) + columns, mode="clip")
    return np.asarray(matrix[rows, columns]).ravel()


def with_values(pattern: sp.csr_matrix, values: np.ndarray) -> sp.csr_matrix:
    """A matrix that shares the index arrays of ``pattern``, which must be sorted."""
    matrix = sp.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)
    matrix.has_canonical_format = True
    return matrix


def pattern_of(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return with_values(matrix, np.ones(matrix.nnz, dtype=bool))


def pairs(node: np.ndarray, phase: np.ndarray, shape: tuple[int, int]) -> sp.csr_matrix:
    """The pattern that holds these (node, phase) pairs."""
    return sp.csr_matrix((np.ones(len(node), dtype=bool), (node, phase)), shape=shape)


class State:
    """An immutable state: one sparse row of phase fractions for each local node.

    The cached properties that need neighbours, and ``volumes``, are collective.
    """

    def __init__(self, space: Space, fractions: sp.csr_matrix) -> None:
        fractions.sort_indices()
        self.space, self.fractions = space, fractions

    @property
    def phases(self) -> int:
        return self.fractions.shape[1]

    @cached_property
    def support(self) -> sp.csr_matrix:
        return pattern_of(self.fractions)

    @cached_property
    def phases_per_node(self) -> np.ndarray:
        return np.diff(self.fractions.indptr)

    @cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Node, phase and value of everything stored."""
        node = np.repeat(np.arange(self.space.size), self.phases_per_node)
        return node, self.fractions.indices, self.fractions.data

    @cached_property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        node, phase, value = self.entries
        shares = self.space.mass[node] * value
        # Multiples of 2⁻⁴⁵ add up exactly, so rounding does not grow with the number of nodes.
        coarse = np.round(shares * 2.0**45) / 2.0**45
        sums = [np.bincount(phase, part, self.phases) for part in (coarse, shares - coarse)]
        return total(self.space.comm, sums).sum(axis=0)

    def at(self, node: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return sample(self.fractions, node, phase)

    def mixed_at(self, node: np.ndarray, phase: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """(u·matrix) at the given pairs, without forming it for all phases."""
        rows = self.fractions[node]
        owner = np.repeat(np.arange(len(node)), np.diff(rows.indptr))
        return np.bincount(owner, rows.data * matrix[rows.indices, phase[owner]], len(node))

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """u·weights at each node."""
        return self.fractions @ weights

    def weighted_rows(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """u·weights at some nodes, for a matrix of weights."""
        return self.fractions[nodes] @ weights

    def dominant(self) -> tuple[np.ndarray, np.ndarray]:
        return dominant(self.fractions)

    @cached_property
    def stiffness_product(self) -> sp.csr_matrix:
        """L·u. It is stored for each phase at or next to a node, except deep inside one phase, where it is 0."""
        space, rows = self.space, self.space.rows_with_ghosts(self.fractions)
        # A node is deep inside a phase if the labels around it have its own label as mean and mean square.
        label = rows.indices[rows.indptr[:-1]] + 1.0
        label[np.diff(rows.indptr) > 1] = np.nan
        around, own = np.diff(space.adjacency.indptr), label[: space.size]
        deep = (space.adjacency @ label == around * own) & (space.adjacency @ label**2 == around * own**2)
        near = np.flatnonzero(~deep)
        # The imaginary part keeps an entry stored where the real one cancels.
        stencil = space.stiffness[near]
        product = sp.csr_matrix((stencil.data + 1j, stencil.indices, stencil.indptr), stencil.shape) @ rows
        product.sort_indices()
        indptr = np.zeros(space.size + 1, dtype=product.indptr.dtype)
        indptr[near + 1] = np.diff(product.indptr)
        result = sp.csr_matrix((product.data.real.copy(), product.indices, indptr.cumsum()), self.fractions.shape)
        result.has_canonical_format = True
        return result

    @cached_property
    def reach(self) -> sp.csr_matrix:
        """The pattern of the phases at or next to each node."""
        return pattern_of(self.stiffness_product) + self.support

    def combined(self, weight: float, other: "State", other_weight: float) -> "State":
        return State(self.space, self.fractions * weight + other.fractions * other_weight)

    def shaken(self, size: float) -> "State":
        """The state with its fractions changed by up to this share, at random but alike on any ranks."""
        node, phase, value = self.entries
        value = value * (1 + size * np.sin((self.space.sites[node] + 1.0) * (phase + np.sqrt(2)) * 1e4))
        return State(self.space, with_values(self.fractions, value / np.bincount(node, value)[node]))

    def mapped(self, transition: sp.csr_matrix) -> "State":
        """The state in which the share ``transition[i, k]`` of phase i has become phase k everywhere."""
        return State(self.space, self.fractions @ transition)

    def differences(self, other: "State") -> np.ndarray:
        """The sizes of the local non-zero differences from another state."""
        return np.abs((self.fractions - other.fractions).data)

    def gathered(self) -> sp.csr_matrix:
        """On rank 0, the whole state by site."""
        return self.space.gather(self.fractions)

    def moved(self, space: Space, move: Any) -> "State":
        return State(space, move(self.fractions))
