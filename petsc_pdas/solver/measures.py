"""What is measured on a state: its energy and the size of its interface."""

from dataclasses import dataclass

import numpy as np

from ..parallel import total
from ..petsc_tools import logged
from .entries import Entries
from .model import Model
from .state import State, sample


@dataclass(frozen=True)
class Measures:
    energy: float  # with the potential shifted to vanish on pure phases
    interface_fraction: float  # of the nodes
    interface_measure: float  # length or area
    unknowns: int
    imbalance: float  # the largest share of unknowns on a rank, over the mean


@logged("PDASMeasure")
def measure(state: State, model: Model) -> Measures:
    space, interaction, epsilon = state.space, model.interaction, model.epsilon
    entries = Entries(space, state.support)
    u = state.at(entries.node, entries.phase)
    # Σ s_ij²·u_i·u_j and Σ s_ij·u_i·u_j over ordered pairs of different phases
    if interaction.remainder is None:
        mixing = entries.mass @ (u * (1 - u))
        potential, width = interaction.concavity * mixing, np.sqrt(interaction.concavity) * mixing
    else:
        one, other = entries.node_mates()
        products = entries.mass[one] * u[one] * u[other] * (one != other)
        squares = interaction.concavity + interaction.remainder[entries.phase[one], entries.phase[other]]
        potential, width = products @ squares, products @ np.sqrt(np.maximum(squares, 0))
    if model.force.ndim == 2:
        node, phase, values = state.entries
        potential -= 2 * (space.mass[node] * values) @ model.force[node, phase]
    product = state.stiffness_product
    rows = np.repeat(np.arange(space.size), np.diff(product.indptr))
    gradient = product.data @ sample(state.fractions, rows, product.indices)

    local = epsilon / 2 * gradient + potential / (2 * epsilon), len(entries.nodes), width
    energy, nodes, width = total(space.comm, local)
    energy -= np.sum((interaction.bias + (model.force if model.force.ndim == 1 else 0.0)) * state.volumes) / epsilon
    shares = space.comm.allgather(entries.size)
    return Measures(
        energy=float(energy * space.measure),
        interface_fraction=float(nodes / space.cuts[-1]),
        interface_measure=float(4 * width * space.measure / (np.pi * epsilon)),  # exact for the sine profile
        unknowns=sum(shares),
        imbalance=max(shares) / float(np.mean(shares)) if sum(shares) else 1.0,
    )
