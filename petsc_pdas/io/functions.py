"""A user's function of the mesh's points."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..mesh.mesh import Mesh
from ..options import Given
from .arrays import as_real_array
from .text.decoding import require_file

Function = Callable[..., Any]  # It takes the points, and a temperature also the time.


def as_function(given: Given, usual_name: str) -> Function | None:
    """Return the function that is given, or None if something else is.

    ``FILE.py:NAME`` runs that script and takes its function NAME. ``FILE.py`` takes the one with the ``usual_name``.
    """
    if not isinstance(given, str):
        return given if callable(given) else None

    script, _, name = given.rpartition(":")
    if not script.endswith(".py"):
        script = given
        name = usual_name
    if not script.lower().endswith(".py"):
        return None

    require_file(Path(script))
    try:
        function = runpy.run_path(script).get(name)
    except Exception as error:
        raise InputError(f"{script} raised {type(error).__name__}: {error}") from error
    if not callable(function):
        raise InputError(f"{script} has no function '{name}'")
    return function


def evaluate_at_nodes(function: Function, mesh: Mesh, source: str) -> np.ndarray:
    """Return the function's checked values at the mesh's nodes.

    It gets the points with shape (n_nodes, dim), as a copy, so that it cannot change the mesh.
    """
    try:
        return as_real_array(function(mesh.points.copy()), f"the result of {source}")
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source} raised {type(error).__name__}: {error}") from error
