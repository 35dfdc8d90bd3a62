"""Read ``-nucleus_orientations`` and ``-nucleus_scatter``. This runs on rank 0."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, notify
from ...options import Settings
from ...physics.crystals import scatter_orientations
from .grains import read_orientations_option
from .problem import Problem

_PARENT_SCATTER = 15.0  # degrees
_LIST_STREAM = 7  # This joins the seed, to give an independent stream of random numbers.


def orient_nuclei(problem: Problem) -> Problem:
    """Return the problem with the orientations of its nuclei, which so far are random, or with the rule for them.

    A parent is known only once its nucleus is placed.
    """
    settings = problem.settings
    given = settings.nucleus_orientations
    word = given.lower() if isinstance(given, str) else ""
    if problem.boundaries.materials is not None and word != "parent":
        notify(
            "the grains are of several materials, but all nuclei are of the commonest, and so consume the others. "
            "With -nucleus_orientations parent, each has the material in which it forms"
        )
    if given is None or word == "random":
        if settings.nucleus_scatter is not None:
            raise InputError("-nucleus_scatter needs -nucleus_orientations parent or FILE")
        return problem

    boundaries = problem.boundaries
    annealing = problem.annealing
    if boundaries.orientations is None:
        raise InputError("-nucleus_orientations needs the grains' orientations: give -orientations FILE or random")
    if word == "parent":
        scatter = settings.nucleus_scatter or _PARENT_SCATTER
        return replace(problem, annealing=replace(annealing, parent_scatter=scatter))

    rng = np.random.default_rng([settings.seed, _LIST_STREAM])
    drawn = rng.choice(_read_list(settings, boundaries.crystal), annealing.nuclei)
    nuclei = annealing.mark_nuclei(len(problem.names))
    orientations = boundaries.orientations.copy()
    orientations[nuclei] = scatter_orientations(drawn, settings.nucleus_scatter or 0.0, rng)
    return replace(problem, boundaries=replace(boundaries, orientations=orientations))


def _read_list(settings: Settings, crystal: str) -> np.ndarray:
    """Return the listed orientations, with shape (n_rows, 4). They may be in any form that ``-orientations`` takes."""
    as_option = replace(settings, orientations=settings.nucleus_orientations, initial_field=None, crystal=None)
    try:
        listed = read_orientations_option(as_option, n_grains=0)
    except InputError as error:
        raise InputError(f"-nucleus_orientations takes random, parent or a list of orientations: {error}") from None

    if listed.crystal not in (None, crystal):
        raise InputError(f"-nucleus_orientations has {listed.crystal} crystals, but the grains are {crystal}")
    values = listed.values[~np.isnan(listed.values[:, 0])]
    if not len(values):
        raise InputError("-nucleus_orientations lists no orientation")
    return values
