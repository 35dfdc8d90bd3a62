"""The tables of known answers for real boundaries, sharp measures and random cases, and of what boundaries cost."""

import numpy as np
from numpy.typing import ArrayLike

from ..answers_plan import (
    ANNEALING,
    ANNEALS,
    BOUNDARIES,
    COLD_WORK,
    GRAINS_ON_GRIDS,
    IN_DEGREES,
    LAW_WITHOUT_DRAG,
    ON_GMSH,
    SEEDS,
    SHARP,
    WIDTHS_ON_GMSH,
    WIDTHS_ON_GRIDS,
)
from ..plan import Plan
from .markdown import Store, table


def spread(values: ArrayLike, digits: int, unit: str = "", sign: str = "") -> str:
    """The mean, and if there are several values their sample standard deviation."""
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if np.size(values) > 1 else ""
    return f"{np.mean(values):{sign}.{digits}f}{deviation}{unit}"


def _percent(result: dict) -> np.ndarray:
    return 100 * (np.divide(result["computed"], result["exact"]) - 1)


def _error(function: str, result: dict) -> tuple[np.ndarray, str]:
    """The error on each seed, and its unit."""
    if function in IN_DEGREES:
        return np.subtract(result["computed"], result["exact"]), "°"
    return _percent(result), "%"


def _errors(store: Store, suite: str, cases: dict, digits: int) -> str:
    rows = []
    for name, (title, function, _) in cases.items():
        if result := store(f"{suite}-{name}"):
            computed, exact = result["computed"], result["exact"]
            error, unit = _error(function, result)
            values = (f"{np.mean(value):.{2 * digits}g}" for value in (computed, exact))
            rows.append([title, *values, spread(error, digits, unit, "+")])
    return table(["case", "computed", "exact", "error"], rows)


def _ranges(store: Store, suite: str, cases: dict, groups: dict[str, tuple[str, str]]) -> str:
    """The range of the errors in each group. ``groups`` gives the case and the reference for a function's name."""
    rows = []
    for group, texts in groups.items():
        results = [store(f"{suite}-{name}") for name, (_, function, _) in cases.items() if function == group]
        if errors := [_error(group, result) for result in results if result]:
            means = sorted(error.mean() for error, _ in errors)
            unit = errors[0][1]
            ends = dict.fromkeys(f"{mean:+.2f}{unit}" for mean in (means[0], means[-1]))
            rows.append([*texts, " to ".join(ends)])
    return table(["case", "reference", "error"], rows)


def _speeds(store: Store, cases: dict, widths: tuple[int, ...]) -> str:
    def cell(result: dict) -> str:
        return spread(_percent(result), 1, "%", "+") if result else ""

    rows = [[title, *(cell(store(f"cells-{k}-{name}")) for k in widths)] for name, (title, *_) in cases.items()]
    return table(["case", *(f"n = {k}" for k in widths)], (row for row in rows if any(row[1:])))


def grains_on_grids(plan: Plan, store: Store) -> str:
    return _speeds(store, GRAINS_ON_GRIDS, WIDTHS_ON_GRIDS)


def on_gmsh(plan: Plan, store: Store) -> str:
    return _speeds(store, ON_GMSH, WIDTHS_ON_GMSH)


def grain_growth(plan: Plan, store: Store) -> str:
    """Von Neumann and Mullins' slope with `-epsilon`, and so without the junction drag, at the tolerance 1e-3."""
    rows = [
        [grains, f"Mesh {level}", epsilon, f"{np.mean(result['computed']):.3f}", spread(_percent(result), 1, "%", "+")]
        for epsilon, level, grains in LAW_WITHOUT_DRAG
        if (result := store(f"known-law-mesh{level}"))
    ]
    return table(["grains", "mesh", "ε", "fitted slope", "against π/3"], rows)


def real_boundaries(plan: Plan, store: Store) -> str:
    """The junction's exact speed is π less Young's angle in the grain that grows, and of three tensions the first is
    between the two grains that are eaten. A circle's d(R²)/dt is −2·m·s, for the mobility m and the tension s. The
    hold is the largest pressure dE/dV on a boundary that is pushed off a lattice of particles, against the forces
    2·s·sin β on a disc and π·r·s·sin 2β on a sphere, at the latitude β. Misorientations are over a million pairs of
    20,000 grains. `benchmarks/answers_plan.py` has the grids."""
    return _errors(store, "known", BOUNDARIES, 2)


def boundary_errors(plan: Plan, store: Store) -> str:
    """A summary of `real_boundaries`."""
    groups = {
        "junction": ("speed of a junction, tensions 0.1 to 1.9", "the exact travelling shape"),
        "circle": ("shrinking circle, tensions 0.1 to 3, mobilities 0.01 and 1", "curvature flow"),
        "circle_in_si_units": ("the same in SI units", "curvature flow"),
        "drop": ("contact angle of a drop, 30° to 150°", "Young's law"),
        "zener": ("largest pressure that particles hold", "the force on a disc or sphere"),
        "mackenzie": ("mean and largest cubic misorientation", "Mackenzie's distribution"),
    }
    return _ranges(store, "known", BOUNDARIES, groups)


def sharp_measures(plan: Plan, store: Store) -> str:
    return _errors(store, "known-sharp", SHARP, 3)


def anneals(plan: Plan, store: Store) -> str:
    """The circle's area is in m², and a front's speed in m/s under the driving force f. Avrami's exponent is one fit
    to the mean of four runs of 500 grains in 1D, eight of 50 on 1536² cells, or six of 6 on 192³, so it has no
    spread. `benchmarks/experiments/anneals.py` defines each reference."""
    return _errors(store, "known-anneal", ANNEALS, 2)


def anneal_errors(plan: Plan, store: Store) -> str:
    """A summary of `anneals`."""
    groups = {
        "circle_in_a_furnace": ("area that a circle loses through a ramp and a hold", "2πγ∫M dt"),
        "flat_front": ("speed of a flat front, 2D and 3D, n = 4 and 6", "M·Δe"),
        "avrami": ("Avrami's exponent, 1D to 3D, n = 4", "Avrami's law for sharp balls"),
    }
    return _ranges(store, "known-anneal", ANNEALS, groups)


def cold_work_errors(plan: Plan, store: Store) -> str:
    """Fronts under a strong stored energy: the range of the errors in each group of cases."""
    rows = []
    for group, (title, (reference, runs)) in enumerate(COLD_WORK.items()):
        results = [result for number in range(len(runs)) if (result := store(f"known-cold-{group}-{number}"))]
        if "gap" in results[0]:
            ends = [f"{end(result['gap'] for result in results):+.3f}" for end in (min, max)]
        else:
            ends = [f"{end(result['computed'] / result['exact'] - 1 for result in results):+.1%}" for end in (min, max)]
        rows.append([title, reference, " to ".join(ends)])
    return table(["case", "reference", "error"], rows)


def normal_growth(plan: Plan, store: Store) -> str:
    """Periodic Voronoi grains on 1152² cells with n = 4, over the last three quarters of the time."""
    runs = [run for seed in SEEDS if (run := store(f"known-normal-growth-{seed}"))]
    grains = "{grains:,} to {left:,}".format(**runs[0]["case"]["arguments"])
    off, sides = np.transpose([(run["off_the_line"], run["sides"]) for run in runs])
    exponents = [run["exponent"] for run in runs]
    exponent = "no fit" if None in exponents else spread(exponents, 3)  # A short run may have too few frames.
    row = [grains, spread(100 * off, 1, "%"), exponent, spread(sides, 3)]
    return table(["grains", "mean area: farthest from a line in time", "exponent of the radius", "mean sides"], [row])


def annealing(plan: Plan, store: Store) -> str:
    """Periodic Voronoi grains in 2D, of 23 cells each way, with six cells across an interface, the longest steps and
    the tolerance 1e-9. "Textured" orientations scatter by 4° about each axis, so that nearly every boundary is a
    low-angle one, and nearly every tile takes the dearer exchanges between pairs of phases."""
    rows, plain = [], store("annealing-isotropic")
    for name, (title, *_) in ANNEALING.items():
        run = store(f"annealing-{name}")
        grains, steps = run["case"]["arguments"]["grains"], len(run["seconds"])
        alike = grains == plain["case"]["arguments"]["grains"]
        ratios = [run["unknowns"] / plain["unknowns"], sum(run["seconds"]) / sum(plain["seconds"])]
        cost = [f"{run['first_step']:.3f}", steps, f"{run['unknowns'] // steps:,}", f"{sum(run['seconds']):.1f}"]
        rows.append([title, f"{grains:,}", *cost, *(f"{ratio:.2f}" if alike else "" for ratio in ratios)])
    header = ["boundaries", "grains", "step (h²)", "steps", "unknowns", "seconds", "× the unknowns", "× the time"]
    return table(header, rows)


TABLES = [grains_on_grids, on_gmsh, grain_growth, real_boundaries, sharp_measures, anneals, normal_growth, annealing]
TABLES += [boundary_errors, anneal_errors, cold_work_errors]
