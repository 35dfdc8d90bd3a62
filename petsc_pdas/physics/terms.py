"""A step takes these terms of the energy explicitly. Each is ε times an energy density, over the largest tension."""

import numpy as np

from ..kernels.physics.forces import NodalForce
from ..kernels.solver.terms import LinearTerm
from ..kernels.tables import integrate_force
from ..solver.point import Point
from ..solver.programme import Constraints
from ..solver.vector.engine import VectorEngine


class Term:
    """This is the term −force·u, for a force on each phase that is the same at every node.

    A subclass adds a part that varies by node.
    """

    is_linear = True  # A step that takes a nonlinear term explicitly may overshoot, and raise the energy.

    def __init__(self, force: np.ndarray | float = 0.0) -> None:
        self.force = force

    def prepare(self, state: Point, engine: VectorEngine, constraints: Constraints) -> None:
        """Evaluate what needs the engine's tiles, before ``gradient`` or ``energy`` at this state. It is collective."""

    def gradient(self, state: Point) -> LinearTerm | None:
        """Return the gradient at this state of the part that varies by node, or None if there is no such part."""
        return None

    def energy(self, state: Point) -> float:
        """Integrate the part that varies by node over this rank's nodes."""
        return 0.0

    def add_curvature(self, weights: np.ndarray, factor: float) -> None:
        """Add ``factor`` times the typical size of the term's second derivatives to each node's weight."""


class VaryingForce(Term):
    """This is the term −factor·force·u, for a force whose ``rows`` have shape (n_nodes, n_phases)."""

    def __init__(self, rows: np.ndarray, factor: float) -> None:
        super().__init__()
        self._rows = np.ascontiguousarray(rows, dtype=float)
        self._factor = factor
        self._gradient = NodalForce(self._rows, factor)

    def gradient(self, state: Point) -> LinearTerm:
        """Return the gradient, which is the same at every state."""
        return self._gradient

    def energy(self, state: Point) -> float:
        """Integrate the term over this rank's nodes."""
        return -self._factor * integrate_force(state.table, state.graph.stencil, self._rows)
