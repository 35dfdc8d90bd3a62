"""Relax several random starts, for ``-tries``, to find the one whose sharp interfaces cost least."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, Notice, SolveError, remark
from ..options import Options, Settings, split_option_list
from ..parallel.messages import broadcast
from ..physics.boundaries import FLAT_ENERGY
from ..physics.pairs import Pairs
from ..post.sharp_measures import SharpMeasures
from .scenarios.built_in import DEFAULT_PHASES, RANDOM_PROBLEMS

if TYPE_CHECKING:
    from .runner import Runner

# A try writes nothing and starts no search of its own, so it does not get these options.
_FINAL_RUN_OPTIONS = ("output", "overwrite", "export", "export_systems", "tries", "stl", "animate", "verify")
_LLOYD_ITERATIONS = 100
_DRAWS_BY_TRY = (4, 1, 4, 2, 8)  # See ``count_draws``.


def complete_search_options(given: Options) -> Options:
    """Check the options of a search, and return them with its defaults added.

    Starts can be compared only if they have the same volumes. Unless the user says otherwise, they are round Voronoi
    cells, which relax to far better minima than rough cells or a mixture.
    """
    if not given.get("steady"):
        raise InputError("-tries compares local minima, and needs -steady")
    if "initial" in given or given.get("problem", Settings.problem) not in RANDOM_PROBLEMS:
        raise InputError(f"-tries needs starts that differ: -problem {', '.join(RANDOM_PROBLEMS)}, and no -initial")
    if not given.get("conserve_mass", True) or given.get("problem") == "sphere":
        return given

    defaults: Options = {"problem": "voronoi", "volumes": "equal"}
    if "problem" not in given:
        # The default problem keeps its number of phases, unless a list gives another.
        has_list = any(len(split_option_list(given.get(name))) > 1 for name in ("volumes", "names"))
        if not has_list:
            defaults["phases"] = DEFAULT_PHASES[Settings.problem]
    if given.get("problem") != "grains":
        defaults["lloyd"] = _LLOYD_ITERATIONS

    if "volumes" not in given:
        remark("-tries gives the phases equal volumes, so that its starts can be compared; -volumes sets others")
    return defaults | given


def count_draws(given: Options, number: int) -> int:
    """Return how many sets of Voronoi cells the try with this number draws, to start from the roundest.

    Roundness is a good guide to the least length, but no sure one, so some tries draw few.
    """
    if "lloyd" in given:
        return 1
    return _DRAWS_BY_TRY[number % len(_DRAWS_BY_TRY)]


def run_tries(
    given: Options, make_runner: Callable[[Options, int], "Runner"], on_try: Callable[[dict], None]
) -> list[dict]:
    """Relax each start, and return a row for each, whose "best" marks the winner. It is collective.

    ``make_runner`` takes the options and a try's number. ``on_try`` gets each row as soon as its try has ended.
    """
    options = {name: value for name, value in given.items() if name not in _FINAL_RUN_OPTIONS}
    rows = []
    for number in range(given["tries"]):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)  # The best start is run again, and gives its warnings then.
            with make_runner(options, number) as runner:
                rows.append({"try": number} | _relax(runner))
        on_try(rows[-1])

    winner = min(rows, key=lambda row: (not row["converged"], row["cost"]))
    return [row | {"best": row is winner} for row in rows]


def _relax(runner: "Runner") -> dict:
    """Run one try to its end, converged or not, and return its results on every rank."""
    with suppress(SolveError):
        runner.run()

    measures = runner.inspection.measure()
    sums = _sum_interfaces(measures, runner.flow.model.pairs) if runner.comm.rank == 0 else {}
    sums = broadcast(runner.comm, sums)
    model = runner.flow.model
    if np.any(model.boundaries.anisotropy):  # The sharp measures know nothing of inclinations.
        sums["cost"] = float(runner.flow.energy / (FLAT_ENERGY * model.energy_unit))
    return sums | {"iterations": runner.flow.progress.steps, "converged": bool(runner.schedule.converged)}


def _sum_interfaces(measures: SharpMeasures, pairs: Pairs) -> dict[str, float]:
    """Return the total size of the interfaces between moving phases, and their cost, which weighs each by tension."""
    is_grain_boundary = measures.grain_boundaries > 0
    first_phases, second_phases = np.ascontiguousarray(measures.pairs[is_grain_boundary].T)
    tensions = pairs.tension(first_phases, second_phases)
    return {
        "measure": float(measures.grain_boundaries.sum()),
        "cost": float(np.sum(tensions * measures.measures[is_grain_boundary])),
    }
