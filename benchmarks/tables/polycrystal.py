"""The tables of grain growth: against OpenPhase, against an explicit step, and accuracy against cost."""

from typing import NamedTuple

import numpy as np

from ..plan import Plan
from ..polycrystal_plan import LOOSE, STRICT
from .markdown import Store, table


class Point(NamedTuple):
    seconds: float
    error: float
    cells: int
    across: int
    tolerance: float | None

    def shown(self) -> list[str]:
        return [f"{self.cells}, {self.across}", f"{self.error:.1%}", f"{self.seconds:.3g}"]


def _distance(result: dict, reference: dict) -> float:
    return np.abs(np.subtract(result["change"], reference["change"])).sum() / np.abs(reference["change"]).sum()


def _point(store: Store, dim: int, name: str) -> Point:
    result = store(name)
    case, error = result["case"]["arguments"], _distance(result, store(f"error-{dim}d-reference"))
    return Point(result["seconds"], error, case["cells"], case["across"], case.get("tolerance"))


def _ours(store: Store, dim: int, grid: tuple[int, int], tolerance: float = LOOSE) -> Point:
    return _point(store, dim, f"error-{dim}d-ours-{grid[0]}-{grid[1]}-{tolerance:g}")


def _front(points: list[Point]) -> list[Point]:
    """The points that no other beats in both time and error, quickest first."""
    return [p for p in sorted(points) if not any(q.seconds < p.seconds and q.error <= p.error for q in points)]


def matches(plan: Plan, store: Store, dim: int) -> list[tuple[Point, Point]]:
    """Each of OpenPhase's best runs, with our quickest of no greater error."""
    grids = plan.polycrystals
    ours = [_ours(store, dim, grid) for grid in grids.ours[dim]]
    theirs = [_point(store, dim, f"error-{dim}d-openphase-{cells}-{across}") for cells, across in grids.theirs[dim]]
    return [(their, min(p for p in ours if p.error <= their.error)) for their in _front(theirs)]


def same_grid_gain(store: Store, dim: int) -> float:
    return store(f"grid-{dim}d-openphase")["seconds"] / store(f"grid-{dim}d-ours")["seconds"]


def same_grid(plan: Plan, store: Store) -> str:
    rows = []
    for dim, case in plan.polycrystals.same_grid.items():
        theirs, ours = store(f"grid-{dim}d-openphase"), store(f"grid-{dim}d-ours")
        title = f"{case['cells']}{' ¹²³'[dim]}, {case['grains']} grains, K = {case['across']}"
        costs = [f"{run['seconds']:.3g} ({run['steps']})" for run in (theirs, ours)]
        rows.append([title, f"{case['until'] * case['cells'] ** 2:g}", *costs, f"{same_grid_gain(store, dim):.1f}×"])
    return table(["case", "until t/h²", "OpenPhase: seconds (steps)", "ours", "gain"], rows)


def same_error(plan: Plan, store: Store) -> str:
    rows = [
        [f"{dim}D", *theirs.shown(), *ours.shown(), f"{theirs.seconds / ours.seconds:.0f}×"]
        for dim in plan.polycrystals.problems
        for theirs, ours in matches(plan, store, dim)
    ]
    return table(["", "OpenPhase: cells, K", "error", "seconds", "ours: cells, K", "error", "seconds", "gain"], rows)


def cost_of_accuracy(plan: Plan, store: Store) -> str:
    points = _front([_ours(store, 2, grid) for grid in plan.polycrystals.ours[2] if grid[0] >= 128])
    return table(["cells, K", "error", "seconds"], [point.shown() for point in points])


def cost_of_tolerance(plan: Plan, store: Store) -> str:
    grids, tolerances = plan.polycrystals, (1e-2, LOOSE, 1e-5, STRICT)
    rows = []
    for grid in (grid for grid in grids.tolerances if grid in grids.ours[2]):
        points = {t: _ours(store, 2, grid, t) for t in (LOOSE, *grids.tolerances[grid])}
        cells = ["{1} in {2} s".format(*points[t].shown()) if t in points else "" for t in tolerances]
        rows.append([f"{grid[0]}, {grid[1]}", *cells])
    return table(["cells, K", *(f"{t:.0e}" for t in tolerances)], rows)


def explicit_step(plan: Plan, store: Store) -> str:
    rows = []
    for cells, across in plan.polycrystals.explicit:
        names = [f"explicit-{across}{more}" for more in ("", "-against-0.0001", f"-against-{STRICT:g}")]
        points, steps = [_point(store, 2, name) for name in names], [store(name)["steps"] for name in names]
        costs = [f"{point.seconds:.3g}" for point in points]
        errors = f"{points[0].error:.1%}, {points[2].error:.1%}"
        rows.append([f"{cells}, {across}", f"{steps[0] / steps[2]:.0f}", *costs, errors])
    header = ["cells, K", "explicit steps per implicit", "explicit (s)", "implicit, 1e-4", "implicit, 1e-9", "errors"]
    return table(header, rows)


TABLES = [same_grid, same_error, cost_of_accuracy, cost_of_tolerance, explicit_step]
