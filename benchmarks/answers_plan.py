"""The known answers for real boundaries, sharp measures and random cases, and what real boundaries cost."""

from collections.abc import Iterator
from itertools import product

from .case import Case

SEEDS = (1, 2, 3, 4, 5)  # the constants were fitted on seed 0
RANDOM = ("mackenzie", "disc", "sphere")  # the functions of the next two tables that take a seed

# name -> the title, the function and its arguments
BOUNDARIES = {
    **{
        f"junction-{s}": (f"travelling junction, third tension {s}", "junction", (s, 8, 128))
        for s in (0.1, 0.5, 1.0, 1.5, 1.9)
    },
    "junction-alike": ("the same for 0.1, with equal mobilities", "junction", (0.1, 8, 128, 1)),
    "junction-slow": ("the same for 1.5, with a third mobility of 0.01", "junction", (1.5, 8, 128, "0:1=0.01")),
    **{
        f"junction-{s}-{right}": (
            f"the same with the tensions {s}, 1 and {right}",
            "junction",
            (s, 8, 128, None, right),
        )
        for s, right in ((1, 0.3), (0.7, 1.15), (1.4, 0.7), (1.5, 1.3))
    },
    **{
        f"circle-{s}-{m}": (f"circle, tension {s}, mobility {m}", "circle", (s, m))
        for s in (0.1, 1, 3)
        for m in (0.01, 1)
    },
    "circle-si": ("circle in SI units", "circle_in_si_units", ()),
    **{f"drop-{a}": (f"drop on a wall at {a}°", "drop", (a, 2, 10, 100)) for a in (30, 60, 120, 150)},
    "drop-slab": ("drop on a fixed phase at 60°", "drop", (60, 2, 10, 100, "slab")),
    "drop-3d": ("drop on a wall at 120°, in 3D", "drop", (120, 3, 6, 48)),
    "zener-2d": ("hold of a disc", "zener", (2, 6, 120, 0.25)),
    "zener-3d": ("hold of a sphere", "zener", (3, 6, 40, 0.4)),
    "mackenzie-mean": ("mean cubic misorientation", "mackenzie", ("mean", 20_000)),
    "mackenzie-max": ("largest cubic misorientation", "mackenzie", ("max", 20_000)),
}
IN_DEGREES = ("drop", "mackenzie")

SHARP = {
    "disc": ("disc in 7 equal areas", "disc", (120, 8)),
    "bubble": ("double bubble", "double_bubble", (256, 8)),
    "honeycomb": ("honeycomb", "honeycomb", (160, 8)),
    **{f"sphere-{n}": (f"sphere's surface in {n} equal areas", "sphere", (n, 70, 6)) for n in (4, 6, 12)},
    "kelvin": ("Kelvin's foam", "foam", ("Kelvin", 64, 8)),
    "weaire-phelan": ("Weaire and Phelan's foam", "foam", ("Weaire-Phelan", 64, 8)),
    "laplace-2d": ("Laplace's pressure in 2D", "laplace", (2, 128, 8)),
    "laplace-3d": ("Laplace's pressure in 3D", "laplace", (3, 48, 6)),
}

ANNEALS = {
    "ramp": ("circle through a ramp and a hold", "circle_in_a_furnace", (6, 96)),
    **{
        f"front-{across}-{force}": (f"flat front, n = {across}, f = {force}", "flat_front", (2, across, force))
        for across in (4, 6)
        for force in (0.01, 0.05, 0.125)
    },
    **{
        f"front-3d-{across}-{force}": (f"the same in 3D, n = {across}, f = {force}", "flat_front", (3, across, force))
        for across in (4, 6)
        for force in (0.01, 0.1, 0.2)
    },
    "avrami-1d": ("Avrami's exponent in 1D, nuclei at the start", "avrami", (1, 250_000, 500, False, 4)),
    "avrami-1d-rate": ("the same at a steady rate", "avrami", (1, 250_000, 500, True, 4)),
    "avrami-2d": ("Avrami's exponent in 2D, nuclei at the start", "avrami", (2, 1536, 50, False, 8)),
    "avrami-2d-rate": ("the same at a steady rate", "avrami", (2, 1536, 50, True, 8)),
    "avrami-3d": ("Avrami's exponent in 3D, nuclei at the start", "avrami", (3, 192, 6, False, 6)),
    "avrami-3d-rate": ("the same at a steady rate", "avrami", (3, 192, 6, True, 6)),
}

_NORMALS = ([1, 0], [2, 1], [1, 1], [1, 0, 0], [1, 1, 0], [1, 1, 1])
_STRONG = (2e5, 5e6, 5e8)  # J/m³
# title -> the reference, and each case's function and arguments
COLD_WORK = {
    **{
        f"stiffened flat front, any direction, n = {n}": (
            "M·Δe",
            [("flat_front", (normal, n, energy)) for normal in _NORMALS for energy in _STRONG],
        )
        for n in (4, 6)
    },
    **{
        f"flat front just too weak to be stiffened, n = {n}": (
            "M·Δe",
            [("flat_front", (normal, n, {2: 2.4e5, 3: 3.8e5}[len(normal)] / n)) for normal in _NORMALS],
        )
        for n in (4, 6)
    },
    "ball that grows from one interface width to 16 cells, n = 4 and 6": (
        "M·(Δe − γκ)",
        [("ball", (dim, n, energy * (dim - 1), n, 16)) for dim in (2, 3) for n in (4, 6) for energy in _STRONG],
    ),
    "ball that shrinks from 16 cells to 6, n = 4 and 6": (
        "M·(Δe − γκ)",
        [("ball", (dim, n, -energy, 16, 6)) for dim in (2, 3) for n in (4, 6) for energy in _STRONG],
    ),
    "Avrami's curve, n = 4": (
        "sharp balls from the same nuclei",
        [("avrami_gap", (*size, 5e6, seed)) for size in ((2, 400, 60), (3, 80, 20)) for seed in SEEDS],
    ),
}

# With -interface_cells n, on each seed: name -> the title, the function and its arguments after n
GRAINS_ON_GRIDS = {
    "random-38": ("random grains of 38 cells", "known_answers.growth_on_grid", (384, 100)),
    "random-22": ("random grains of 22 cells", "known_answers.growth_on_grid", (576, 700)),
    **{f"even-{d}": (f"even grains of {d} cells", "polycrystal.even_grains_on_grid", (d,)) for d in (15, 20, 30, 45)},
}
ON_GMSH = {
    **{f"gmsh-circle-{r}": (f"circle, R = {r}", "known_answers.ball_on_gmsh", (2, r)) for r in (20, 40, 80)},
    "gmsh-sphere-16": ("sphere, R = 16", "known_answers.ball_on_gmsh", (3, 16)),
    **{f"gmsh-front-{d}d": (f"flat front in {d}D", "known_answers.front_on_gmsh", (d, 0.02)) for d in (2, 3)},
    "gmsh-even-19": ("even grains of 19 cells", "polycrystal.even_grains_on_gmsh", (3, 144)),
    "gmsh-even-28": ("even grains of 28 cells", "polycrystal.even_grains_on_gmsh", (3, 64)),
}
WIDTHS_ON_GRIDS, WIDTHS_ON_GMSH = (3, 4, 5, 6, 7, 8), (4, 5, 6, 8)
LAW_WITHOUT_DRAG = ((0.01, 2, 40), (0.004, 4, 100))  # ε, the paper's mesh, and the grains

_READ_SHOCKLEY = {"tensions": "read_shockley"}
# name -> the title, the grains, the cells per side, the physical time in cells squared, and the laws
ANNEALING = {
    "isotropic": ("isotropic", 2000, 1024, 100, {}),
    "random": ("Read–Shockley, random", 2000, 1024, 100, _READ_SHOCKLEY),
    "textured": ("Read–Shockley, textured", 2000, 1024, 100, _READ_SHOCKLEY | {"spread": 4}),
    "humphreys": (
        "and Humphreys, textured",
        2000,
        1024,
        100,
        _READ_SHOCKLEY | {"spread": 4, "mobilities": "humphreys"},
    ),
    "few": ("Read–Shockley, textured", 200, 324, 100, _READ_SHOCKLEY | {"spread": 4}),
    "many": ("Read–Shockley, textured", 20_000, 3238, 14, _READ_SHOCKLEY | {"spread": 4}),
}


def _on_seeds(name: str, function: str, arguments: tuple, quick: bool) -> Case:
    seeds = SEEDS[: 2 if quick else None]
    return Case(name, "known_answers.on_seeds", {"function": function, "arguments": arguments, "seeds": seeds})


def known_cases(quick: bool) -> Iterator[Case]:
    for suite, experiment, cases, quick_ones in (
        ("known", "boundaries.boundary_answer", BOUNDARIES, ("junction-1.9", "circle-si", "drop-60")),
        ("known-sharp", "sharp.sharp_answer", SHARP, ("honeycomb", "laplace-2d")),
        ("known-anneal", "anneals.anneal_answer", ANNEALS, ("ramp", "front-4-0.05")),
    ):
        for name in quick_ones if quick else cases:
            _, function, arguments = cases[name]
            if function in RANDOM:
                yield _on_seeds(f"{suite}-{name}", f"{experiment.split('.')[0]}.{function}", arguments, quick)
            else:
                yield Case(f"{suite}-{name}", experiment, {"name": function, "arguments": arguments})
    for group, (_, runs) in enumerate(COLD_WORK.values()):
        for number, (function, arguments) in enumerate(runs[: 1 if quick else None]):
            yield Case(f"known-cold-{group}-{number}", "cold_work.answer", {"name": function, "arguments": arguments})
    for cases, widths in ((GRAINS_ON_GRIDS, WIDTHS_ON_GRIDS), (ON_GMSH, WIDTHS_ON_GMSH)):
        for across, (name, (_, function, arguments)) in product(widths, cases.items()):
            if not quick or (across == 4 and name in ("even-15", "gmsh-circle-20")):
                yield _on_seeds(f"cells-{across}-{name}", function, (across, *arguments), quick)
    for arguments in LAW_WITHOUT_DRAG[: 1 if quick else None]:
        yield _on_seeds(f"known-law-mesh{arguments[1]}", "known_answers.von_neumann_mullins", arguments, quick)
    growth = {"grains": 300, "cells": 256, "left": 100} if quick else {"grains": 5000, "cells": 1152, "left": 700}
    for seed in SEEDS[: 2 if quick else None]:
        yield Case(f"known-normal-growth-{seed}", "sharp.normal_growth", growth | {"seed": seed})


def annealing_cases(quick: bool) -> Iterator[Case]:
    shrink = 4 if quick else 1
    for name, (_, grains, cells, until, laws) in ANNEALING.items():
        size = {"grains": grains // shrink**2, "cells": cells // shrink, "until": until}
        yield Case(f"annealing-{name}", "boundaries.annealing", size | laws)
