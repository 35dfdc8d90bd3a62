"""The tables of grain growth: against OpenPhase, against an explicit step, and accuracy against cost."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..plan import Plan
from ..polycrystal_plan import LOOSE, STRICT, Grid, ours, theirs
from .markdown import Store, table

_USEFUL = {2: 0.25, 3: 0.5}  # a run with a larger error is no answer, however quick


class Point(NamedTuple):
    seconds: float
    error: float
    cells: int
    across: int
    speed: float  # the slope of its changes against the true ones

    def shown(self) -> list[str]:
        return [f"{self.cells}, {self.across}", f"{self.error:.1%}", f"{self.seconds:.3g}"]


def _point(store: Store, dim: int, name: str) -> Point:
    result, true = store(name), np.array(store(f"error-{dim}d-reference")["change"])
    case, change = result["case"]["arguments"], np.array(result["change"])
    error, speed = np.abs(change - true).sum() / np.abs(true).sum(), change @ true / (true @ true)
    return Point(result["seconds"], error, case["cells"], case["across"], speed)


def _ours(store: Store, dim: int, grid: Grid, tolerance: float = LOOSE) -> Point:
    return _point(store, dim, ours(dim, grid, tolerance))


def _front(points: list[Point]) -> list[Point]:
    """The points that no other beats in both time and error, quickest first."""
    return [p for p in sorted(points) if not any(q.seconds < p.seconds and q.error <= p.error for q in points)]


def _searches(plan: Plan, store: Store, dim: int) -> tuple[list[Point], list[Point]]:
    """Ours and OpenPhase's."""
    grids = plan.polycrystals
    own = [_ours(store, dim, grid) for grid in grids.search[dim]]
    return own, [_point(store, dim, theirs(dim, *run)) for run in grids.their_runs(dim)]


def same_error(plan: Plan, store: Store) -> str:
    """Each of OpenPhase's best runs, with our quickest of no greater error."""
    rows = []
    for dim in plan.polycrystals.problems:
        own, peers = _searches(plan, store, dim)
        for peer in (point for point in _front(peers) if point.error <= _USEFUL[dim]):
            match = min(point for point in own if point.error <= peer.error)
            rows.append([f"{dim}D", *peer.shown(), *match.shown(), f"{peer.seconds / match.seconds:.0f}×"])
    return table(["", "OpenPhase: cells, K", "error", "seconds", "ours: cells, K", "error", "seconds", "gain"], rows)


def draw_errors(plan: Plan, store: Store, path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {2: "2D: 40 grains, against the exact law", 3: "3D: 200 grains, against a front tracker"}
    with suppress(KeyError):
        for axes, (dim, title) in zip(figure.subplots(1, 2), titles.items()):
            for points, name, colour in zip(_searches(plan, store, dim), ("petsc_pdas", "OpenPhase"), ("C0", "C1")):
                axes.loglog(*np.transpose(points)[:2], ".", color=colour, alpha=0.35)
                axes.loglog(*np.transpose(_front(points))[:2], "o-", color=colour, label=name)
            axes.set(title=title, xlabel="seconds", ylabel="error")
            axes.set_yticks([0.02, 0.05, 0.1, 0.2, 0.5, 1] if dim == 2 else [0.2, 0.3, 0.4, 0.5, 0.7])
            axes.yaxis.set(major_formatter=PercentFormatter(1, 0), minor_formatter=NullFormatter())
            axes.legend(frameon=False)
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=100)


def cost_of_accuracy(plan: Plan, store: Store) -> str:
    """The most accurate run on each grid, unless a quicker one beats it."""
    grids, rows = plan.polycrystals, []
    for dim, problem in grids.problems.items():
        tried = [_ours(store, dim, grid) for grid in grids.search[dim] + grids.finer[dim] if grid[1] >= 4]
        best = [
            min((p for p in tried if p.cells == cells), key=lambda p: p.error) for cells in {p.cells for p in tried}
        ]
        for point in _front(best):
            size = f"{point.cells / problem['grains'] ** (1 / dim):.0f}"
            figures = (
                f"{point.speed - 1:+.1%}",
                f"{point.error:.1%}",
                f"{point.cells}{' ¹²³'[dim]}",
                f"{point.seconds:.2g}",
            )
            rows.append([f"{dim}D", size, point.across, *figures])
    return table(["", "cells across a grain", "K", "speed", "single grains", "grid", "seconds"], rows)


def cost_of_tolerance(plan: Plan, store: Store) -> str:
    grids, tolerances = plan.polycrystals, (1e-2, LOOSE, 1e-5, STRICT)
    rows = []
    for grid in (grid for grid in grids.tolerances if grid in grids.search[2]):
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


TABLES = [same_error, cost_of_accuracy, cost_of_tolerance, explicit_step]
