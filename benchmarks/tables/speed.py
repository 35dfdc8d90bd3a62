"""The tables of times against the last release, the paper's method and stock PETSc, and of the targets."""

import numpy as np

from ..plan import BUILDS, OURS, REPEATS, STOCK, SYSTEM_STEPS, VECTOR_CASES, Plan, best_stock, cold_solves, key, slug
from .markdown import Store, table
from .polycrystal import matches, same_grid_gain

_RECOMMENDED = "P3, Cholesky", "P3, ICC(8)", "P3, SSOR"


def _step_times(store: Store, title: str, build: str, suite: str = "steps") -> np.ndarray:
    """The time of each step: its median over the repeated runs."""
    name = f"{suite}-{slug(title)}-{build}"
    runs = [run["seconds"] for turn in range(REPEATS) if (run := store(f"{name}-{turn}"))]
    if not runs:
        raise KeyError(name)
    return np.median(runs, axis=0)


def _titles(plan: Plan) -> list[str]:
    return [*(f"headline, {title}" for title in plan.headline), *plan.on_grids]


def _gain(store: Store, title: str, slower: str, quicker: str) -> float:
    return _step_times(store, title, slower).sum() / _step_times(store, title, quicker).sum()


def _systems(plan: Plan, store: Store) -> list[dict[str, dict]]:
    return [cold_solves(store, key(options), step) for options in plan.headline.values() for step in SYSTEM_STEPS]


def _cold_gain(system: dict[str, dict], ours: tuple[str, ...]) -> float:
    return min(system[name]["best"] for name in STOCK if name in system) / min(system[name]["best"] for name in ours)


def machine(plan: Plan, store: Store) -> str:
    result = store(f"steps-{slug(_titles(plan)[0])}-now-0")
    versions = ", ".join(f"{name} {version}" for name, version in result["versions"].items())
    return "Measured on {cores} cores of an {cpu} with {gigabytes} GB, with {}.".format(versions, **result["hardware"])


def targets(plan: Plan, store: Store) -> str:
    def row(what: str, goal: float, values: list[float]) -> list[str]:
        verdict = "not measured" if not values else "met" if min(values) >= goal else "**missed**"
        return [what, f"{goal:g}×", ", ".join(f"{value:.3g}×" for value in values), verdict]

    titles, systems = _titles(plan), _systems(plan, store)
    dims = [dim for dim in (2, 3) if "seconds" in store(f"grid-{dim}d-openphase")]
    same_error = [min(theirs.seconds / ours.seconds for theirs, ours in matches(plan, store, dim)) for dim in dims]
    rows = [
        row("stepping, against release 1.0.0 (five cases)", 4, [_gain(store, t, "release", "now") for t in titles]),
        row("two ranks against one (the same five)", 1.6, [_gain(store, t, "now", "two") for t in titles]),
        row("against OpenPhase on the same grid (2D, 3D)", 7, [same_grid_gain(store, dim) for dim in dims]),
        row("against OpenPhase at no greater error, at least (2D, 3D)", 20, same_error),
        row("cold solve, `NullSpace` against the best stock PC", 2, [_cold_gain(s, ("NullSpace",)) for s in systems]),
        row("the same for `P3` with the recommended inner solver", 1, [_cold_gain(s, _RECOMMENDED) for s in systems]),
    ]
    return table(["what", "target", "measured", ""], rows)


def stepping(plan: Plan, store: Store) -> str:
    rows = []
    for title in _titles(plan):
        now = store(f"steps-{slug(title)}-now-0")
        times = [_step_times(store, title, build).sum() for build in ("release", "now", "two")]
        sizes = [now["steps"], f"{now['unknowns'] // now['steps']:,}"]
        rows.append([title, *sizes, *(f"{time:.3g}" for time in times), f"{1e6 * times[1] / now['unknowns']:.2f}"])
    return table(["case", "steps", "unknowns", "1.0.0 (s)", "now", "two ranks", "µs per step and unknown"], rows)


def vector_instructions(plan: Plan, store: Store) -> str:
    rows = [
        [title, *(f"{_step_times(store, title, build, 'vector').sum():.3g}" for build in BUILDS)]
        for title in VECTOR_CASES
    ]
    return table(["case", "vectoriser off (s)", "default build", "`-O3 -march=native`"], rows)


def whole_runs(plan: Plan, store: Store) -> str:
    rows = []
    for title, options in plan.headline.items():
        name, default = key(options), _step_times(store, f"headline, {title}", "now")
        best = best_stock(store, name)
        runs = {("default", solver): f"fast-{slug(solver)}" for solver in ("selfp, ICC", best)}
        runs |= {("paper's", best): f"paper-{slug(best)}", ("paper's", "P3, AMG"): "paper"}
        for (method, solver), suffix in (runs | {("`vinewtonrsls`", "MUMPS LU"): "vinewtonrsls"}).items():
            run = store(f"run-{name}-{suffix}")
            seconds = run.get("seconds", [])
            figures = [run.get("cause", run["status"]), "", ""]
            if seconds:
                ratio = sum(seconds) / default[: len(seconds)].sum()
                figures = [f"{sum(seconds):.0f}", f"{ratio:.3g}", f"{run['difference']:.0e}"]
            rows.append([title, method, solver, f"{len(seconds)} of {len(default)}", *figures])
    return table(["case", "method", "linear solver", "steps done", "seconds", "× default", "difference"], rows)


def single_systems(plan: Plan, store: Store) -> str:
    cases = [(title, f"system-{key(o)}-{step}") for title, o in plan.headline.items() for step in SYSTEM_STEPS]

    def cell(system: dict[str, dict], solver: str, name: str) -> str:
        if solver in system:
            return "{best:.3g} ({iterations})".format(**system[solver])
        result = store(f"{name}-mumps" if solver == STOCK[0] else name)
        return result.get("cause") or f"over {result['case']['limit']}"

    rows = [
        [solver, *(cell(system, solver, name) for system, (_, name) in zip(_systems(plan, store), cases))]
        for solver in (*OURS, *STOCK)
    ]
    return table(["solver", *(f"{title}, {store(name)['rows']:,} rows" for title, name in cases)], rows)


def profile(plan: Plan, store: Store) -> str:
    rows = []
    for title, options in plan.headline.items():
        run = store(f"profile-{key(options)}")
        shares = [f"{time / run['total']:.0%}" for time in run["stages"].values()]
        counts = run["total"] / run["product_seconds"], run["solves"] * run["krylov"]
        rows.append([title, *(f"{count:.0f}" for count in counts), *shares])
    stages = "CG", "its matrix", "faces", "multipliers", "sweeps", "band", "KKT check"
    return table(["case", "products' worth per step", "CG iterations per step", *stages], rows)


TABLES = [machine, targets, stepping, vector_instructions, whole_runs, single_systems, profile]
