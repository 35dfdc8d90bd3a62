"""Cheap iterations that predict the active set."""

import numpy as np

from ..petsc_tools import logged
from .band import Band

_MAX_SWEEPS = 100


@logged("PDASSweep")
def swept(band: Band, u: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """u after projected Jacobi sweeps with momentum, at fixed λ.

    A sweep moves a front by one layer of nodes, as an active-set iteration does, for the price of one
    product with the Hessian. There are as many as an interface has layers.
    """
    entries = band.entries
    length = 1 / (band.space.stiffness_bound * band.scale)
    drift = length * (entries.mass * lam[entries.phase] - band.gradient(np.zeros_like(u)))
    root = np.sqrt(np.minimum(band.step.pull * entries.mass * length, 1))
    momentum = (1 - root) / (1 + root)
    u, support = entries.simplex_projection(u, u > 0)
    ahead = u
    for left in reversed(range(min(2 + int(band.step.resolution), _MAX_SWEEPS))):
        point = band.hessian(ahead)
        point *= length
        np.subtract(ahead, point, out=point)
        point += drift
        new, support = entries.simplex_projection(point, support, 1 if left else None)
        ahead = new - u
        ahead *= momentum
        ahead += new
        u = new
    return u
