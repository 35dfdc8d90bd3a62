"""Adapted meshes, and the estimates of errors."""

from collections.abc import Iterator

from .answers_plan import SEEDS
from .case import Case

_DISC = "-domain disc -initial benchmarks/experiments/partitions.py:disc -volumes equal -steady"
_BALL = _DISC.replace("disc", "ball")
# name -> the title, the options, and the nodes across a uniform mesh with as many cells across an interface
PARTITIONS = {
    "disc": ("disc in 7, ε = 0.002", f"{_DISC} -epsilon 0.002", 1933),
    "ball": ("ball in 8, ε = 0.0205", f"{_BALL} -epsilon 0.0205", 215),
}
QUICK_PARTITIONS = {"disc": ("disc in 7, ε = 0.016", f"{_DISC} -epsilon 0.016", 243)}
SHRINKING = (0.01, 0.005)

# The paper's mesh that adaptation reaches from Mesh 1, and the ε that asks for it
COUNTED = ((3, 0.012), (4, 0.006))
COUNTED_PHASES = (4, 6)

# name -> the title, the function and its arguments after the seed
VERIFIED = {
    "grains-12": ("200 grains of 12 cells", "polycrystal", (2, 200, 170, 0.003, (1020, 8))),
    "grains-20": ("200 grains of 20 cells", "polycrystal", (2, 200, 284, 0.003, (1020, 8))),
    "laws-20": ("the same, textured, with the laws", "polycrystal", (2, 200, 284, 0.003, (1020, 8), True)),
    "grains-3d": ("100 grains of 14 cells in 3D", "polycrystal", (3, 100, 64, 0.01, (160, 5))),
    "circle": ("shrinking circle", "circle", ({"mesh_nodes": 129, "interface_cells": 4},)),
    "circle-adapt": ("the same, adapted", "circle", ({"adapt": True, "epsilon": 0.01},)),
    "nucleus": ("growing nucleus", "nucleus", ({"mesh_nodes": 193, "interface_cells": 4},)),
    "bubble": ("double bubble", "double_bubble", ({"mesh_nodes": 193, "interface_cells": 6},)),
    "disc": ("disc in 7 equal areas, adapted", "disc_in_seven", ({"adapt": True, "epsilon": 0.01},)),
    "sphere": ("single arcs on a sphere, adapted", "sphere_in_four", ({"adapt": True, "epsilon": 0.02},)),
    "kelvin": ("Kelvin's foam", "kelvin", ({"mesh_nodes": 65, "interface_cells": 5},)),
}


def counted_resolution(quick: bool) -> Iterator[Case]:
    for level, epsilon in COUNTED[: 1 if quick else None]:
        meshes = {
            "uniform": {"mesh_level": level},
            "adapted": {"mesh_level": 1, "adapt": True},
            "graded": {"mesh": "graded", "adapt": True},
        }
        for phases in COUNTED_PHASES[: 1 if quick else None]:
            for name, options in meshes.items():
                arguments = {"phases": phases, "options": options | {"epsilon": epsilon}}
                yield Case(f"adapt-counts-{level}-{phases}-{name}", "resolution.adapted_counts", arguments)


def timed_resolution(quick: bool) -> Iterator[Case]:
    for epsilon in SHRINKING[: 1 if quick else None]:
        yield Case(f"adapt-shrinking-{epsilon}", "resolution.shrinking_disc", {"epsilon": epsilon})
    for name, (_, line, nodes) in (QUICK_PARTITIONS if quick else PARTITIONS).items():
        yield Case(f"adapt-{name}", "resolution.partition", {"line": f"{line} -adapt -interface_cells 6"})
        yield Case(f"adapt-{name}-uniform", "resolution.partition", {"line": f"{line} -mesh_nodes {nodes}"}, limit=1200)
    for name, (_, function, arguments) in VERIFIED.items():
        if not quick or name in ("circle", "bubble"):
            seeds = SEEDS[: 2 if quick else None]
            yield Case(
                f"verify-{name}", "resolution.verified", {"name": function, "arguments": arguments, "seeds": seeds}
            )
