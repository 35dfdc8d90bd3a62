"""The tables on real metals."""

from itertools import product

from ..metals_plan import FEATURES, INCLINED, SIZES, TOLERANCES, WIDTHS, cost_name
from ..plan import Plan
from .markdown import Store, table


def _error(function: str, result: dict) -> str:
    if not result:
        return ""
    if function == "wulff_shape":
        return f"{result['computed']:.1%}"
    if function == "herring_angles":
        return f"{abs(result['computed'] - result['exact']):.1f}°"
    return f"{result['computed'] / result['exact'] - 1:+.1%}"


def inclination(plan: Plan, store: Store) -> str:
    """The errors at δ = 0.05, for n cells across an interface."""
    rows = [
        [*titles, *(_error(function, store(f"metals-inclined-{row}-{across}")) for across in WIDTHS)]
        for row, (titles, (function, _, _)) in enumerate(INCLINED.items())
    ]
    return table(["case", "mesh", *(f"n = {across}" for across in WIDTHS)], (row for row in rows if any(row[2:])))


def metal_steps(plan: Plan, store: Store) -> str:
    """A step's time with each feature, over that without, for the default tolerance and a loose one."""
    columns = list(product(SIZES, TOLERANCES))
    rows = []
    for feature, title in FEATURES.items():
        results = (store(cost_name(feature, *column)) for column in columns)
        rows.append([title, *(f"{result['with'] / result['without']:.1f}×" if result else "" for result in results)])
    return table(["with", *(f"{dim}D, to {tolerance:.0e}".replace("e-0", "e-") for dim, tolerance in columns)], rows)


TABLES = [inclination, metal_steps]
