"""The check that every solution passes. ``kernels/solver/certificate.pyx`` states the conditions at a node."""

from dataclasses import dataclass

import numpy as np

from ..kernels.solver.certificate import check
from ..parallel.collectives import each_largest
from ..parallel.petsc_tools import logged
from .point import Point
from .programme import Programme

NodePhases = tuple[np.ndarray, np.ndarray]  # some nodes, and a phase for each


@dataclass(frozen=True)
class Certificate:
    residual: float  # the largest of |min(u, μ/H_jj)|, the error of a nodal sum, and the error of a volume
    change: float  # the largest |u − anchor|
    violated: NodePhases  # where, on this rank, u = 0 although μ is negative
    any_violated: bool  # on any rank


@logged("PDASCertify")
def certify(
    programme: Programme, point: Point, lam: np.ndarray, tolerance: float, scale: tuple[float, float] | None = None
) -> Certificate:
    """The KKT residual over every node and phase, computed afresh from the point and λ alone. Collective.

    A μ above −``tolerance`` is not listed as violated. ``scale`` replaces ``Matrix.scale``, by which μ is divided.
    """
    residual, change, violated = check(programme, *point.support, lam, scale or programme.K.scale, tolerance)
    residual, change, most = each_largest(programme.graph.comm, [residual, change, len(violated[0])])
    return Certificate(max(residual, programme.constraints.volume_error(point.volumes)), change, violated, most > 0)
