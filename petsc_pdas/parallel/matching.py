"""Combine the values of items that several ranks may have, and that are known only by their keys."""

import numpy as np
from mpi4py import MPI

from .messages import sparse_alltoall


def reduce_by_key(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
    """Return for each row of ``values`` the reduction of all the rows with its key, on any rank. It is collective.

    ``keys`` are unsigned hashes, and may repeat on one rank too. Each key's rows meet on a rank that the key chooses.
    """
    if comm.size == 1:
        return _reduce_locally(keys, values, operation)
    home = (keys % np.uint64(comm.size)).astype(int)
    rows_by_home = {int(rank): np.flatnonzero(home == rank) for rank in np.unique(home)}
    received = sparse_alltoall(comm, {rank: (keys[rows], values[rows]) for rank, rows in rows_by_home.items()})

    their_keys = [keys[:0], *(part[0] for part in received.values())]
    their_values = [values[:0], *(part[1] for part in received.values())]
    reduced = _reduce_locally(np.concatenate(their_keys), np.concatenate(their_values), operation)
    answers = np.split(reduced, np.cumsum([len(part) for part in their_keys]))[1:]

    result = np.empty_like(values)
    for rank, answer in sparse_alltoall(comm, dict(zip(received, answers))).items():
        result[rows_by_home[rank]] = answer
    return result


def _reduce_locally(keys: np.ndarray, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
    if not len(keys):
        return values
    order = np.argsort(keys)
    is_first = np.r_[True, keys[order[1:]] != keys[order[:-1]]]
    result = np.empty_like(values)
    result[order] = operation.reduceat(values[order], np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
    return result
