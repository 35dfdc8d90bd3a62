"""What is measured, in the order in which it runs. A case may use the results of earlier ones."""

import re
from collections.abc import Callable, Iterator
from itertools import product
from math import inf, pi, prod, sin
from pathlib import Path

from .answers_plan import annealing_cases, known_cases
from .case import Case
from .hosts_plan import host_cases
from .metals_plan import counted_metals, timed_metals
from .polycrystal_plan import Polycrystals
from .resolution_plan import counted_resolution, timed_resolution
from .studies_plan import counted_studies, timed_studies
from .tables.printed import TABLE_1, TABLE_2, TABLE_3
from .turns_plan import turns_cases

STOCK = ("MUMPS LU", "LSC, BoomerAMG", "LSC, CHOLMOD", "LSC, ICC(8)", "LSC, SSOR", "selfp, BoomerAMG", "selfp, ICC")
OURS = ("NullSpace", "P3", "P3, Cholesky", "P3, ICC(8)", "P3, SSOR")
SYSTEM_STEPS = (10, 30)  # while the phases still overlap, and once interfaces have formed
REPEATS = 3
# The ways in which a timed case is run: name -> what Case is told
WAYS: dict[str, dict] = {
    "release": {"tree": "release"},
    "now": {},
    "threads": {"environment": {"OMP_NUM_THREADS": "2"}},
    "two": {"ranks": 2},
}
ON_A_BAND = {"pdas_engine": "band"}
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
VECTOR_CASES = ("grain growth, 2D", "grain growth, 3D, to 1e-3")
COMMANDS = {  # the README's, and a short run on a large box
    "growth": "-problem voronoi -phases 1000 -mesh_nodes 513 -periodic -interface_cells 4 -conserve_mass false "
    "-pdas_kkt_tol 1e-3 -dt 1 -max_physical_time 0.002",
    "foam": "-problem voronoi -dim 3 -phases 27 -lloyd 20 -mesh_nodes 49 -periodic -interface_cells 5 -volumes equal "
    "-steady -steady_tol 1e-3",
    "partition": "-domain disc -problem voronoi -phases 7 -volumes equal -steady -tries 5",
    "large": "-problem voronoi -dim 3 -phases 200 -mesh_nodes 129 -periodic -interface_cells 4 -conserve_mass false "
    "-max_steps 5",
}
COMMAND_WAYS = {"now": WAYS["now"], "threads": WAYS["threads"], "release-threads": WAYS["release"] | WAYS["threads"]}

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
}

# With -interface_cells n: title -> the function and its arguments after n
ON_GRIDS = {
    "circle, R = 20": ("ball_on_grid", 2, 20),
    "circle, R = 40": ("ball_on_grid", 2, 40),
    "circle, R = 80": ("ball_on_grid", 2, 80),
    "circle, R = 160": ("ball_on_grid", 2, 160),
    "circle, R = 40, tolerance 1e-2": ("ball_on_grid", 2, 40, 1e-2),
    "circle, R = 40, tolerance 1e-3": ("ball_on_grid", 2, 40, 1e-3),
    "circle, R = 40, tolerance 1e-4": ("ball_on_grid", 2, 40, 1e-4),
    "sphere, R = 16": ("ball_on_grid", 3, 16),
    "sphere, R = 24": ("ball_on_grid", 3, 24),
    "sphere, R = 40": ("ball_on_grid", 3, 40),
    "sphere, R = 64": ("ball_on_grid", 3, 64),
    "flat front in 1D": ("front_on_grid", 1, 0.02),
    "flat front in 1D, a quarter of the force": ("front_on_grid", 1, 0.005),
    "flat front in 1D, four times the force": ("front_on_grid", 1, 0.08),
    "flat front in 2D": ("front_on_grid", 2, 0.02),
    "flat front in 3D": ("front_on_grid", 3, 0.02),
    "flat front in 2D, a quarter of the force": ("front_on_grid", 2, 0.005),
    "diagonal front in 2D": ("front_on_grid", 2, 0.02, True),
    "diagonal front in 2D, a quarter of the force": ("front_on_grid", 2, 0.005, True),
}
CELLS_ACROSS = (3, 4, 5, 6, 7, 8)


def grains(dim: int, level: int, phases: int, epsilon: float) -> dict:
    return {"dim": dim, "mesh_level": level, "phases": phases, "epsilon": epsilon, "max_time": 2}


def key(options: dict) -> str:
    return "{dim}d-mesh{mesh_level}-n{phases}-eps{epsilon}".format(**options)


def slug(title: str) -> str:
    return "-".join(re.findall(r"\w+", title.lower()))


def _longest_steps(dim: int, cells: int, phases: int, across: int, steps: int, **more: object) -> dict:
    """Voronoi cells on a periodic grid. ε is that of -interface_cells, but without its junction drag, so that
    every release takes the same steps."""
    epsilon = 1 / cells / (2 * sin(pi / (2 * across)))
    options = {"problem": "voronoi", "dim": dim, "mesh_nodes": cells + 1, "periodic": True, "phases": phases}
    return {"options": options | {"epsilon": epsilon, **more}, "taus": [1e6 * epsilon**2] * steps}


def cold_solves(result: Callable[[str], dict], name: str, step: int) -> dict[str, dict]:
    most, mumps = (result(f"system-{name}-{step}{more}").get("solvers", {}) for more in ("", "-mumps"))
    return most | mumps


def best_stock(result: Callable[[str], dict], name: str) -> str:
    """The stock solver with the least product of times on a headline case's single systems."""
    systems = [cold_solves(result, name, step) for step in SYSTEM_STEPS]
    return min(STOCK, key=lambda solver: prod(system.get(solver, {}).get("best", inf) for system in systems))


class Plan:
    """The full plan, or with ``quick`` ten minutes' worth of the same cases on small meshes."""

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
        half = 2 if quick else 1
        growth = {
            "2D": (2, 256 // half, 100 // half**2, 6, 100 // half),
            "3D": (3, 64 // half, 100 // half**3, 5, 8),
        } | ({} if quick else {"2D, large": (2, 1024, 1600, 6, 20), "3D, large": (3, 128, 200, 4, 8)})
        self.on_grids = {
            **{f"grain growth, {name}": _longest_steps(*size, conserve_mass=False) for name, size in growth.items()},
            **{
                f"grain growth, {name}, to 1e-3": _longest_steps(*growth[name], conserve_mass=False, pdas_kkt_tol=1e-3)
                for name in ("2D", "3D")
            },
            "foam, 3D": _longest_steps(3, 64 // half, 50 // half**3, 5, 10, lloyd=5),
        }
        self.polycrystals = Polycrystals(quick)

    def counted(self) -> Iterator[Case]:
        """Cases that time nothing, and so may run side by side."""
        for options in (*self.table_1, *self.table_2, *(o for o in self.table_3 if o not in self.table_2)):
            names = ["P1", "P2", "P3"] if options["dim"] == 2 else ["P3"] * (options in self.table_2)
            arguments = {"options": options, "names": names, "every": 5, "paper_steps": True, "exact": True}
            yield Case(f"counts-{key(options)}", "methods.counts", arguments)
        for options in self.histories:
            arguments = {
                "options": options,
                "names": ["P1", "P3"],
                "every": 8,
                "paper_steps": False,
                "exact": True,
            }
            yield Case(f"counts-{key(options)}", "methods.counts", arguments)
        for name, options in self.scenarios.items():
            arguments = {
                "options": options,
                "names": ["P3"],
                "every": 10,
                "paper_steps": False,
                "exact": False,
            }
            yield Case(f"counts-{name}", "methods.counts", arguments)
        for name, levels in KNOWN_ANSWERS.items():
            for k, level in enumerate(levels[: 1 if self.quick else None]):
                yield Case(f"known-{name}-{k}", "known_answers.known_answer", {"name": name, "arguments": level})
        yield from known_cases(self.quick)
        yield from counted_metals(self.quick)
        yield from counted_studies(self.quick)
        yield from counted_resolution(self.quick)
        for across, (title, (name, *rest)) in product((4,) if self.quick else CELLS_ACROSS, ON_GRIDS.items()):
            arguments = {"name": name, "arguments": [across, *rest]}
            yield Case(f"cells-{across}-{slug(title)}", "known_answers.known_answer", arguments)
        for level in (1, 2) if self.quick else (1, 2, 3, 4):
            options = {
                "mesh_level": level,
                "phases": 4,
                "epsilon": 0.02,
                "dt": 4e-4,
                "dt_adapt": False,
                "max_steps": 30,
                **ON_A_BAND,
            }
            yield Case(f"refined-{level}", "stepping.whole_run", {"options": options})
        for ranks in (2, 4) if self.quick else (1, 2, 4, 8, 16):
            options = {
                "problem": "sphere",
                "mesh_nodes": 21 if self.quick else 41,
                "epsilon": 0.04,
                "max_steps": 20,
                **ON_A_BAND,
            }
            yield Case(f"ranks-{ranks}", "methods.many_ranks", {"options": options | {"dt_adapt": False}}, ranks)

    def timed(self, result: Callable[[str], dict], scratch: Path, openphase: Path | None) -> Iterator[Case]:
        def steps(options: dict) -> dict:
            return {"options": options, "taus": result(f"counts-{key(options)}").get("dt", [])}

        headline = {f"headline, {title}": steps(options) for title, options in self.headline.items()}
        stepped = headline | self.on_grids
        turns = range(1 if self.quick else REPEATS)
        yield from turns_cases(self.quick, scratch)
        for turn, (title, arguments), way in product(turns, stepped.items(), ("now", "threads", "two")):
            yield Case(f"steps-{slug(title)}-{way}-{turn}", "stepping.given_steps", arguments, **WAYS[way])
        for turn, title, name in product(turns, VECTOR_CASES, INSTRUCTION_SETS):
            forced = {"environment": {"PETSC_PDAS_VECTORS": name}}
            yield Case(f"vector-{slug(title)}-{name}-{turn}", "stepping.given_steps", stepped[title], **forced)
        for turn, (name, line), way in product([] if self.quick else turns, COMMANDS.items(), COMMAND_WAYS):
            yield Case(f"command-{name}-{way}-{turn}", "stepping.command", {"line": line}, **COMMAND_WAYS[way])
        yield from self.polycrystals.cases(result, openphase, scratch)
        for options in self.headline.values():
            yield from self._solvers(key(options), steps(options), result, scratch)
        yield from host_cases(self.quick)
        yield from self._sizes()
        yield from annealing_cases(self.quick)
        yield from timed_metals(self.quick)
        yield from timed_studies(self.quick)
        yield from timed_resolution(self.quick)
        for options in self.table_3:
            yield Case(f"table3-{key(options)}", "stepping.given_steps", steps(options | {"pdas_method": "paper"}))

    def _solvers(self, name: str, steps: dict, result: Callable[[str], dict], scratch: Path) -> Iterator[Case]:
        export = {"export": SYSTEM_STEPS, "folder": str(scratch / name)}
        yield Case(f"profile-{name}", "methods.profile", steps | export)
        for step in SYSTEM_STEPS:
            system = {"path": str(scratch / name / f"{step}.petsc"), "turns": 5}
            yield Case(f"system-{name}-{step}", "peers.single_system", system | {"solvers": [*OURS, *STOCK[1:]]})
            alone = system | {"solvers": STOCK[:1], "turns": 1}  # since MUMPS may take very long, or fail
            yield Case(f"system-{name}-{step}-mumps", "peers.single_system", alone, limit=30)
            ours = system | {"solvers": ["NullSpace"]}
            for turn, way in product(range(1 if self.quick else REPEATS), ("release", "now", "threads")):
                yield Case(f"nullspace-{name}-{step}-{way}-{turn}", "peers.single_system", ours, **WAYS[way])
        banded = steps | {"options": steps["options"] | ON_A_BAND}
        for turn in range(1 if self.quick else REPEATS):
            yield Case(f"run-{steps['options']['dim']}d-band-{turn}", "stepping.given_steps", banded)
        for solver in dict.fromkeys(("selfp, ICC", best_stock(result, name))):
            yield Case(f"run-{name}-fast-{slug(solver)}", "methods.replay", steps | {"method": "fast", "stock": solver})
        solver = best_stock(result, name)
        yield Case(f"run-{name}-paper-{slug(solver)}", "methods.replay", steps | {"method": "paper", "stock": solver})
        yield Case(f"run-{name}-paper", "methods.replay", steps | {"method": "paper"})
        yield Case(f"run-{name}-vinewtonrsls", "methods.replay_newton", steps, limit=10 if self.quick else 60)

    def _sizes(self) -> Iterator[Case]:
        yield Case("size-sphere", "stepping.whole_run", {"options": self.scenarios["sphere"], "write": True}, ranks=2)
        voronoi = {"problem": "voronoi", "dt_adapt": False}
        small, large = (65, 203) if self.quick else (257, 813)
        for name, nodes, phases in (("small", small, 8), ("large", large, 8), ("tiled", large, 80)):
            options = voronoi | {
                "mesh_nodes": nodes,
                "epsilon": 2.5 / (nodes - 1),
                "phases": phases,
                "max_steps": 25,
            }
            yield Case(f"size-{name}", "stepping.whole_run", {"options": options, "skip": 5})
        mesh = {"mesh_level": 2, "epsilon": 0.01} if self.quick else {"mesh_level": 4, "epsilon": 0.003}
        for name, phases in (("few", 8), ("many", 40 if self.quick else 500)):
            options = voronoi | mesh | {"phases": phases, "max_steps": 10 if self.quick else 40}
            yield Case(f"size-phases-{name}", "stepping.whole_run", {"options": options, "skip": 5, "write": True})
        if not self.quick:
            foam = {
                "problem": "voronoi",
                "dim": 3,
                "mesh_nodes": 101,
                "epsilon": 0.011,
                "phases": 200,
                "lloyd": 5,
                "max_steps": 100,
            }
            yield Case("size-foam", "stepping.whole_run", {"options": foam, "write": True}, ranks=2)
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
            yield Case(f"steady-{name}", "methods.steady", {"options": options})
