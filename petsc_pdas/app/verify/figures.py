"""The headline figures of a flow's state, by name."""

from typing import NamedTuple

import numpy as np

from ...flow.flow import Flow
from ...parallel.collectives import on_root
from ...parallel.messages import broadcast
from ...physics.boundaries import max_pair_value
from ...post.results import compute_relative_pressures
from ..inspection import Inspection
from ..problem.problem import Problem

_MAX_LISTED = 12  # Up to so many phases or interfaces also count one by one.


class Figure(NamedTuple):
    """A figure has a value, and the size against which its error counts as small or large."""

    value: float
    scale: float


def compute_pressures(flow: Flow, problem: Problem) -> np.ndarray:
    """Return each phase's pressure, or NaN where it has none. It is collective."""
    return compute_relative_pressures(
        lam=flow.lam,
        force=flow.model.force,
        volumes=flow.state.volumes,
        conserved=flow.model.constraints.conserved & (flow.progress.steps > 0),
        boundaries=problem.boundaries,
        matrix=problem.matrix,
        stored_energy=problem.annealing.stored_energy,
        options=vars(problem.settings) | {"epsilon": flow.model.epsilon},
    )


def measure_figures(inspection: Inspection, problem: Problem, lists_all: bool = False) -> dict[str, Figure]:
    """Return the figures of the current state, on every rank. It is collective.

    With ``lists_all``, interfaces count one by one even if there are somewhat more than a run lists, or only one.
    """
    flow = inspection.flow
    space = flow.state.space
    dim = space.outline.dim
    names = problem.names
    constraints = flow.model.constraints
    measures = inspection.measure()
    pressures = compute_pressures(flow, problem)
    volumes = flow.state.volumes

    def collect() -> dict[str, Figure]:
        sizes = measures.grain_boundaries
        radius = measures.radius(dim).mean()
        totals = {"interface": sizes.sum(), "grains": len(measures.phase), "mean_radius": radius}
        if measures.fixed.any():
            totals["contact"] = measures.contacts.sum()
        figures = {name: Figure(value, value) for name, value in totals.items()}
        if problem.annealing.stored_energy is not None:
            fraction = problem.annealing.recrystallised_fraction(volumes, constraints.fixed)
            figures["recrystallised_fraction"] = Figure(fraction, 1.0)

        n_pairs = np.count_nonzero(sizes)
        if 1 < n_pairs <= _MAX_LISTED or (lists_all and n_pairs <= _MAX_LISTED**2):
            for (first, second), size in zip(measures.pairs[sizes > 0], sizes[sizes > 0]):
                figures[f"interface {names[first]}:{names[second]}"] = Figure(size, max(size, sizes[sizes > 0].mean()))
        if len(names) <= _MAX_LISTED:
            for phase in np.flatnonzero(~constraints.conserved & ~constraints.fixed & (volumes > 0)):
                figures[f"volume {names[phase]}"] = Figure(*[volumes[phase] * space.measure] * 2)

        # A pressure may well be 0, so it is compared with that in a mean grain.
        tension = max_pair_value(problem.boundaries.tensions) * (problem.settings.boundary_energy or 1.0)
        for phase in np.flatnonzero(~np.isnan(pressures)):
            pressure = pressures[phase]
            figures[f"pressure {names[phase]}"] = Figure(
                pressure, max(abs(pressure), max(dim - 1, 1) * tension / radius)
            )
        return {name: Figure(float(value), float(scale)) for name, (value, scale) in figures.items()}

    return broadcast(space.comm, on_root(space.comm, collect))


def find_values(inspection: Inspection, problem: Problem, figures: dict[str, Figure]) -> dict[str, float]:
    """Return a companion's values of the run's figures. What it lacks has the size 0. It is collective.

    Only differences of pressures have a meaning, so the companion's are counted from the same phase as the run's.
    """
    values = {name: figure.value for name, figure in measure_figures(inspection, problem, lists_all=True).items()}
    pressures = [name for name in figures if name.startswith("pressure ")]
    reference = min(pressures, key=lambda name: abs(figures[name].value), default="")
    shifted = {name: values.get(name, np.nan) - values.get(reference, np.nan) for name in pressures}
    return {name: values.get(name, 0.0) for name in figures} | shifted
