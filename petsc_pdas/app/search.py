"""``-tries``: relax several random starts, to find the one whose sharp interfaces cost least."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, Notice, SolveError, remark
from ..options import Options, Settings, items
from ..parallel.messages import broadcast
from ..physics.pairs import Pairs
from ..post.sharp_measures import SharpMeasures
from .scenarios.built_in import DEFAULT_PHASES, RANDOM

if TYPE_CHECKING:
    from .runner import Runner

_OF_THE_FOLDER = ("output", "overwrite", "export", "export_systems", "tries", "stl", "animate")
_LLOYD, _DRAWS = 100, (4, 1, 4, 2, 8)  # see ``draws``


def with_common_volumes(given: Options) -> Options:
    """The options of a search, checked. Starts can be compared only if they have the same volumes. Unless the user
    says otherwise, they are round Voronoi cells, which relax to far better minima than rough cells or a mixture."""
    if not given.get("steady"):
        raise InputError("-tries compares local minima, and needs -steady")
    if "initial" in given or given.get("problem", Settings.problem) not in RANDOM:
        raise InputError(f"-tries needs starts that differ: -problem {', '.join(RANDOM)}, and no -initial")
    if not given.get("conserve_mass", True) or given.get("problem") == "sphere":
        return given
    usual: Options = {"problem": "voronoi", "volumes": "equal"}
    if "problem" not in given and not any(len(items(given.get(name))) > 1 for name in ("volumes", "names")):
        usual["phases"] = DEFAULT_PHASES[Settings.problem]
    if "volumes" not in given:
        remark("-tries gives the phases equal volumes, so that its starts can be compared; -volumes sets others")
    return usual | ({"lloyd": _LLOYD} if given.get("problem") != "grains" else {}) | given


def draws(given: Options, number: int) -> int:
    """How many sets of Voronoi cells a try draws, to start from the roundest. That is a good guide to the least
    length, but no sure one, so some tries draw few."""
    return 1 if "lloyd" in given else _DRAWS[number % len(_DRAWS)]


def search(given: Options, make: Callable[[dict, int], "Runner"], tell: Callable[[dict], None]) -> list[dict]:
    """A row for each try. ``make`` gives the runner for some options and a try's number. Collective."""
    options, tries = {name: value for name, value in given.items() if name not in _OF_THE_FOLDER}, []
    for number in range(given["tries"]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # the best start is run again, and says them then
            with make(options, number) as runner:
                with suppress(SolveError):
                    runner.run()
                found = runner.inspection.sharp_measures()
                sizes = broadcast(runner.comm, _sizes(found, runner.flow.model.pairs) if runner.comm.rank == 0 else {})
                ending = {"iterations": runner.flow.progress.steps, "converged": bool(runner.schedule.converged)}
                tries.append({"try": number} | sizes | ending)
        tell(tries[-1])
    winner = min(tries, key=lambda row: (not row["converged"], row["cost"]))
    return [row | {"best": row is winner} for row in tries]


def _sizes(found: SharpMeasures, pairs: Pairs) -> dict[str, float]:
    """The sum of the interfaces between phases that move; and that with each times its tension."""
    moving = found.grain_boundaries > 0
    tensions = pairs.tension(*np.ascontiguousarray(found.pairs[moving].T))
    return {"measure": float(found.grain_boundaries.sum()), "cost": float(np.sum(tensions * found.measures[moving]))}
