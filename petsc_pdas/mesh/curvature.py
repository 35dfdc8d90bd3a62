"""Estimate the curvature of the fronts in a nodal field, on any mesh."""

from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.mesh.calculus import Calculus
from .space import Space

# The field is smoothed before it is differentiated, and the curvature is then averaged across the fronts.
_SWEEPS_BEFORE = 2
_SWEEPS_AFTER = 2
_DAMPING = 0.8

_ROUNDING = 1e-9  # A slope is noise if it is below this share of the steepest that the field could have.

_calculus_of: WeakKeyDictionary[Space, Calculus] = WeakKeyDictionary()


def compute_front_curvature(space: Space, values: np.ndarray) -> np.ndarray:
    """Return the sum of the curvatures of the level sets at each node, or 0 far from any front.

    ``values`` are at this rank's nodes, and lie between 0 and 1. The curvature is positive around a maximum. It is
    collective.
    """
    if space not in _calculus_of:
        _calculus_of[space] = Calculus(space.stencil, _find_gradient_weights(space))
    calculus = _calculus_of[space]

    def smooth(x: np.ndarray, sweeps: int) -> np.ndarray:
        for _ in range(sweeps):
            space.halo.update(x)
            x = calculus.smooth(x, _DAMPING)
        return x

    smoothed = smooth(np.pad(values, (0, space.stencil.ghosts)), _SWEEPS_BEFORE)
    space.halo.update(smoothed)
    gradient = calculus.gradient(smoothed)
    for component in gradient:
        space.halo.update(component)

    # The slope weights the average, so that a ridge between two fronts counts for nothing.
    slope = smooth(np.sqrt(np.einsum("ij,ij->j", gradient, gradient)), _SWEEPS_AFTER)
    curvature_times_slope = smooth(-calculus.tangential_divergence(gradient), _SWEEPS_AFTER)
    return (curvature_times_slope / (slope + _ROUNDING / space.outline.spacing))[: space.size]


def _find_gradient_weights(space: Space) -> np.ndarray:
    """Return the weights of the gradient that fits the differences to a node's neighbours by least squares.

    On a grid those are central differences. ``Calculus`` gives the shape. It is collective.
    """
    stencil = space.stencil
    outline = space.outline
    n_patterns = len(stencil.mass)
    pattern_of_entry = np.repeat(np.arange(n_patterns), np.diff(stencil.first))

    # Nodes of one pattern have the same edges, so one of them stands for all.
    node_of_pattern = np.zeros(n_patterns, dtype=int)
    node_of_pattern[stencil.pattern] = np.arange(space.size)
    edges = space.link_vectors(node_of_pattern) / outline.spacing

    # An edge across a seam that is periodic by a rotation seems long, and so gets next to no weight.
    weighted_edges = edges / np.sum(edges**2, axis=0) ** 2
    moments = [[np.bincount(pattern_of_entry, a * b, n_patterns) for a in weighted_edges] for b in edges]

    # On a surface, only the directions within it count.
    eigenvalues, axes = np.linalg.eigh(np.transpose(moments))
    eigenvalues = eigenvalues[:, -outline.dim :]
    axes = axes[:, :, -outline.dim :]
    reciprocals = 1 / np.where(eigenvalues > _ROUNDING * eigenvalues[:, -1:], eigenvalues, np.inf)
    inverses = np.einsum("pik,pk,pjk->pij", axes, reciprocals, axes)
    weights = np.einsum("eij,je->ie", inverses[pattern_of_entry], weighted_edges)
    return np.ascontiguousarray(weights / outline.spacing)
