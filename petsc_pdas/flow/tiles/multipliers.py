"""Kept volumes: steer λ while the sweeps go on, and make the volumes exact at their end."""

import numpy as np

from ...kernels.sums import PairSums
from ...solver.phase_graph import PhaseGraph
from ..step import Step
from .fields import Field
from .terms import Terms

_GAIN = 0.65
_LARGEST_CORRECTION = 0.5  # of the pull. A phase with next to no interface would otherwise flood its tiles


class MultiplierControl:
    """A PID controller for λ. Every method is collective.

    A sweep moves the volumes by G·λ, where G is a Laplacian on the graph of the phases that touch. Over-relaxation
    has momentum, though: by itself, what the volumes lack would go on as e_k = 2r·e_(k−1) − r²·e_(k−2), with
    r = ω − 1. So λ is corrected by G⁻¹ times the part of e_k that this does not explain.
    """

    def __init__(self, step: Step, omega: float) -> None:
        self.step, self.omega, self._lacked = step, omega, [np.zeros(step.model.phases)] * 2
        self.constraints = step.model.constraints
        self._graph: PhaseGraph | None = None

    def _missing(self, u: Field) -> np.ndarray:
        return (self.constraints.volumes - u.volumes()) * self.constraints.conserved

    def _responses(self, u: Field, terms: Terms | None) -> PhaseGraph:
        """G: how the volumes respond to λ in a sweep with these terms, or without terms to the final shift."""
        model, (first, pairs), joins = self.step.model, u.layout.pairs(ordered=False), PairSums()
        weights = u.layout.pair_responses(u.values, terms and terms.pull, model.concavity, first, len(pairs))
        joins.add_all(pairs, weights)
        if terms is not None and model.pairs.tensions is not None:  # a weak interface gives way more easily
            pairs, sums = joins.arrays()
            sums /= model.pairs.tensions.between(*np.ascontiguousarray(pairs.T))
        return PhaseGraph(self.step.comm, joins, self.constraints.conserved)

    def forget_the_graph(self) -> None:
        self._graph = None

    def correction(self, u: Field, terms: Terms) -> np.ndarray:
        """What to add to λ before the next sweep."""
        self._graph = self._graph or self._responses(u, terms)
        missing, (last, before), omega = self._missing(u), self._lacked, self.omega
        self._lacked = [missing, last]
        result = self._graph.solve(missing - 2 * (omega - 1) * last + (omega - 1) ** 2 * before)
        result *= _GAIN / (omega * (1 + omega / 2))  # G is for ω = 1, and the black nodes also follow the red ones
        return result / max(1.0, np.abs(result).max() / (_LARGEST_CORRECTION * self.step.pull))

    def restore(self, u: Field) -> bool:
        """Give the phases their exact volumes, by a small shift of their interfaces. False if that cannot do it."""
        graph, missing = self._responses(u, None), self._missing(u)
        shift = graph.solve(missing)
        if not graph.can_supply(missing) or np.ptp(shift) >= 1:
            return False
        u.layout.shift(u.values, shift)
        return True
