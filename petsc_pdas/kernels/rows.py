"""Convert phase fractions between labels, SciPy's CSR matrices and tables, and select or stack their rows.

A CSR matrix of fractions has shape (n_nodes, n_phases). A *label* is the number of a node's only phase.
"""

from typing import TypeVar, cast

import numpy as np
import scipy.sparse as sp

from .structures import Table, concatenate_ranges
from .tables import take_nodes

# Each of these types has a row for each node.
Rows = TypeVar("Rows", bound=np.ndarray | sp.csr_matrix | Table)

_ROUNDING = 1e-12
MIN_FREE_FRACTION = 1e-9  # A site of which the fixed phases leave less is full.


def labels_to_csr(labels: np.ndarray, phases: int) -> sp.csr_matrix:
    """Return a CSR matrix with a row for each label, in which that phase has the fraction 1."""
    n_nodes = len(labels)
    return sp.csr_matrix((np.ones(n_nodes), labels, np.arange(n_nodes + 1)), shape=(n_nodes, phases))


def find_dominant_phases(fractions: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's largest phase, and its fraction. The lowest number wins a tie, and no row may be empty."""
    n_nodes, n_phases = fractions.shape
    if not n_nodes:
        return np.zeros(0, dtype=int), np.zeros(0)

    starts = fractions.indptr[:-1]
    largest = np.maximum.reduceat(fractions.data, starts)
    is_largest = fractions.data == np.repeat(largest, np.diff(fractions.indptr))
    candidates = np.where(is_largest, fractions.indices, n_phases)
    return np.minimum.reduceat(candidates, starts), largest


def free_fraction(frozen: sp.csr_matrix) -> np.ndarray:
    """Return the share of each node that these fractions of fixed phases leave, or exactly 0 if it is only rounding."""
    remainder = 1 - frozen @ np.ones(frozen.shape[1])
    return np.where(remainder > _ROUNDING, remainder, 0.0)


def split_off_fixed(fractions: sp.csr_matrix, fixed: np.ndarray) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return how the moving phases share the free fraction of each site, and the fractions of the fixed phases.

    The rows of the first sum to 1. Every site needs a phase there, so a full site is given to its leading phase.
    """
    n_phases = len(fixed)
    moving = fractions @ sp.diags((~fixed).astype(float), format="csr")
    frozen = fractions @ sp.diags(fixed.astype(float), format="csr")
    free = moving @ np.ones(n_phases)
    occupied = frozen @ np.ones(n_phases)
    is_full = free < MIN_FREE_FRACTION

    # Normalise the rows of the sites that are not full, and replace the others.
    moving = sp.diags(np.divide(1, free, out=np.zeros_like(free), where=~is_full)) @ moving
    moving += sp.diags(is_full.astype(float)) @ labels_to_csr(find_dominant_phases(fractions)[0], n_phases)

    frozen = sp.csr_matrix(sp.diags(1 / np.where(is_full, occupied, 1)) @ frozen)
    frozen.eliminate_zeros()
    return sp.csr_matrix(moving), frozen


def csr_to_table(fractions: sp.csr_matrix) -> Table:
    """Convert a CSR matrix whose rows sum to 1 to a table.

    This also drops the matrix's stored zeros and sorts its indices, in place.
    """
    fractions.eliminate_zeros()
    fractions.sort_indices()
    counts = np.diff(fractions.indptr)
    is_mixed_entry = np.repeat(counts > 1, counts)
    label = np.where(counts > 1, -counts, fractions.indices[fractions.indptr[:-1]]).astype(np.int32)
    return Table.unpack(fractions.shape[1], label, fractions.indices[is_mixed_entry], fractions.data[is_mixed_entry])


def labels_to_table(labels: np.ndarray, phases: int) -> Table:
    """Return the table in which each node is pure, with the phase of its label."""
    return Table.unpack(phases, labels.astype(np.int32, copy=False), np.zeros(0), np.zeros(0))


def table_to_csr(table: Table, nodes: np.ndarray | slice = slice(None)) -> sp.csr_matrix:
    """Convert a table to a CSR matrix, with a row for each of these nodes."""
    row = table.row[nodes]
    first = table.start[row]
    stop = table.start[row + 1]
    entries = concatenate_ranges(first, stop)

    data = table.value[entries]
    indices = table.phase[entries]
    indptr = np.r_[0, np.cumsum(stop - first)]
    return sp.csr_matrix((data, indices, indptr), shape=(len(row), table.phases))


def take_rows(rows: Rows, index: np.ndarray) -> Rows:
    """Return the rows with these indices of an array, a CSR matrix or a table."""
    if isinstance(rows, Table):
        return cast(Rows, take_nodes(rows, index.astype(np.int32, copy=False)))
    return cast(Rows, rows[index])


def stack_rows(parts: list[Rows]) -> Rows:
    """Return the rows of all the parts, one after the other. The parts are all of one type."""
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0], Table):
        return cast(Rows, _stack_tables(cast(list[Table], parts)))
    if sp.issparse(parts[0]):
        return sp.vstack(parts, format="csr")
    return cast(Rows, np.concatenate(cast(list[np.ndarray], parts)))


def _stack_tables(tables: list[Table]) -> Table:
    label, phase, value = map(np.concatenate, zip(*(table.pack() for table in tables)))
    return Table.unpack(tables[0].phases, label, phase, value)
