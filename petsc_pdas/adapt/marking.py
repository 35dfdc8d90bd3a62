"""Choose the cells to split, so that the mesh is fine around the interfaces and coarse elsewhere."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..kernels.mesh.forest import MIXED, Forest
from ..kernels.structures import Table
from ..parallel.collectives import global_max
from .leaves import Leaves, Trees, exchange_maxima
from .roots import Roots

# Where a nodal field differs from a linear one by more than this share of its range, the mesh has one more level.
_DETAIL_TOLERANCE = 0.01


@dataclass(frozen=True)
class Request:
    """A request says what the next mesh must resolve. Its arrays have a value for each node of the current leaves."""

    labels: np.ndarray  # the only phase at the node, or MIXED
    layers: int  # of the finest cells around the interfaces
    details: np.ndarray | int = 0  # the level that nodal fields ask for around the node
    coarsens: bool = True
    everywhere: np.ndarray | int = 0  # the level that each root has throughout


def find_labels(tables: Iterable[Table]) -> np.ndarray:
    """Return each node's phase where all these tables have the same one alone, and MIXED elsewhere."""
    first, *others = tables
    is_pure = first.row < first.phases
    for table in others:
        is_pure &= table.row == first.row
    return np.where(is_pure, first.row, MIXED).astype(np.int32)


def find_details(leaves: Leaves, fields: Iterable[np.ndarray]) -> np.ndarray:
    """Return the level that these fields, with a row for each node, ask for around each. It is collective."""
    has_detail = np.zeros(len(leaves.levels), dtype=bool)
    for field in fields:
        extent = global_max(leaves.comm, np.abs(field))
        surplus = np.abs(field - (field[leaves.parents[0]] + field[leaves.parents[1]]) / 2)
        has_detail |= (surplus > _DETAIL_TOLERANCE * extent).any(axis=tuple(range(1, field.ndim)))
    return np.where(has_detail, leaves.levels + 1, 0).astype(np.uint8)


def plan_trees(leaves: Leaves, roots: Roots, request: Request, curved_levels: np.ndarray) -> tuple[Trees, Forest]:
    """Return the trees that meet a request, on the ranks of the current ones, and a forest that has the nodes of both.

    ``roots`` has the finest levels, and ``curved_levels`` those for curved edges and faces. It is collective.
    """
    trees = leaves.trees
    forest = trees.grow_forest()[0]
    forest.nodes["wanted"][leaves.forest_nodes] = request.details
    forest.set_labels(leaves.forest_nodes, request.labels)
    if request.coarsens:
        forest.merge_all()

    columns = np.broadcast_arrays(np.minimum(request.everywhere, roots.levels), curved_levels, roots.levels)
    levels = np.column_stack(columns)[trees.own_roots].astype(np.uint8)

    def split_on_all_ranks() -> None:
        exchange_maxima(trees.comm, forest, ("wanted", "needed"))
        while global_max(trees.comm, forest.split_as_wanted(levels)):
            exchange_maxima(trees.comm, forest, ("wanted", "needed"))

    split_on_all_ranks()
    for _ in range(request.layers):
        forest.add_layer(levels)
        split_on_all_ranks()
    flags, sizes = forest.encode()
    return replace(trees, roots=roots, flags=flags, sizes=sizes), forest
