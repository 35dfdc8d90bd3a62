"""What is measured on the polycrystals."""

from collections.abc import Iterator
from math import inf
from pathlib import Path

from .case import Case

STRICT, LOOSE = 1e-9, 1e-3  # values of -pdas_kkt_tol


class Polycrystals:
    """Grain growth against OpenPhase and against an explicit step. A grid is (cells per side, cells across)."""

    def __init__(self, quick: bool) -> None:
        half = 2 if quick else 1
        self.same_grid = {
            2: {"dim": 2, "grains": 100 // half**2, "cells": 256 // half, "across": 6, "until": 600 / 256**2},
            3: {"dim": 3, "grains": 100 // half**3, "cells": 64 // half, "across": 5, "until": 30 / 64**2},
        }
        self.problems = {2: {"dim": 2, "grains": 40, "until": 0.003}, 3: {"dim": 3, "grains": 12, "until": 0.004}}
        self.reference_3d = (64, 4) if quick else (160, 4)
        ours = {
            2: [(48, 3), (56, 3), (64, 3), (64, 4), (72, 3), (80, 4), (88, 4), (96, 4), (112, 4), (128, 4), (160, 4),
                (192, 5), (256, 4), (256, 5), (320, 5), (384, 5), (384, 7), (512, 7), (768, 7), (1024, 7), (1024, 10),
                (1536, 7)],
            3: [(20, 3), (24, 3), (28, 3), (32, 3), (32, 4), (40, 3), (48, 3), (64, 3), (64, 4), (96, 4)],
        }  # fmt: skip
        theirs = {
            2: [(128, 4), (128, 5), (192, 5), (192, 6), (256, 6), (256, 8), (384, 6), (384, 8)],
            3: [(32, 4), (32, 5), (48, 5), (48, 6), (64, 5), (64, 6), (96, 6)],
        }
        largest = {2: 128, 3: 32} if quick else {2: inf, 3: inf}
        self.ours, self.theirs = (
            {dim: [grid for grid in grids if grid[0] <= largest[dim]] for dim, grids in code.items()}
            for code in (ours, theirs)
        )
        self.tolerances = {(128, 4): (1e-2, 1e-5, STRICT), (384, 5): (1e-2, 1e-5, STRICT), (1024, 10): (1e-5,)}
        self.explicit = [(32 * across, across) for across in ((4, 6) if quick else (4, 6, 8, 12, 16))]

    def cases(self, openphase: Path | None, scratch: Path) -> Iterator[Case]:
        peer = {"source": str(openphase), "program": str(scratch / "openphase-driver")}
        for dim, case in self.same_grid.items():
            yield Case(f"grid-{dim}d-ours", "polycrystal.implicit", case | {"tolerance": STRICT})
            if openphase:
                yield Case(f"grid-{dim}d-openphase", "openphase.polycrystal", peer | case)

        def on(dim: int, grid: tuple[int, int]) -> dict:
            return self.problems[dim] | dict(zip(("cells", "across"), grid))

        exact = {name: self.problems[2][name] for name in ("grains", "until")}
        yield Case("error-2d-reference", "polycrystal.exact_change", exact)
        yield Case("error-3d-reference", "polycrystal.implicit", on(3, self.reference_3d) | {"tolerance": 1e-4})
        for dim in self.problems:
            for grid in self.ours[dim]:
                for tolerance in (LOOSE, *self.tolerances.get(grid, ())):
                    name = f"error-{dim}d-ours-{grid[0]}-{grid[1]}-{tolerance:g}"
                    yield Case(name, "polycrystal.implicit", on(dim, grid) | {"tolerance": tolerance})
            for grid in self.theirs[dim] if openphase else ():
                yield Case(f"error-{dim}d-openphase-{grid[0]}-{grid[1]}", "openphase.polycrystal", peer | on(dim, grid))
        for grid in self.explicit:
            yield Case(f"explicit-{grid[1]}", "polycrystal.explicit", on(2, grid))
            for tolerance in (1e-4, STRICT):
                case = on(2, grid) | {"tolerance": tolerance}
                yield Case(f"explicit-{grid[1]}-against-{tolerance:g}", "polycrystal.implicit", case)
