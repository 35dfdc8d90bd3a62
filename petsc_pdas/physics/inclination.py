"""Give the tensions a dependence on the boundaries' inclination."""

from .boundaries import Boundaries
from .pairs import Pairs
from .terms import Term


def build_inclination_terms(boundaries: Boundaries, pairs: Pairs, epsilon: float) -> list[Term]:
    """Return the explicit terms of the energy by inclination, of which there are none for isotropic tensions."""
    return []
