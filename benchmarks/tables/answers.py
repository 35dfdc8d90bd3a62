"""The tables of known answers for real boundaries and sharp measures, and of the cost of real boundaries."""

from ..answers_plan import ANNEALING, ANNEALS, BOUNDARIES, IN_DEGREES, SHARP
from ..plan import Plan
from .markdown import Store, table


def _errors(store: Store, suite: str, cases: dict, digits: int) -> str:
    rows = []
    for name, (title, function, _) in cases.items():
        if result := store(f"{suite}-{name}"):
            computed, exact = result["computed"], result["exact"]
            error, unit = (computed - exact, "°") if function in IN_DEGREES else (100 * (computed / exact - 1), "%")
            values = (f"{value:.{2 * digits}g}" for value in (computed, exact))
            rows.append([title, *values, f"**{error:+.{digits}f}{unit}**"])
    return table(["case", "computed", "exact", "error"], rows)


def real_boundaries(plan: Plan, store: Store) -> str:
    return _errors(store, "known", BOUNDARIES, 2)


def sharp_measures(plan: Plan, store: Store) -> str:
    return _errors(store, "known-sharp", SHARP, 3)


def anneals(plan: Plan, store: Store) -> str:
    return _errors(store, "known-anneal", ANNEALS, 2)


def normal_growth(plan: Plan, store: Store) -> str:
    run = store("known-normal-growth")
    grains = f"{run['case']['arguments']['grains']:,} to {run['left']:,}"
    row = [grains, f"{run['off_the_line']:.1%}", f"{run['exponent']:.3f}", f"{run['sides']:.3f}"]
    return table(["grains", "mean area: farthest from a line in time", "exponent of the radius", "mean sides"], [row])


def annealing(plan: Plan, store: Store) -> str:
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


TABLES = [real_boundaries, sharp_measures, anneals, normal_growth, annealing]
