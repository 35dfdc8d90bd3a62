"""Values for all pairs of phases, from the values of some pairs or from a function of two names."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import InputError, notify
from ..parallel.limits import require_few_phases
from ..physics.boundaries import PairTable
from .arrays import as_real_array
from .names import require_phase_indices

PairFunction = Callable[[Any, Any], Any]

ANY_PHASE = "*"  # in a pair, this stands for any phase
_MAX_PHASES_TRIED_BOTH_WAYS = 200  # with more, a function is asked about each pair only once
_SYMMETRY_TOLERANCE = 1e-12  # relative


def tabulate_pairs(
    pairs: np.ndarray, values: np.ndarray, names: list[str], source: str, default: float = 1.0
) -> PairTable:
    """Return the values of all pairs, given those of some. The others get the default.

    ``pairs`` holds names or stars, and has shape (n_pairs, 2). ``values`` has shape (n_pairs,). A pair that is named
    in full overrides one with a star, and that overrides one with two. Of two with one star, the later holds.
    """
    is_star = (pairs == ANY_PHASE) & (ANY_PHASE not in names)
    phases = np.full(pairs.shape, -1)
    phases[~is_star] = require_phase_indices(pairs[~is_star].tolist(), names, source)
    is_self_pair = (phases[:, 0] == phases[:, 1]) & ~is_star[:, 0]
    if np.any(is_self_pair):
        raise InputError(f"{source} pairs phase {pairs[is_self_pair][0, 0]} with itself")

    # Each phase that is named is a kind of its own, and all the others share the last kind.
    named_phases = np.unique(phases[~is_star])
    n_named = len(named_phases)
    require_few_phases(n_named, source)
    kind = np.full(len(names), n_named)
    kind[named_phases] = np.arange(n_named)

    n_stars = is_star.sum(axis=1)
    default_value = np.r_[default, values[n_stars == 2]][-1]
    table = np.full((n_named + 1, n_named + 1), default_value, dtype=float)

    has_one_star = n_stars == 1
    partners = phases[has_one_star].max(axis=1)  # since the star is −1
    for partner_kind, value in zip(kind[partners], values[has_one_star]):
        table[partner_kind] = value
        table[:, partner_kind] = value

    has_no_star = n_stars == 0
    low, high = np.sort(kind[phases[has_no_star]], axis=1).T
    table[low, high] = values[has_no_star]
    table[high, low] = values[has_no_star]
    if np.any(table[low, high] != values[has_no_star]):  # a later row has overwritten an earlier one
        raise InputError(f"{source} gives one pair of phases two different values")
    return PairTable.from_kinds(kind, table)


def tabulate_function(function: PairFunction, names: list[str], option: str) -> np.ndarray:
    """Return a function's values as a symmetric matrix of shape (n_phases, n_phases), with zeros on the diagonal.

    The function gets two names, the earlier phase first. If all names are whole numbers, they come as ``int``.
    """
    are_whole_numbers = all(re.fullmatch(r"-?\d+", name) for name in names)
    arguments: Sequence[int | str] = [int(name) for name in names] if are_whole_numbers else names

    results = []
    pair: tuple = ()  # the messages show the last pair that was tried
    try:
        for pair in combinations(arguments, 2):
            results.append(float(function(*pair)))
    except Exception as error:
        raise InputError(f"the function for {option} failed on {pair}: {type(error).__name__}: {error}") from error
    values = as_real_array(results, f"the results of the function for {option}")
    del results  # the list is several times larger than the array

    if len(values) > 1 and not np.ptp(values):
        notify(f"the function for {option} gives {values[0]:g} for every pair; its arguments are like {pair}")
    if len(names) <= _MAX_PHASES_TRIED_BOTH_WAYS:
        _warn_if_asymmetric(function, arguments, values, option)

    upper_triangle = np.zeros((len(names), len(names)))
    upper_triangle[np.triu_indices(len(names), 1)] = values
    return upper_triangle + upper_triangle.T


def _warn_if_asymmetric(
    function: PairFunction, arguments: Sequence[int | str], values: np.ndarray, option: str
) -> None:
    """Warn of the first pair for which the function gives another value when its arguments are swapped."""
    for pair, value in zip(combinations(arguments, 2), values):
        try:
            swapped = float(function(*reversed(pair)))
        except Exception:  # it need know only one order
            return
        if abs(swapped - value) > _SYMMETRY_TOLERANCE * abs(value):
            notify(f"the function for {option} gives {value:g} for {pair}, which is used, but {swapped:g} in reverse")
            return
