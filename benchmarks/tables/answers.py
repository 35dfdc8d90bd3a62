"""The tables of known answers for real boundaries, and of their cost."""

from ..answers_plan import ANNEALING, BOUNDARIES, IN_DEGREES
from ..plan import Plan
from .markdown import Store, table


def real_boundaries(plan: Plan, store: Store) -> str:
    rows = []
    for name, (title, function, _, bound) in BOUNDARIES.items():
        if result := store(f"known-{name}"):
            computed, exact = result["computed"], result["exact"]
            error, unit = (computed - exact, "°") if function in IN_DEGREES else (100 * (computed / exact - 1), "%")
            rows.append([title, f"{computed:.4g}", f"{exact:.4g}", f"**{error:+.2f}{unit}**", f"{bound}{unit}"])
    return table(["case", "computed", "exact", "error", "target"], rows)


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


TABLES = [real_boundaries, annealing]
