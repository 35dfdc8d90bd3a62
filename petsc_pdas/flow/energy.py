"""A state's energy, and the size of its diffuse interfaces."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.tables import work_of
from ..parallel.collectives import largest, total
from ..parallel.petsc_tools import logged
from .model import Model
from .state import State


@dataclass(frozen=True)
class DiffuseMeasures:
    """Each is a column of the history."""

    energy: float  # with the potential shifted to vanish on pure phases
    interface_fraction: float  # of the nodes
    interface_measure: float  # length or area
    unknowns: int
    imbalance: float  # the largest share of unknowns on a rank, over the mean


class Integrals(NamedTuple):
    """Over one rank's nodes, and divided by the domain's measure."""

    gradient: float  # the energy's two terms, without their factors ε/2 and 1/2ε, and without the uniform force
    potential: float
    size: float  # Σ u·(1 − u), weighed so that it grows with an interface's length or area, and not with its width
    nodes: float  # how many have several phases
    unknowns: float


def _integrals(state: State, model: Model) -> Integrals:
    space, table = state.space, state.table
    gradient, potential, size = model.pairs.energy_integrals(state)
    if model.nodal_force is not None:
        potential -= 2 * work_of(table, space.stencil, model.nodal_force) / model.pairs.largest_tension
    if model.walls is not None:
        potential += 2 * space.mass_of(model.walls.nodes) @ model.walls.at(state).values
    return Integrals(gradient, potential, size, len(table.nodes), table.size)


@logged("PDASMeasure")
def measure(state: State, model: Model, known: Integrals | None = None) -> DiffuseMeasures:
    """E = ∫ ε/2·|∇u|² + (1/2ε)·Σ u·(1 − u) − (1/ε)·force·u, for equal pairs. Collective."""
    space, epsilon, local = state.space, model.epsilon, known or _integrals(state, model)
    gradient, potential, size, nodes, unknowns = total(space.comm, local)
    density = epsilon / 2 * gradient + potential / (2 * epsilon)
    density -= np.sum(model.uniform_force * state.volumes) / epsilon
    return DiffuseMeasures(
        energy=float(model.energy_unit * (density * space.measure * model.pairs.largest_tension + model.wall_constant)),
        interface_fraction=float(nodes / space.outline.sites),
        interface_measure=float(4 * size * space.measure / (np.pi * epsilon)),  # exact for the sine profile
        unknowns=int(unknowns),
        imbalance=largest(space.comm, local.unknowns) * space.comm.size / float(unknowns) if unknowns else 1.0,
    )
