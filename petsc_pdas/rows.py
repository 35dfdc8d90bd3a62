"""Helpers for sparse rows of phase fractions."""

import numpy as np
import scipy.sparse as sp


def from_labels(labels: np.ndarray, phases: int) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), shape=(len(labels), phases))


def dominant(fractions: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """The leading phase of each row, and its fraction. No row may be empty."""
    if not fractions.shape[0]:
        return np.zeros(0, dtype=int), np.zeros(0)
    starts = fractions.indptr[:-1]
    largest = np.maximum.reduceat(fractions.data, starts)
    leads = fractions.data == np.repeat(largest, np.diff(fractions.indptr))
    return np.minimum.reduceat(np.where(leads, fractions.indices, fractions.shape[1]), starts), largest


def openness(frozen: sp.csr_matrix) -> np.ndarray:
    """The share of each node that these fractions of fixed phases leave: exactly 0 if it is only rounding."""
    rest = 1 - frozen @ np.ones(frozen.shape[1])
    return np.where(rest > 1e-12, rest, 0.0)
