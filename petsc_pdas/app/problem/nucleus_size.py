"""Choose how large the nuclei are, and bound how many can form. This runs on rank 0."""

from math import ceil, pi

import numpy as np

from ...errors import InputError, notify, remark
from ...mesh.mesh import Mesh, ball_measure
from ...options import Settings
from ...physics.furnace import arrhenius
from .problem import Problem
from .resolution import advise_finer_mesh

_RADIUS_OVER_CRITICAL = 1.5  # a nucleus of this many critical radii starts at a third of a flat front's speed
_NOTABLE_ENLARGEMENT = 1.1
_CROWDED_FRACTION = 0.1  # nuclei that fill more of the domain from the start get a warning
_MIN_SPEED = 1e-90  # its cube is still a positive number in double precision


def _critical_radii(settings: Settings, mesh: Mesh, energies: np.ndarray, tension: float) -> np.ndarray:
    """Return the radius above which a nucleus grows, for each of these stored energies.

    A ball grows if the stored energy around it exceeds its tension times its curvature.
    """
    assert settings.boundary_energy is not None
    return (mesh.dim - 1) * tension * settings.boundary_energy / energies


def choose_radius(settings: Settings, mesh: Mesh, energies: np.ndarray, tension: float) -> float:
    """Return ``-nucleus_radius``, or else a radius that the mesh resolves and that grows in the median grain."""
    assert settings.epsilon is not None
    interface_width = pi * settings.epsilon
    critical = _critical_radii(settings, mesh, energies, tension)
    default = max(_RADIUS_OVER_CRITICAL * float(np.median(critical)), interface_width)
    radius = settings.nucleus_radius or default

    if radius < interface_width / 2:
        raise InputError(
            f"a nucleus of radius {radius:.3g} is too small for this mesh, on which it would dissolve: "
            f"{advise_finer_mesh(settings, mesh, interface_width / radius)}"
        )
    if radius > np.linalg.norm(mesh.bounds[1]):
        if settings.nucleus_radius:
            raise InputError(f"-nucleus_radius is in metres, and {radius:.3g} m is larger than the domain")
        raise InputError(
            f"nuclei that are large enough to grow, of radius {radius:.3g}, are larger than the domain: use a larger "
            "box, or more stored energy"
        )

    n_subcritical = np.count_nonzero(radius <= critical)
    if n_subcritical:
        notify(
            f"a nucleus of radius {radius:.3g} is too small to grow in {n_subcritical} of the {len(critical)} deformed "
            f"grains, whatever the mesh. -nucleus_radius {_RADIUS_OVER_CRITICAL * critical.max():.2g} grows in all"
        )
    return radius


def check_crowding(settings: Settings, mesh: Mesh, radius: float, energies: np.ndarray, tension: float) -> None:
    """Warn if the first nuclei fill much of the domain, and raise if they need more than all of it."""
    assert settings.epsilon is not None
    filled = max(settings.nuclei or 0, 1) * ball_measure(mesh.dim, radius) / mesh.measure
    if filled <= _CROWDED_FRACTION:
        return

    # A finer mesh helps only if the width of an interface set the radius, and smaller nuclei would still grow.
    shrink_factor = (filled / _CROWDED_FRACTION) ** (1 / mesh.dim)
    min_radius = _RADIUS_OVER_CRITICAL * np.median(_critical_radii(settings, mesh, energies, tension))
    if radius == pi * settings.epsilon and radius / shrink_factor > min_radius:
        remedy = advise_finer_mesh(settings, mesh, shrink_factor)
    else:
        remedy = f"use a box {ceil(10 * shrink_factor) / 10:g} times as wide, fewer nuclei, or more stored energy"

    fault = f"nuclei that are large enough to grow, of radius {radius:.3g}, fill {filled:.0%} of the domain"
    if filled > 1:
        raise InputError(f"{fault}: {remedy}")
    notify(f"{fault} from the start: {remedy}")


def report_head_start(
    problem: Problem, mesh: Mesh, radius: float, energies: np.ndarray, tension: float, mobility: float
) -> None:
    """Say by how much recrystallisation is early, if the mesh has made the nuclei larger than they need be to grow.

    That compares the times at which Avrami's law for sharp balls of the two sizes reaches a half.
    """
    settings = problem.settings
    energy = np.median(energies)
    needed = _RADIUS_OVER_CRITICAL * float(_critical_radii(settings, mesh, energy, tension))
    if settings.nucleus_radius is not None or radius < _NOTABLE_ENLARGEMENT * needed:
        return

    dim = mesh.dim
    first_density = (settings.nuclei or 0) / mesh.measure
    density_by_distance = (settings.nucleation_rate or 0.0) / _find_peak_speed(problem, mobility * energy)

    def find_half_distance(start: float) -> float:
        """Return how far the fronts have moved when half is recrystallised."""
        distances = np.r_[0, np.geomspace(1e-3 * radius, 1e4 * np.linalg.norm(mesh.bounds[1]), 2000)]
        balls = ball_measure(dim, 1.0) * (start + distances) ** dim
        swept = (balls * (start + distances) - balls[0] * start) / (dim + 1)
        return float(np.interp(np.log(2), first_density * balls + density_by_distance * swept, distances))

    earliness = 1 - find_half_distance(radius) / max(find_half_distance(needed), 1e-300)
    remark(
        f"the mesh needs nuclei of radius {radius:.3g} m, though {needed:.2g} m would grow. With that head start, half "
        f"is recrystallised about {earliness:.0%} too soon. The error is in proportion to the size of the cells"
    )


def _find_peak_speed(problem: Problem, mobility_times_energy: float) -> float:
    """Return the speed of a flat front at the peak temperature, for its relative mobility times its stored energy."""
    settings = problem.settings
    schedule = problem.annealing.schedule
    peak_factor = 1.0 if schedule is None else arrhenius(settings.activation_energy or 0.0, schedule[:, 1].max())
    return max((settings.boundary_mobility or 1.0) * peak_factor * mobility_times_energy, _MIN_SPEED)


def bound_later_nuclei(problem: Problem, mesh: Mesh, radius: float, min_mobility_times_energy: float) -> int:
    """Return a generous bound on the number of nuclei that form after the start.

    By Avrami's law, ∫ rate·exp(−rate·ball(speed·t)·t/(dim + 1)) dt of them form in each unit of volume, where ball(r)
    is the measure of a ball of radius r. And however slowly they grow, their centres keep a radius apart.
    """
    settings = problem.settings
    rate = settings.nucleation_rate
    if rate is None or settings.boundary_mobility is None:
        return 0

    # A new nucleus has a third of a flat front's speed.
    speed = _find_peak_speed(problem, min_mobility_times_energy / 3)

    exponent = mesh.dim + 1
    duration = (exponent / rate / ball_measure(mesh.dim, speed)) ** (1 / exponent)
    max_density = 1 / ball_measure(mesh.dim, radius / 2)
    expected = mesh.measure * min(rate * duration, max_density)

    # The count is random, so allow for five standard deviations, and a few more.
    return ceil(expected + 5 * np.sqrt(expected) + 10)
