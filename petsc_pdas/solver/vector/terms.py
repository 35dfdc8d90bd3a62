"""Put a programme on one layout. ``kernels/vector/terms.hpp`` has the formula."""

import numpy as np

from ...kernels.solver.terms import ProductTerm
from ...kernels.vector.baseline import Terms
from ..programme import Programme
from .fields import Field, TileValues

KNOWN_TERMS = frozenset({
    "shift", "stiffness", "nodal_shift", "s", "proximal", "R", "factors",
    "u_old", "rhs_coefficient", "weights", "by_phase", "terms",
    "volumes", "conserved", "fixed", "nucleation_barrier",
})  # fmt: skip


def row_stiffness(programme: Programme) -> float:
    """Return the factor on the tiles' rows, which are those of h²·L/m, where h is the graph's spacing."""
    return programme.K.stiffness / programme.graph.spacing**2


def build_terms(programme: Programme, u_old: Field) -> tuple[Terms, np.ndarray | TileValues | None]:
    """Return the programme's terms on the layout of ``u_old``, and a bound at each node if it has linear terms.

    That bound is the ``gradient_lower_bound`` of ``kernels/vector/certificate.hpp``.
    """
    K = programme.K
    tiling = u_old.tiling
    coupling = None
    if K.s is not None:
        coupling = tiling.pack_by_tile(1 - tiling.evaluate_law(K.s))
    elif K.R is not None:
        _, pairs = tiling.pairs
        coupling = tiling.pack_by_tile(K.R.matrix[pairs[:, 0], pairs[:, 1]])

    gradient = None
    lower_bound = None
    if programme.b.terms:
        gradient, lower_bound = _evaluate_linear_terms(programme, u_old)

    stiffness = row_stiffness(programme)
    terms = u_old.tiles.kernels.Terms(u_old.layout, K, programme.b, stiffness, u_old.values, gradient, coupling)
    return terms, lower_bound


def _evaluate_linear_terms(programme: Programme, u_old: Field) -> tuple[np.ndarray, np.ndarray | TileValues]:
    """Return the gradient w of the linear terms as a field, and their ``gradient_lower_bound``."""
    tiles = u_old.tiles
    terms = list(programme.b.terms)
    if len(terms) == 1 and isinstance(terms[0], ProductTerm):
        lower_bound = np.minimum(-np.min(terms[0].by_phase) * np.asarray(terms[0].by_node), 0)
        return u_old.layout.evaluate_product(terms[0], lower_bound), lower_bound

    on_tiles = [term for term in terms if isinstance(term, tiles.kernels.FieldTerm) and term.field.tiles is tiles]
    if on_tiles:
        # One such term is simply copied, and the others are added to it.
        first = on_tiles[0]
        terms.remove(first)
        gradient = u_old.tiling.copy_to_layout(first.field)[0].values
        if not terms:
            return gradient, first.least
        lower_bound = first.least.by_node()
    else:
        gradient = u_old.layout.new_field()
        gradient[:] = 0
        lower_bound = np.zeros(programme.graph.size)

    for term in terms:
        addresses = None
        if term.nodes is not None:
            addresses = tiles.addresses[term.nodes]
            addresses = addresses[addresses >= 0]
        if addresses is None or len(addresses):
            u_old.layout.add_linear_term(term, addresses, u_old.values, gradient, lower_bound)
    return gradient, lower_bound
