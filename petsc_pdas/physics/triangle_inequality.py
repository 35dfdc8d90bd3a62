"""Tables of tensions that break the triangle inequality, or whose gradient energy is not convex."""

import numpy as np

from ..errors import notify
from .boundaries import PairTable

# Caps on a wetted pair's tension, over that of the way through other phases. The last is for when none is enough.
_CAPS = (1.5, 1.25, 1.1, 1.02)
_MARGIN = 1e-9


def checked_tensions(tensions: PairTable, names: list[str], moving: np.ndarray) -> tuple[PairTable, bool, float]:
    """The table to run with, whether it is definite, and the most by which it breaks the triangle inequality.

    A wetted interface splits in two whatever its tension. So capping that tension changes no sharp limit.
    """
    table, counts = tensions.table, np.bincount(tensions.kind[moving])
    detour = _detours(table)
    excess = np.nan_to_num(table - detour)
    definite = _is_definite(table, counts)
    if excess.max() <= _MARGIN * tensions.largest:
        return tensions, definite, float(excess.max())
    i, j = np.unravel_index(excess.argmax(), excess.shape)
    k = np.nanargmin(table[i] + table[j])
    members = {kind: iter(np.flatnonzero((tensions.kind == kind) & moving)) for kind in (i, j, k)}
    first, second, third = (names[next(members[kind])] for kind in (i, j, k))
    others = np.count_nonzero(np.triu(excess > _MARGIN * tensions.largest)) - 1
    message = (
        f"a third phase, {third}, will enter the interface between {first} and {second} and wet it: the tension "
        f"{table[i, j]:g} is more than {table[i, k]:g} + {table[j, k]:g}"
    ) + (f". So it is for {others} more pair(s)" if others else "")
    if not definite:
        while np.nanmax(detour - (shorter := _detours(detour))) > _MARGIN * tensions.largest:
            detour = shorter
        cap = next((cap for cap in _CAPS if _is_definite(np.minimum(table, cap * detour), counts)), None)
        table, definite = np.minimum(table, (cap or _CAPS[-1]) * detour), cap is not None
        message += f". To keep the energy convex, that tension is lowered to {table[i, j]:g}"
    notify(message)
    return PairTable(tensions.kind, table), definite, float(np.nanmax(table - _detours(table)))


def _detours(table: np.ndarray) -> np.ndarray:
    """For each pair, the least of its tension and the sums of two on the way through another phase."""
    result, costs = table.copy(), np.nan_to_num(table, nan=np.inf)
    least = costs.min(axis=1)
    for row, own in zip(result, costs):
        ways = np.flatnonzero(own + least < np.nanmax(row))
        np.minimum(row, (own[ways, None] + costs[ways]).min(axis=0, initial=np.inf), out=row)
    return result


def _is_definite(table: np.ndarray, counts: np.ndarray) -> bool:
    """Whether −s is positive on the differences between kinds, each spread evenly over its phases."""
    mean = table.copy()
    np.fill_diagonal(mean, np.nan_to_num(table.diagonal()) * (1 - 1 / counts))
    form = mean[1:, :1] + mean[:1, 1:] - mean[1:, 1:] - mean[0, 0]
    try:
        np.linalg.cholesky(form - 1e-3 * np.diag(form.diagonal()))
    except np.linalg.LinAlgError:
        return False
    return True
