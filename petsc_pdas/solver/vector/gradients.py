"""Give the tiles what they need to take the gradient of a field at each node.

The gradient at the node j is B_j·Σ_k d_jk·(u_k − u_j), over its neighbours k. The *direction* d_jk lies along the link,
and m_j·d_jk = −m_k·d_kj for the masses m, so the transpose needs only the node's own links too. The *metric* B_j makes
the gradient of a linear function exact. Inside a box, this is the central difference.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.vector.baseline import empty_aligned
from ...kernels.vector.patches import fill_weights
from .cut import pack_vectors
from .fields import Tiles

_RIDGE = 1e-9  # This share of its trace keeps a matrix definite at a node whose links do not span the space.


class Gradients(NamedTuple):
    """These are the ``metric`` and the ``directions`` of ``Inclination`` in ``kernels/vector/inclination.hpp``."""

    metric: np.ndarray  # (n_kinds, n_groups, dim², n_lanes); on bricks, only its diagonal
    directions: np.ndarray | None  # (n_slots, dim, n_lanes); on bricks, they are the weights with a sign


def build_gradients_on_bricks(tiles: Tiles, steps: np.ndarray) -> Gradients:
    """Return the gradients on a box whose nodes are ``steps`` apart along each axis."""
    weights = tiles.cut.weights
    spans = (weights[:, :, ::2] + weights[:, :, 1::2]) * steps[:, None]
    metric = empty_aligned(spans.shape, weights.dtype.type)
    metric[:] = 1 / np.where(spans > 0, spans, np.inf)
    return Gradients(metric, None)


def build_gradients_on_patches(tiles: Tiles, links: np.ndarray) -> Gradients:
    """Return the gradients on any graph, as fits by least squares.

    ``links`` has the vector to the neighbour for each entry of the graph's ``couplings``, with shape (dim, n_entries).
    """
    graph = tiles.graph
    cut = tiles.cut
    assert cut.gathers is not None
    dim = len(links)
    row_starts = graph.couplings().indptr.astype(np.int32)
    nodes = np.arange(graph.size, dtype=np.int32)
    rows = np.repeat(nodes, np.diff(row_starts))
    weighted = links / np.sum(links**2, axis=0)

    slot_start = cut.gathers.slot_start
    n_slots, n_lanes = cut.weights.shape
    directions = empty_aligned((n_slots, dim, n_lanes), float)
    along_axis = np.empty((n_slots, n_lanes))
    moments = np.empty((graph.size, dim, dim))
    for axis in range(dim):
        stencil = replace(graph.stencil, pattern=nodes, first=row_starts, weight=weighted[axis])
        fill_weights(stencil, 1 / graph.mass, cut.node.reshape(-1, n_lanes), slot_start, along_axis)
        directions[:, axis] = along_axis
        for other in range(dim):
            moments[:, axis, other] = np.bincount(rows, weighted[axis] * links[other], graph.size)

    # The trace is the number of a node's links.
    moments += _RIDGE * np.maximum(np.diff(row_starts), 1)[:, None, None] * np.eye(dim)
    by_node = np.linalg.inv(moments).reshape(-1, dim**2) * graph.mass[:, None]
    columns = [np.append(column, 0.0)[cut.node] for column in by_node.T]
    return Gradients(pack_vectors(columns, cut.rows.shape[1], float), directions)
