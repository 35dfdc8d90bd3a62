"""The errors of the energy by inclination, and what the features of real metals cost."""

from collections.abc import Iterator
from itertools import product

from .case import Case

DELTA = 0.05
WIDTHS = (4, 6, 8)
# The case and the mesh -> the function, and its arguments before and after the cells across an interface
INCLINED = {
    ("Wulff shape, R = 40", "2D grid"): ("wulff_shape", (2,), (40,)),
    ("Wulff shape, R = 40", "triangles"): ("wulff_shape", (2,), (40, True)),
    ("Wulff shape, R = 32", "3D grid"): ("wulff_shape", (3,), (32,)),
    ("Wulff shape, R = 20", "tetrahedra"): ("wulff_shape", (3,), (20, True)),
    ("its shrinking rate", "2D grid"): ("shrinking_rate", (2,), (40,)),
    ("its shrinking rate", "triangles"): ("shrinking_rate", (2,), (40, True)),
    ("its shrinking rate", "3D grid"): ("shrinking_rate", (3,), (32,)),
    ("its shrinking rate", "tetrahedra"): ("shrinking_rate", (3,), (20, True)),
    ("its speed along an axis, over that along the diagonal", "2D grid"): ("side_and_corner", (), (40,)),
    ("Herring's angles, in a box of 240", "2D grid"): ("herring_angles", (2,), (240,)),
    ("Herring's angles, in a box of 240", "triangles"): ("herring_angles", (2,), (240, True)),
}

FEATURES = {
    "inclination": "`-anisotropy 0.05`",
    "twins": "`sigma3=0.05`, against the plain laws",
    "cold work": "3 to 5 MJ/m³ on cells of 1 µm",
    "temperature": "a function for the temperature, against one value",
}
SIZES = {2: (512, 400), 3: (96, 60)}  # the cells along a side and the grains, by dimension
TOLERANCES = (1e-9, 1e-3)


def cost_name(feature: str, dim: int, tolerance: float) -> str:
    return f"metals-cost-{feature.split()[0]}-{dim}d-{tolerance:g}"


def counted_metals(quick: bool) -> Iterator[Case]:
    for (row, (function, before, after)), across in product(enumerate(INCLINED.values()), WIDTHS):
        if not quick or (row, across) == (0, 6):
            arguments = {"name": function, "arguments": (DELTA, *before, across, *after)}
            yield Case(f"metals-inclined-{row}-{across}", "inclination.inclination_answer", arguments)


def timed_metals(quick: bool) -> Iterator[Case]:
    for feature, (dim, (cells, grains)), tolerance in product(FEATURES, SIZES.items(), TOLERANCES):
        if not quick or (dim, tolerance) == (2, 1e-3):
            size = {"dim": dim, "cells": cells, "grains": grains, "tolerance": tolerance}
            yield Case(cost_name(feature, dim, tolerance), "metal_steps.cost", {"feature": feature} | size)
