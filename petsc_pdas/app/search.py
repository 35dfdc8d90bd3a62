"""``-tries``: relax several random starts, to find the one whose sharp interfaces cost least."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError, Notice, SolveError, remark
from ..options import Settings, items
from .scenarios.built_in import DEFAULT_PHASES, RANDOM

_OF_THE_FOLDER = ("output", "overwrite", "export_systems", "tries", "stl", "animate")
_LLOYD, _DRAWS = 100, (4, 1, 4, 2, 8)


def with_common_volumes(given: dict[str, Any]) -> dict[str, Any]:
    """The options of a search, checked. Starts can be compared only if they have the same volumes. Unless the user
    says otherwise, they are round Voronoi cells, which relax to far better minima than rough cells or a mixture."""
    if not given.get("steady"):
        raise InputError("-tries compares local minima, and needs -steady")
    if "initial" in given or given.get("problem", Settings.problem) not in RANDOM:
        raise InputError(f"-tries needs starts that differ: -problem {', '.join(RANDOM)}, and no -initial")
    if not given.get("conserve_mass", True) or given.get("problem") == "sphere":
        return given
    usual: dict[str, Any] = {"problem": "voronoi", "volumes": "equal"}
    if "problem" not in given and not any(len(items(given.get(name))) > 1 for name in ("volumes", "names")):
        usual["phases"] = DEFAULT_PHASES[Settings.problem]
    if "volumes" not in given:
        remark("-tries gives the phases equal volumes, so that its starts can be compared; -volumes sets others")
    return usual | ({"lloyd": _LLOYD} if given.get("problem") != "grains" else {}) | given


def draws(given: dict[str, Any], number: int) -> int:
    """How many sets of Voronoi cells a try draws, to start from the roundest. That is a good guide to the least
    length, but no sure one, so some tries draw few."""
    return 1 if "lloyd" in given else _DRAWS[number % len(_DRAWS)]


def search(given: dict[str, Any], make: Callable[[dict, int], Any], tell: Callable[[dict], None]) -> list[dict]:
    """A row for each try. ``make`` gives the runner for some options and a try's number. Collective."""
    options, tries = {name: value for name, value in given.items() if name not in _OF_THE_FOLDER}, []
    for number in range(given["tries"]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # the best start is run again, and says them then
            with make(options, number) as runner:
                with suppress(SolveError):
                    runner.run()
                found, model = runner.inspection.sharp_measures(), runner.flow.model
                tries.append(
                    {
                        "try": number,
                        "measure": runner.comm.bcast(found and float(found.grain_boundaries.sum())),
                        "cost": runner.comm.bcast(found and _cost(found, model)),
                        "iterations": runner.flow.progress.steps,
                        "converged": bool(runner.schedule.converged),
                    }
                )
        tell(tries[-1])
    winner = min(tries, key=lambda row: (not row["converged"], row["cost"]))
    return [row | {"best": row is winner} for row in tries]


def _cost(found: Any, model: Any) -> float:
    """Each interface between phases that move, times its tension."""
    moving = found.grain_boundaries > 0
    first, second = np.ascontiguousarray(found.pairs[moving].T)
    tensions = 1.0 if model.tensions is None else model.tensions.between(first, second)
    squares, remainder = model.interaction.concavity, model.interaction.remainder
    squares = squares if remainder is None else np.maximum(squares + remainder[first, second], 0)
    return float(model.unit * np.sum(tensions * np.sqrt(squares) * found.measures[moving]))
