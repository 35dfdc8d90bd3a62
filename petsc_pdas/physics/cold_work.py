"""Move fronts under a stored energy that varies in space, or that is far stronger than their tension.

The stored energy of the phase i is the force f_i·g, where f_i is never positive, and g is a factor for each node, which
is 1 unless the energy is a field. Forces and tensions s are over the largest tension.

A front loses its profile once its force nears its tension. So a step *stiffens* each pair, by giving it the tension

    s_ij + β·|f_i − f_j|.

The energy that this adds is β times the total variation of the one field Σ f_i·u_i. Its effect on a front's speed is
therefore undone by adding (π/4)·ε·β·κ to g, where κ is the curvature of that field's level sets in the last state. A
pair of equal stored energy is left as it is, so any error is a share of the pair's own driving force.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..kernels.physics.cold_work import Reciprocal, ScaledTerm, Stiffened, average_by_node
from ..kernels.solver.terms import ProductTerm
from ..mesh.curvature import compute_front_curvature
from ..mesh.space import Space
from ..parallel.collectives import global_max
from ..solver.point import Point
from ..solver.programme import Programme
from .boundaries import FLAT_ENERGY
from .pairs import Pairs
from .terms import Term

# Up to this force over the tension, a plain front along a grid's axes is at most 3% too fast. It goes by dimension.
MAX_PLAIN_FORCE = {1: 0.07, 2: 0.125, 3: 0.2}

STIFFENED_FORCE = 0.3  # This is the largest force over the stiffened tension.

# A force that is even across a front widens it, and makes it too fast. One in proportion to √(u·(1 − u)) narrows it on
# a mesh, and makes it too slow. With this share of the second kind, the speed stays in proportion to the force.
_CENTRED_SHARE = 0.6

# The clock allows for a grid's lag. By dimension, this share of that allowance is too much for a stiffened front.
_EXCESS_LAG = {1: 0.17, 2: 0.22, 3: 0.0}

_MAX_CURVATURE = 1.0  # in units of 1/ε. A sharper corner is not resolved.


class StoredField(Term):
    """This is the term −(g − 1)·force·u, for a force on each phase, and a factor g at each node."""

    def __init__(self, force: np.ndarray, factor: np.ndarray) -> None:
        super().__init__()
        self._by_phase = force
        self._excess = factor - 1
        self._gradient = ProductTerm(force, self._excess)

    def gradient(self, state: Point) -> ProductTerm:
        """Return the gradient, which is the same at every state."""
        return self._gradient

    def energy(self, state: Point) -> float:
        """Integrate the term over this rank's nodes."""
        mean_force, _ = average_by_node(state.table, self._by_phase, state.graph.size)
        return -float(np.sum(state.graph.mass * self._excess * mean_force))


@dataclass(frozen=True)
class Stiffening:
    """A stiffening has the β of a step, and the pairs that follow from it."""

    beta: float
    share: float  # the largest true tension over the largest stiffened one, by which the step divides its energy
    pairs: Pairs  # with the stiffened tensions, and the true mobilities
    is_even: bool = False  # whether the force is even across a front, as it must be across one between sharp labels

    @classmethod
    def from_beta(cls, beta: float, pairs: Pairs, force: np.ndarray) -> "Stiffening":
        """Stiffen the true pairs, for this force on each phase."""
        share = 1 / (1 + beta * float(np.ptp(force)))
        tensions = Stiffened(pairs.tensions, beta * force, share)
        stiffened = replace(pairs, tensions=tensions, largest_tension=pairs.largest_tension / share, unstiffened=pairs)
        if pairs.mobilities is None:
            stiffened = replace(stiffened, mobilities=Reciprocal(pairs.tensions), max_speed=1.0)
        return cls(beta, share, stiffened)

    def apply(
        self, step: Programme, force: np.ndarray, field: np.ndarray | float, epsilon: float, speed_factor: float
    ) -> Programme:
        """Return the stiffened form of a step, whose stored energy is ``force`` times ``field``.

        ``speed_factor`` is the clock's, as in ``Model``. It is collective.
        """
        space = cast(Space, step.graph)
        drive = field * (1 - _EXCESS_LAG[space.outline.dim] * (1 - speed_factor))
        factor = self._compute_factor(space, step.b.u_old, force, drive, epsilon)

        # The new product takes the place of a ``StoredField``'s.
        others = [ScaledTerm(term, self.share) for term in step.b.terms if not isinstance(term, ProductTerm)]
        terms = (*others, ProductTerm(self.share * force, factor - 1))
        b = replace(step.b, by_phase=self.share * step.b.by_phase, terms=terms)

        # Where it is absent, a grain must still count as the most deformed.
        barrier = self.share * (force - force.min()) * max(global_max(step.graph.comm, factor), 1)
        constraints = replace(step.constraints, nucleation_barrier=barrier)
        return replace(step, K=replace(step.K, s=self.pairs.tensions), b=b, constraints=constraints)

    def _compute_factor(
        self, space: Space, state: Point, force: np.ndarray, field: np.ndarray | float, epsilon: float
    ) -> np.ndarray:
        """Return what a stiffened step takes at each node in place of g, which is ``field``. It is collective."""
        level, depth = average_by_node(state.table, (force - force.min()) / np.ptp(force), space.size)
        factor = field
        if self.beta and space.outline.dim > 1:
            curvature = np.clip(epsilon * compute_front_curvature(space, level), -_MAX_CURVATURE, _MAX_CURVATURE)
            factor = field + FLAT_ENERGY * self.beta * curvature

        if self.is_even:
            return factor * np.ones(space.size)

        # √(u·(1 − u)) has the mean π/8 over u.
        return factor * (1 - _CENTRED_SHARE + _CENTRED_SHARE * 8 / np.pi * depth)
