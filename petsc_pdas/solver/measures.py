"""What is measured on a state: its energy and the size of its interface."""

from dataclasses import dataclass

import numpy as np

from ..kernels.meetings import pair_energies
from ..kernels.tables import mixing, work_of
from ..parallel import largest, total
from ..petsc_tools import logged
from .model import Model
from .state import State


@dataclass(frozen=True)
class Measures:
    energy: float  # with the potential shifted to vanish on pure phases
    interface_fraction: float  # of the nodes
    interface_measure: float  # length or area
    unknowns: int
    imbalance: float  # the largest share of unknowns on a rank, over the mean


@logged("PDASMeasure")
def measure(state: State, model: Model) -> Measures:
    space, table, epsilon = state.space, state.table, model.epsilon
    potential, width = mixing(table, space.stencil, model.interaction.concavity, model.interaction.remainder)
    near, product = state.reach
    if model.tensions is None:
        gradient = near.own @ product
    else:
        gradient, potential = pair_energies(near, product, space.stencil, model.tensions)
    if model.nodal_force is not None:
        potential -= 2 * work_of(table, space.stencil, model.nodal_force) / model.unit
    if model.walls is not None:
        potential += 2 * space.mass_of(model.walls.nodes) @ model.walls.at(state).values
    local = epsilon / 2 * gradient + potential / (2 * epsilon), len(table.nodes), width, table.size
    energy, nodes, width, unknowns = total(space.comm, local)
    energy -= np.sum(model.uniform_force * state.volumes) / epsilon
    return Measures(
        energy=float(model.energy_unit * (energy * space.measure * model.unit + model.wall_constant)),
        interface_fraction=float(nodes / space.outline.sites),
        interface_measure=float(4 * width * space.measure / (np.pi * epsilon)),  # exact for the sine profile
        unknowns=int(unknowns),
        imbalance=largest(space.comm, table.size) * space.comm.size / float(unknowns) if unknowns else 1.0,
    )
