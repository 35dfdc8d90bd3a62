"""Build the next mesh, share it out evenly, and carry nodal values over to it."""

from collections.abc import Callable
from math import factorial
from typing import Any

import numpy as np

from ..parallel.collectives import allreduce_sum, count_machines, global_count
from ..parallel.limits import Job, require_adapted_mesh_fits
from ..parallel.messages import Route
from .leaves import Leaves, Values
from .marking import Request, plan_trees
from .roots import Roots

# Curved edges and faces stay within so many levels of the finest. Their cells are then about as wide as an interface,
# and the error of the domain's measure is of the order of ε², like that of the model.
CURVED_LAG = 3

# Data is first sampled everywhere, so many levels below the finest. That finds whatever is as wide as an interface.
PROBING_LAG = 3
_MAX_PROBING_CELLS = 2_000_000

_MAX_IMBALANCE = 1.05  # the most cells on a rank, over the most that the best cuts give


def find_probing_lag(roots: Roots, least: int = PROBING_LAG) -> int:
    """Return how many levels below the finest a uniform mesh lies that is fine enough to probe data, and not large.

    It is at least one level above the coarse mesh, since only nodes between others show whether a field is linear.
    """
    lag = least
    max_lag = max(int(roots.levels.max()) - 1, 0)
    while (
        lag < max_lag
        and np.sum(2.0 ** (roots.mesh.dim * roots.shift_levels(-lag).levels.astype(int))) > _MAX_PROBING_CELLS
    ):
        lag += 1
    return min(lag, max_lag)


def remesh(old: Leaves, roots: Roots, halvings: int, request: Request) -> tuple[Leaves, Callable[[Any], Any]]:
    """Return the leaves that meet a request, which are ``old`` itself if those do, and a function that carries rows.

    The finest levels are ``halvings`` below those of ``roots``. The function takes an array or a CSR matrix with a row
    for each node of the old leaves, and returns one for each site that this rank now owns. A node that is new gets
    the mean of its parents. Both functions are collective.
    """
    comm = old.comm
    current = roots.shift_levels(-halvings)
    curved_levels = np.minimum(roots.shift_levels(-CURVED_LAG).levels, current.levels)
    trees, old_forest = plan_trees(old, current, request, curved_levels)
    is_same = np.array_equal(trees.flags, old.trees.flags) and current.spacing == old.trees.roots.spacing
    if not global_count(comm, np.array([not is_same])):
        return old, lambda rows: rows[old.owned]

    dim = roots.mesh.dim
    n_cells = allreduce_sum(comm, np.count_nonzero(trees.flags == 0))[0]
    require_adapted_mesh_fits(n_cells / factorial(dim), dim, Job(count_machines(comm), comm.size))

    # The values move on each rank's own trees, and only then to other ranks.
    forest = trees.grow_forest()
    leaves = Leaves(trees, forest)
    old_node = np.full(len(old_forest.nodes) + 1, -1)  # The last entry is for the nodes that the old forest lacks.
    old_node[old.forest_nodes] = np.arange(len(old.forest_nodes))
    sources = old_node[forest[0].find_nodes_in(old_forest)[leaves.forest_nodes]]
    known = np.flatnonzero(sources >= 0)
    del forest, old_forest

    balanced_trees = trees.balanced(_MAX_IMBALANCE)
    balanced = leaves if balanced_trees is trees else Leaves(balanced_trees)
    route = Route.to_numbers(comm, leaves.site_cuts, np.arange(balanced.own_sites.start, balanced.own_sites.stop))

    def carry(rows: Values) -> Values:
        return route(leaves.interpolate(known, rows[sources[known]], np.ones(len(sources), dtype=bool))[leaves.owned])

    return balanced, carry
