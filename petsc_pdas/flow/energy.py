"""What is measured on a state: its energy and the size of its interface."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.physics.pairs import pair_energies
from ..kernels.tables import mixing, work_of
from ..parallel.collectives import largest, total
from ..parallel.petsc_tools import logged
from ..physics.model import Model
from .state import State


@dataclass(frozen=True)
class Measures:
    energy: float  # with the potential shifted to vanish on pure phases
    interface_fraction: float  # of the nodes
    interface_measure: float  # length or area
    unknowns: int
    imbalance: float  # the largest share of unknowns on a rank, over the mean


class Integrals(NamedTuple):
    """Over one rank's nodes."""

    gradient: float  # the energy's two terms, without their factors ε/2 and 1/2ε, and without the uniform force
    potential: float
    width: float  # Σ u·(1 − u), weighed so that it grows with an interface's size alone
    nodes: float  # with several phases
    unknowns: float


def _integrals(state: State, model: Model) -> Integrals:
    space, table = state.space, state.table
    potential, width = mixing(table, space.stencil, model.interaction.concavity, model.interaction.remainder)
    near, product = state.support
    if model.tensions is None:
        gradient = near.own @ product
    else:
        gradient, potential = pair_energies(near, product, space.stencil, model.tensions)
    if model.nodal_force is not None:
        potential -= 2 * work_of(table, space.stencil, model.nodal_force) / model.unit
    if model.walls is not None:
        potential += 2 * space.mass_of(model.walls.nodes) @ model.walls.at(state).values
    return Integrals(gradient, potential, width, len(table.nodes), table.size)


@logged("PDASMeasure")
def measure(state: State, model: Model, known: Integrals | None = None) -> Measures:
    space, epsilon, local = state.space, model.epsilon, known or _integrals(state, model)
    gradient, potential, width, nodes, unknowns = total(space.comm, local)
    energy = epsilon / 2 * gradient + potential / (2 * epsilon)
    energy -= np.sum(model.uniform_force * state.volumes) / epsilon
    return Measures(
        energy=float(model.energy_unit * (energy * space.measure * model.unit + model.wall_constant)),
        interface_fraction=float(nodes / space.outline.sites),
        interface_measure=float(4 * width * space.measure / (np.pi * epsilon)),  # exact for the sine profile
        unknowns=int(unknowns),
        imbalance=largest(space.comm, local.unknowns) * space.comm.size / float(unknowns) if unknowns else 1.0,
    )
