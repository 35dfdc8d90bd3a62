"""What is measured, in the order in which it runs. A case may use the results of earlier ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from .printed import TABLE_1, TABLE_2, TABLE_3

STOCK = ("MUMPS LU", "LSC, BoomerAMG", "LSC, CHOLMOD", "selfp, BoomerAMG", "selfp, ICC")
SYSTEM_STEPS = (10, 30)  # while the phases still overlap, and once interfaces have formed
REPEATS = 3

# name -> arguments from coarse to fine
KNOWN_ANSWERS = {
    "flat_profile": [(0.1, 33), (0.1, 129), (0.1, 513)],
    "flat_energy": [(0.1, 33), (0.1, 129), (0.1, 513)],
    "shrinking_circle": [(0.08, 33), (0.04, 101), (0.02, 301)],
    "shrinking_sphere": [(0.08, 25), (0.056, 49), (0.04, 91)],
    "young_angle": [(0.04, 49), (0.04, 129), (0.02, 401)],
    "travelling_junction": [(0.05, 41), (0.035, 81), (0.025, 161)],
    "double_bubble": [(0.025, 65), (0.0125, 161), (0.00625, 401)],
    "honeycomb": [(0.03, 49), (0.015, 129), (0.0075, 321)],
    "von_neumann_mullins": [(0.01, 2, 40), (0.004, 4, 100)],
    "sphere_partition": [(4,), (6,), (12,)],
}


@dataclass
class Case:
    name: str
    experiment: str
    arguments: dict
    ranks: int = 1
    limit: float = 3600  # seconds of wall time


def grains(dim: int, level: int, phases: int, epsilon: float) -> dict:
    return {"dim": dim, "mesh_level": level, "phases": phases, "epsilon": epsilon, "max_time": 2}


def key(options: dict) -> str:
    return "{dim}d-mesh{mesh_level}-n{phases}-eps{epsilon}".format(**options)


def slug(solver: str) -> str:
    return solver.lower().replace(",", "").replace(" ", "-")


class Plan:
    """The full plan, or with ``quick`` a few minutes' worth of the same cases on small meshes."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.headline = {
            "2D": grains(2, 1 if quick else 3, 6, 0.02),
            "3D": grains(3, 1 if quick else 4, 6, 0.04),
        }
        self.table_1 = [grains(2, level, *row) for level in ((1,) if quick else (1, 2, 3)) for row in TABLE_1]
        self.table_2 = [] if quick else [grains(3, level, *row) for level in (2, 3, 4) for row in TABLE_2]
        self.table_3 = [grains(3, level, n, 0.04) for level in ((1,) if quick else (1, 3, 4)) for n in TABLE_3]
        self.histories = [] if quick else [grains(2, 4, *row) for row in ((2, 0.01), (4, 0.01), (6, 0.01), (4, 0.02))]
        cube = {"dim": 3, "mesh_nodes": 21 if quick else 81, "epsilon": 0.04}
        self.scenarios = {
            "junction-2d": {"problem": "junction", "max_time": 5000}
            | ({"mesh_level": 1, "epsilon": 0.02} if quick else {"mesh_level": 4, "epsilon": 0.005}),
            "junction-3d": {"problem": "junction", "max_time": 5000} | cube,
            "sphere": {"problem": "sphere", "max_time": 100} | cube,
        }

    def counted(self) -> Iterator[Case]:
        """Cases that time nothing, and so may run side by side."""
        for options in (*self.table_1, *self.table_2, *(o for o in self.table_3 if o not in self.table_2)):
            names = ["P1", "P2", "P3"] if options["dim"] == 2 else ["P3"] * (options in self.table_2)
            arguments = {"options": options, "names": names, "every": 5, "paper_steps": True, "exact": True}
            yield Case(f"counts-{key(options)}", "counts", arguments)
        for options in self.histories:
            arguments = {
                "options": options,
                "names": ["P1", "P3"],
                "every": 8,
                "paper_steps": False,
                "exact": True,
            }
            yield Case(f"counts-{key(options)}", "counts", arguments)
        for name, options in self.scenarios.items():
            arguments = {
                "options": options,
                "names": ["P3"],
                "every": 10,
                "paper_steps": False,
                "exact": False,
            }
            yield Case(f"counts-{name}", "counts", arguments)
        for name, levels in KNOWN_ANSWERS.items():
            for k, level in enumerate(levels[: 1 if self.quick else None]):
                yield Case(f"known-{name}-{k}", "known_answer", {"name": name, "arguments": level})
        for level in (1, 2) if self.quick else (1, 2, 3, 4):
            options = {
                "mesh_level": level,
                "phases": 4,
                "epsilon": 0.02,
                "dt": 4e-4,
                "dt_adapt": False,
                "max_steps": 30,
            }
            yield Case(f"refined-{level}", "whole_run", {"options": options})
        for ranks in (2, 4) if self.quick else (2, 4, 8, 16):
            options = {
                "problem": "sphere",
                "mesh_nodes": 21 if self.quick else 41,
                "epsilon": 0.04,
                "max_steps": 20,
            }
            yield Case(f"ranks-{ranks}", "many_ranks", {"options": options | {"dt_adapt": False}}, ranks)

    def timed(self, result: Callable[[str], dict], scratch: Path) -> Iterator[Case]:
        def steps(options: dict, **more: object) -> dict:
            return {"options": options, "taus": result(f"counts-{key(options)}").get("dt", []), **more}

        for options in self.headline.values():
            name = key(options)
            for turn, ranks in product(range(1 if self.quick else REPEATS), (1, 2)):
                yield Case(f"headline-{name}-{ranks}rank-{turn}", "replay", steps(options, solver="default"), ranks)
            yield Case(f"paper-{name}", "replay", steps(options, solver="paper", compare=True))
            yield Case(
                f"products-{name}",
                "products",
                steps(options, export=SYSTEM_STEPS, folder=str(scratch / name)),
            )
            for step, solver in product(SYSTEM_STEPS, ("NullSpace", "P3", *STOCK)):
                arguments = {"path": str(scratch / name / f"{step}.petsc"), "solver": solver}
                yield Case(f"system-{name}-{step}-{slug(solver)}", "single_system", arguments, limit=30)
            late = {s: result(f"system-{name}-{SYSTEM_STEPS[-1]}-{slug(s)}").get("best", float("inf")) for s in STOCK}
            short = 5 if self.quick else 25
            for solver in STOCK:  # the best on a single system runs to the end
                limit = 3600 if solver == min(late, key=late.get) else short
                yield Case(
                    f"stock-{name}-{slug(solver)}",
                    "replay",
                    steps(options, solver=solver, compare=True),
                    limit=limit,
                )
            yield Case(f"stock-{name}-vinewtonrsls", "replay_newton", steps(options), limit=short)
        yield from self._sizes()
        for options in {key(o): o for o in (*self.table_3, *self.table_1, *self.table_2)}.values():
            if options not in self.headline.values():
                yield Case(f"default-{key(options)}", "replay", steps(options, solver="default"))
                # Outside Table 3 it is enough to see the paper's method fall behind.
                stop = (
                    3600 if options in self.table_3 else 1.2 * sum(result(f"default-{key(options)}").get("seconds", []))
                )
                yield Case(f"paper-{key(options)}", "replay", steps(options, solver="paper", stop_after=stop))

    def _sizes(self) -> Iterator[Case]:
        yield Case("sphere", "whole_run", {"options": self.scenarios["sphere"], "write": True}, ranks=2)
        voronoi = {"problem": "voronoi", "dt_adapt": False}
        small, large = (65, 203) if self.quick else (257, 813)
        for name, nodes, phases in (("small", small, 8), ("large", large, 8), ("tiled", large, 80)):
            options = voronoi | {
                "mesh_nodes": nodes,
                "epsilon": 2.5 / (nodes - 1),
                "phases": phases,
                "max_steps": 25,
            }
            yield Case(f"size-{name}", "whole_run", {"options": options, "skip": 5})
        mesh = {"mesh_level": 2, "epsilon": 0.01} if self.quick else {"mesh_level": 4, "epsilon": 0.003}
        for name, phases in (("few", 8), ("many", 40 if self.quick else 500)):
            options = voronoi | mesh | {"phases": phases, "max_steps": 10 if self.quick else 40}
            yield Case(f"phases-{name}", "whole_run", {"options": options, "skip": 5, "write": True})
        if not self.quick:
            foam = {
                "dim": 3,
                "mesh_nodes": 101,
                "epsilon": 0.011,
                "phases": 200,
                "lloyd": 5,
                "max_steps": 100,
            }
            yield Case("foam", "whole_run", {"options": foam | {"problem": "voronoi"}, "write": True}, ranks=2)
        level, scale = (1, 2) if self.quick else (2, 1)
        for name, options in {
            "bubble": {"problem": "bubbles", "mesh_level": level, "epsilon": 0.0125 * scale},
            "junction": {"problem": "junction", "mesh_level": 1, "epsilon": 0.02}
            if self.quick
            else {"problem": "junction", "mesh_level": 3, "epsilon": 0.005},
            "foam": {
                "problem": "voronoi",
                "phases": 50,
                "lloyd": 5,
                "volumes": "equal",
                "mesh_level": level,
                "epsilon": 0.01 * scale,
            },
        }.items():
            yield Case(f"steady-{name}", "steady", {"options": options})
