"""Recognise the coincidence site lattices of cubic crystals, up to Σ29, by Brandon's rule.

A pair of crystals is of a type if its misorientation is within 15°/√Σ of that type's rotation. The lowest Σ wins, so a
pair within 15° of the identity, which is Σ1, is of no type. The boundary's plane plays no part.
"""

from functools import cache

import numpy as np

from ..kernels.physics.laws import match_rotations
from .crystals import symmetry_quaternions, to_quaternions, to_rotations

# The quaternion of a coincidence rotation is a multiple of four integers, and Σ is the odd part of their sum of
# squares. Types of one Σ are lettered by their angles.
_INTEGER_QUATERNIONS = {
    "": (1, 0, 0, 0),
    "sigma3": (3, 1, 1, 1),
    "sigma5": (3, 1, 0, 0),
    "sigma7": (5, 1, 1, 1),
    "sigma9": (4, 1, 1, 0),
    "sigma11": (3, 1, 1, 0),
    "sigma13a": (5, 1, 0, 0),
    "sigma13b": (7, 1, 1, 1),
    "sigma15": (5, 2, 1, 0),
    "sigma17a": (4, 1, 0, 0),
    "sigma17b": (5, 2, 2, 1),
    "sigma19a": (6, 1, 1, 0),
    "sigma19b": (4, 1, 1, 1),
    "sigma21a": (9, 1, 1, 1),
    "sigma21b": (6, 2, 1, 1),
    "sigma23": (9, 3, 1, 1),
    "sigma25a": (7, 1, 0, 0),
    "sigma25b": (9, 3, 3, 1),
    "sigma27a": (5, 1, 1, 0),
    "sigma27b": (7, 2, 1, 0),
    "sigma29a": (5, 2, 0, 0),
    "sigma29b": (7, 2, 2, 1),
}
COINCIDENCE_TYPES = tuple(name for name in _INTEGER_QUATERNIONS if name)

_BRANDON_ANGLE = np.radians(15)


def classify_coincidence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the type of each pair of cubic crystals, such as "sigma3" or "sigma13a", or "" for none.

    ``first`` and ``second`` have the pairs' orientations, with shape (n_pairs, 4). A pair with NaN is of no type.
    """
    names, targets = list_targets()
    rows = match_rotations(np.ascontiguousarray(first, dtype=float), np.ascontiguousarray(second, dtype=float), targets)
    return np.append(names, "")[rows]


@cache
def list_targets() -> tuple[np.ndarray, np.ndarray]:
    """Return the names and the quaternions that ``match_rotations`` tries, in the order of Σ.

    Cubic symmetry permutes a misorientation's four components and changes their signs in every way. So of each type's
    equivalent quaternions, only the few with positive, ascending components are needed. Each is divided by the cosine
    of half its tolerance.
    """
    group = to_rotations(symmetry_quaternions("cubic"))
    names = []
    targets = []
    for name, integers in _INTEGER_QUATERNIONS.items():
        squares = int(np.dot(integers, integers))
        sigma = squares // np.gcd(squares, 4)
        equivalents = np.sort(np.abs(to_quaternions(to_rotations(np.array([integers])) * group)))
        _, distinct = np.unique(equivalents.round(9), axis=0, return_index=True)

        names += [name] * len(distinct)
        targets.append(equivalents[distinct] / np.cos(_BRANDON_ANGLE / np.sqrt(sigma) / 2))
    return np.array(names), np.vstack(targets)
