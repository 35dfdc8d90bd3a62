"""Read and check ``-anisotropy``. This runs on rank 0."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, notify
from ...io.arrays import as_real_array
from ...io.functions import Function, as_function
from ...mesh.box import Box
from ...mesh.mesh import Mesh
from ...options import Given, Settings
from ...physics.anisotropy import (
    CONVEX_LIMIT_DIVISOR,
    MAX_DEGREE,
    evaluate,
    fit_polynomial,
    spread_normals,
    stiffness_range,
)
from ...physics.boundaries import Boundaries
from ...physics.crystals import symmetry_quaternions, to_rotations

_N_NORMALS = 4000  # A function is sampled at so many.
_FIT_TOLERANCE = 2e-4  # on the tension's factor
_ROUNDING = 1e-6
# A step takes the stiffness 1 implicitly, and the rest explicitly. That is stable up to this stiffness.
_MAX_STIFFNESS = 2


def add_anisotropy(boundaries: Boundaries, settings: Settings, mesh: Mesh) -> Boundaries:
    """Return the boundaries with the dependence of their tensions on the inclination."""
    given = settings.anisotropy
    if given is None:
        return boundaries
    has_orientations = boundaries.orientations is not None
    crystal = boundaries.crystal if has_orientations else settings.crystal or boundaries.crystal
    # The plane of a 2D run cuts a crystal anywhere.
    dim = 3 if has_orientations else mesh.dim

    function = as_function(given, "anisotropy")
    anisotropy: float | np.ndarray
    if function is not None:
        _require_suitable_problem(settings, mesh)
        anisotropy = _fit_function(function, dim)
    elif isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == given.shape[1] and len(given) % 2:
        anisotropy = given  # This is an earlier run's polynomial.
    else:
        anisotropy = _read_strength(given, crystal)
    if not np.any(anisotropy):
        return boundaries

    _require_suitable_problem(settings, mesh)
    if isinstance(anisotropy, np.ndarray):
        _check_stiffness(anisotropy, dim)
        if has_orientations:
            _warn_of_asymmetry(anisotropy, crystal)
    return replace(boundaries, anisotropy=anisotropy, crystal=crystal)


def _require_suitable_problem(settings: Settings, mesh: Mesh) -> None:
    if mesh.dim == 1 or len(mesh.bounds[1]) != mesh.dim:
        raise InputError("-anisotropy needs a plane or a solid, and this mesh is a line or a surface in space")
    if not isinstance(mesh, Box):
        shifts = np.subtract(*mesh.points[mesh.periodic_pairs.T]) / mesh.bounds[1]
        if np.abs(shifts - np.rint(shifts)).max(initial=0) > _ROUNDING:
            raise InputError("-anisotropy needs periodic sides that are opposite sides of the mesh's bounding box")
    if settings.interaction is not None:
        raise InputError("-anisotropy cannot be used with -interaction: give -tensions instead")


def _read_strength(given: Given, crystal: str) -> float:
    """Return δ, or raise if it makes the energy non-convex."""
    try:
        strength = np.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        strength = np.nan
    if not np.isfinite(strength):
        raise InputError(f"-anisotropy must be a number, a function of the normals, or FILE.py:FUNCTION, not {given!r}")

    divisor = CONVEX_LIMIT_DIVISOR[crystal]
    if abs(strength) * divisor > 1 + _ROUNDING:
        raise InputError(
            f"-anisotropy {strength:g} makes the energy non-convex, so that boundaries would break up into facets. "
            f"For {crystal} crystals, the limit is ±1/{divisor}, or ±{10_000 // divisor / 10_000}"
        )
    return strength


def _sample_function(function: Function, normals: np.ndarray) -> np.ndarray:
    """Return the function's checked factors at these normals."""
    try:
        result = function(normals.copy())
    except Exception as error:
        raise InputError(f"the function of -anisotropy raised {type(error).__name__}: {error}") from error

    factors = as_real_array(result, "the result of -anisotropy's function")
    if factors.shape != (len(normals),):
        raise InputError(
            f"the function of -anisotropy gets normals of shape {normals.shape}, and must return a factor for each, "
            f"not an array of shape {factors.shape}"
        )
    if factors.min() <= 0:
        raise InputError(
            f"the function of -anisotropy must be positive, but gives {factors.min():g} "
            f"for the normal {normals[factors.argmin()].round(3).tolist()}"
        )
    return factors.astype(float)


def _fit_function(function: Function, dim: int) -> np.ndarray:
    """Return the polynomial of the lowest degree that matches the function, less 1, on a circle or a sphere."""
    normals = spread_normals(_N_NORMALS, dim)
    excess = _sample_function(function, normals) - 1
    if np.abs(_sample_function(function, -normals) - 1 - excess).max() > _FIT_TOLERANCE:
        raise InputError("the function of -anisotropy must give the same factor for the normals n and -n")

    for degree in range(2, MAX_DEGREE + 1, 2):
        polynomial = fit_polynomial(normals, excess, degree, dim)
        error = np.abs(evaluate(polynomial, normals) - excess).max()
        if error <= _FIT_TOLERANCE:
            return polynomial

    where = "on the whole sphere of normals" if dim == 3 else "in the angle"
    raise InputError(
        f"the function of -anisotropy is not smooth enough {where}: harmonics up to degree {MAX_DEGREE} miss it by "
        f"{error:.2g}, and {_FIT_TOLERANCE:g} is allowed. Round off its cusps"
    )


def _check_stiffness(polynomial: np.ndarray, dim: int) -> None:
    """Raise if the energy is not convex, or too stiff for an explicit term."""
    least, largest = stiffness_range(polynomial, spread_normals(_N_NORMALS, dim), dim)
    if least < -_ROUNDING:
        raise InputError(
            f"the function of -anisotropy makes the energy non-convex: its stiffness a + a'' falls to {least:.3g}. "
            f"The limit is {np.floor(1000 / (1 - least)) / 1000:g} times its present difference from 1"
        )
    if largest > _MAX_STIFFNESS + _ROUNDING:
        raise InputError(
            f"the function of -anisotropy has a stiffness a + a'' of up to {largest:.3g}, and steps are stable up to "
            f"{_MAX_STIFFNESS}. Divide it by {np.ceil(100 * largest / _MAX_STIFFNESS) / 100:g}, and multiply "
            "-boundary_energy by the same"
        )


def _warn_of_asymmetry(polynomial: np.ndarray, crystal: str) -> None:
    """Warn if equivalent orientations would have different tensions."""
    normals = spread_normals(100, 3)
    equivalents = normals @ to_rotations(symmetry_quaternions(crystal)).as_matrix()
    values = evaluate(polynomial, equivalents.reshape(-1, 3)).reshape(-1, len(normals))
    if np.ptp(values, axis=0).max() > 2 * _FIT_TOLERANCE:
        notify(
            f"the function of -anisotropy lacks the symmetry of {crystal} crystals, so the result depends on which of "
            "its equivalent orientations a grain is given"
        )
