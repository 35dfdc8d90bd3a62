"""Give a run the tensions and speeds of the pairs of phases, and the drag and the potential that follow from them."""

from dataclasses import dataclass

import numpy as np

from ..kernels.physics.laws import Tabulated
from ..kernels.physics.pairs import compute_shortfalls
from ..kernels.solver.terms import PairLaw
from ..kernels.structures import Table
from ..parallel.graph import Graph
from ..solver.certificate import Forms
from ..solver.point import Point
from ..solver.vector.fields import Field, TileValues, Tiling
from .boundaries import Boundaries, CrystalLaw, Law, PairTable, max_pair_value
from .interaction import Interaction

MIN_SPEED = 1e-6  # over the quickest pair's, as in kernels/vector/drag.hpp


def junction_drag(cells: int | None) -> float:
    """Return the β of ``Pairs.drag`` for this many cells across an interface, or 0 for None.

    It is fitted to von Neumann and Mullins' law in 2D. Below five cells, the grid itself holds junctions back a little.
    """
    if cells is None:
        return 0.0
    return min(cells + 1, 6) / 10


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """These are the laws for pairs of phases, as a run uses them.

    A run divides its energy by the largest tension, and so its forces and λ too.
    """

    interaction: Interaction
    largest_tension: float
    tensions: PairLaw | None  # over the largest; None if all are equal
    min_tension: float  # a lower bound on those
    mobilities: PairLaw | None  # None if all pairs move with their curvature alike
    max_speed: float  # the largest product of ``mobilities`` and ``tensions``
    has_uncertain_speed: bool  # whether that is only a bound, from a law of the misorientation
    rate: float  # the speed of the quickest pair over its curvature, in the user's relative units
    is_convex: bool  # whether a table of tensions gives a convex gradient energy wherever phases meet
    junction_drag: float
    unstiffened: "Pairs | None" = None  # the true pairs, if these are stiffened as ``cold_work.py`` explains

    @classmethod
    def from_boundaries(
        cls, boundaries: Boundaries, matrix: np.ndarray | None, junction_drag: float, steady: bool
    ) -> "Pairs":
        """Build the laws from the user's data.

        ``matrix`` is the paper's A, or None for the identity. A ``steady`` run has no clock, and so needs no speeds.
        """
        largest_tension = max_pair_value(boundaries.tensions)
        tensions = _build_law(boundaries.tensions, boundaries, unit=largest_tension)
        mobilities = _build_law(boundaries.mobilities, boundaries, unit=1.0, even_if_uniform=tensions is not None)
        max_speed = _find_max_speed(boundaries) / largest_tension
        has_law = any(isinstance(law, CrystalLaw) for law in (boundaries.tensions, boundaries.mobilities))
        return cls(
            interaction=Interaction() if matrix is None else Interaction.from_matrix(matrix),
            largest_tension=largest_tension,
            tensions=tensions,
            min_tension=_bound_tensions(boundaries.tensions) / largest_tension,
            mobilities=None if steady else mobilities,
            max_speed=max_speed,
            has_uncertain_speed=has_law and mobilities is not None and not steady,
            rate=1.0 if boundaries.mobilities is None else max_speed * largest_tension,
            is_convex=boundaries.definite,
            junction_drag=0.0 if steady else junction_drag,
        )

    @property
    def has_drag(self) -> bool:
        """Tell whether mobilities or junctions slow some nodes."""
        return self.mobilities is not None or self.junction_drag != 0

    @property
    def steps_are_convex(self) -> bool:
        """Tell whether every step is known to be convex. A law of the misorientation is not checked beforehand."""
        if self.tensions is None:
            return True
        return self.is_convex and self.tensions.couples_absent

    def tension(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the tension between the phases ``first[k]`` and ``second[k]``, in the user's relative units."""
        relative = 1.0 if self.tensions is None else self.tensions.between(first, second)
        R = self.interaction.R
        coupling = np.zeros(len(first)) if R is None else R.matrix[first, second]
        squares = self.interaction.concavity + coupling
        return self.largest_tension * relative * np.sqrt(np.maximum(squares, 0))

    def evaluate_tensions(self, tiling: Tiling) -> np.ndarray:
        """Return the tension of each of a tiling's pairs."""
        return np.ones(len(tiling.pairs[1])) if self.tensions is None else tiling.evaluate_law(self.tensions)

    def evaluate_speeds(self, tiling: Tiling) -> np.ndarray:
        """Return the mobility times the tension for each of a tiling's pairs."""
        if self.mobilities is None:
            return np.ones(len(tiling.pairs[1]))
        return tiling.evaluate_law(self.mobilities) * self.evaluate_tensions(tiling)

    def drag(self, state: Field, rhs_coefficient: float) -> TileValues:
        """Return rhs_coefficient·(factor − 1) at each node, which makes it that factor slower than the quickest pair.

        A node whose pair has the share r of the quickest one's speed gets 1/r. A diffuse junction holds less interface
        than the three films that it stands for, so it would resist too little, and every grain would move too fast.
        So it gets the further factor 1 + 27·Σ β·u_i·u_j·u_k over i < j < k, which is 1 where only two phases meet.
        """
        tiling = state.tiling

        # A pair's deficit is 1 minus its value over the largest.
        tension_deficit = None
        true_tensions = (self.unstiffened or self).tensions
        if true_tensions is not None:
            tension_deficit = tiling.pack_by_tile(1 - tiling.evaluate_law(true_tensions))

        # A stiffened front is driven by its stored energy, so its junctions need no drag for the added tension.
        relief = None
        if self.unstiffened is not None:
            stiffened = self.evaluate_tensions(tiling) * self.largest_tension
            true = self.unstiffened.evaluate_tensions(tiling) * self.unstiffened.largest_tension
            relief = tiling.pack_by_tile(1 - true / stiffened)

        speed_deficit = None
        if self.mobilities is not None:
            speed_deficit = tiling.pack_by_tile(1 - self.evaluate_speeds(tiling) / self.max_speed)

        values = tiling.layout.compute_drag(
            state.values, tension_deficit, relief, speed_deficit, self.junction_drag, rhs_coefficient
        )
        return TileValues(tiling, values)

    def convexity_shortfalls(self, state: Point, layers: int = 0) -> np.ndarray:
        """Return at each node what the tensions lack for a convex gradient energy.

        The phases that count are those at or next to the node, or up to ``layers`` more layers of nodes away. It is
        collective.
        """
        shortfalls = np.zeros(state.graph.size)
        if self.is_convex:
            return shortfalls

        support = state.support[0]
        if layers:
            support = grow_by_layers(state.graph, support, layers)
        shortfalls[support.nodes] = compute_shortfalls(support, self.tensions)
        return shortfalls

    def potential(self, forms: Forms) -> float:
        """Return ∫ Σ u·(1 − u), or what stands for it when pairs differ."""
        if self.tensions is not None:
            return forms.mixing - forms.coupling
        return self.interaction.concavity * forms.mixing + forms.coupling

    def interface_size(self, forms: Forms) -> float:
        """Return ∫ Σ u·(1 − u), weighted so that it grows with an interface's length or area, and not its width."""
        return np.sqrt(self.interaction.concavity) * forms.mixing + forms.widening


def grow_by_layers(graph: Graph, table: Table, layers: int) -> Table:
    """Return the table with each entry's phase also at the nodes within ``layers`` of it. It is collective."""
    for _ in range(layers):
        table = Point(graph, table).take_support()
    return table


def _build_law(law: Law, boundaries: Boundaries, unit: float, even_if_uniform: bool = False) -> PairLaw | None:
    """Return the compiled form of a law, or None if all pairs are alike. Its values are divided by ``unit``."""
    if law is None:
        return None
    if isinstance(law, CrystalLaw):
        return boundaries.compile_law(law, unit)
    if law.is_uniform and not even_if_uniform:
        return None

    # If the table is not convex, distant phases could fill a junction in many ways, and a step would have many minima.
    couples_absent = boundaries.definite or boundaries.wetting > 1e-9 * unit
    return Tabulated(law.kind, law.table / unit, boundaries.wetting / unit, couples_absent)


def _bound_tensions(tensions: Law) -> float:
    """Return the smallest tension of any pair, or 0 for a law of the misorientation."""
    if isinstance(tensions, PairTable):
        return float(np.nanmin(tensions.table))
    return 1.0 if tensions is None else 0.0


def _find_max_speed(boundaries: Boundaries) -> float:
    """Return the largest product of a pair's mobility and tension, or with a law of the misorientation a bound."""
    tensions = boundaries.tensions
    mobilities = boundaries.mobilities
    if not (isinstance(tensions, PairTable) and isinstance(mobilities, PairTable)):
        return max_pair_value(tensions) * max_pair_value(mobilities)

    # Group the moving phases by their kinds in both tables.
    kinds = np.column_stack([tensions.kind, mobilities.kind])
    if boundaries.fixed is not None:
        kinds = kinds[~boundaries.fixed]
    groups, counts = np.unique(kinds, axis=0, return_counts=True)
    tension_kind, mobility_kind = groups.T

    speeds = tensions.table[np.ix_(tension_kind, tension_kind)] * mobilities.table[np.ix_(mobility_kind, mobility_kind)]
    np.fill_diagonal(speeds, np.where(counts > 1, speeds.diagonal(), 0))  # A group of one phase has no pair within it.
    return float(speeds.max())
