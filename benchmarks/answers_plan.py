"""The known answers for real boundaries and sharp measures, and what real boundaries cost."""

from collections.abc import Iterator

from .case import Case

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
        f"front-{across}-{force}": (f"flat front, K = {across}, f = {force}", "flat_front", (2, across, force))
        for across in (4, 6)
        for force in (0.01, 0.05, 0.125)
    },
    **{
        f"front-3d-{across}-{force}": (f"the same in 3D, K = {across}, f = {force}", "flat_front", (3, across, force))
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


def known_cases(quick: bool) -> Iterator[Case]:
    for name, (_, function, arguments) in BOUNDARIES.items():
        if not quick or name in ("junction-1.9", "circle-si", "drop-60"):
            yield Case(f"known-{name}", "boundaries.boundary_answer", {"name": function, "arguments": arguments})
    for name, (_, function, arguments) in SHARP.items():
        if not quick or name in ("honeycomb", "laplace-2d"):
            yield Case(f"known-sharp-{name}", "sharp.sharp_answer", {"name": function, "arguments": arguments})
    for name, (_, function, arguments) in ANNEALS.items():
        if not quick or name in ("ramp", "front-4-0.05"):
            yield Case(f"known-anneal-{name}", "anneals.anneal_answer", {"name": function, "arguments": arguments})
    growth = {"grains": 300, "cells": 256, "left": 100} if quick else {"grains": 5000, "cells": 1152, "left": 700}
    yield Case("known-normal-growth", "sharp.normal_growth", growth)


def annealing_cases(quick: bool) -> Iterator[Case]:
    shrink = 4 if quick else 1
    for name, (_, grains, cells, until, laws) in ANNEALING.items():
        size = {"grains": grains // shrink**2, "cells": cells // shrink, "until": until}
        yield Case(f"annealing-{name}", "boundaries.annealing", size | laws)
