"""What is measured on the polycrystals."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

from .case import Case

STRICT, LOOSE = 1e-9, 1e-3  # values of -pdas_kkt_tol
Grid = tuple[int, int]  # cells along a side, and across an interface


def ours(dim: int, grid: Grid, tolerance: float = LOOSE) -> str:
    return f"error-{dim}d-ours-{grid[0]}-{grid[1]}-{tolerance:g}"


def theirs(dim: int, grid: Grid, drag: bool) -> str:
    return f"error-{dim}d-openphase-{grid[0]}-{grid[1]}" + "-drag" * drag


class Polycrystals:
    """Grain growth against the true answer, against OpenPhase and against an explicit step."""

    def __init__(self, quick: bool) -> None:
        self.problems = {2: {"dim": 2, "grains": 40, "until": 0.003}, 3: {"dim": 3, "grains": 200, "until": 0.01}}
        self.search = {  # for both codes
            2: [*product((96, 128, 192, 256), (4, 5, 6, 8)), (384, 6), (384, 8)],
            3: [*product((32, 48), (3, 4, 5)), (64, 4)],
        }
        self.with_drag = {2: [(128, 4), (192, 6), (256, 8)], 3: [(32, 4)]}  # OpenPhase's further tries
        self.finer = {2: [(64, 4), (512, 8), (1024, 8)], 3: [(96, 4), (128, 4)]}  # not in the comparison
        self.tolerances = {(128, 4): (1e-2, 1e-5, STRICT), (384, 6): (1e-2, 1e-5, STRICT)}
        self.explicit = [(32 * across, across) for across in ((4, 6) if quick else (4, 6, 8, 12, 16))]
        if quick:
            self.search = {2: [*product((96, 128), (4, 6))], 3: [(32, 3)]}
            self.with_drag = self.finer = {2: [], 3: []}

    def their_runs(self, dim: int) -> list[tuple[Grid, bool]]:
        return [*product(self.search[dim], [False]), *product(self.with_drag[dim], [True])]

    def cases(self, openphase: Path | None, scratch: Path) -> Iterator[Case]:
        peer = {"source": str(openphase), "program": str(scratch / "openphase-driver")}

        def on(dim: int, grid: Grid) -> dict:
            return self.problems[dim] | dict(zip(("cells", "across"), grid))

        for dim, problem in self.problems.items():
            yield Case(f"error-{dim}d-reference", "polycrystal.true_change", problem)
            for grid in self.search[dim] + self.finer[dim]:
                for tolerance in (LOOSE, *self.tolerances.get(grid, ()) * (dim == 2)):
                    case = on(dim, grid) | {"tolerance": tolerance}
                    yield Case(ours(dim, grid, tolerance), "polycrystal.implicit", case)
            for grid, drag in self.their_runs(dim) if openphase else ():
                yield Case(theirs(dim, grid, drag), "openphase.polycrystal", peer | on(dim, grid) | {"drag": drag})
        for grid in self.explicit:
            yield Case(f"explicit-{grid[1]}", "polycrystal.explicit", on(2, grid))
            for tolerance in (1e-4, STRICT):
                case = on(2, grid) | {"tolerance": tolerance}
                yield Case(f"explicit-{grid[1]}-against-{tolerance:g}", "polycrystal.implicit", case)
