"""The step's quadratic programme, restricted to a band around the interface."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..flow.state import State
from ..flow.step import Pairs, Step
from ..kernels.layout import Table
from ..kernels.physics.pairs import overlapped
from ..kernels.solver.hessian import Hessian, load, over_relaxation, phase_sums, plus_multipliers
from ..kernels.solver.pair_hessian import PairHessian
from ..kernels.solver.support import Growth
from ..kernels.tables import sampled, without_zeros
from ..mesh.space import Space
from ..parallel.collectives import largest, offset, total
from ..parallel.petsc_tools import logged, to_mat


@logged("PDASBand")
def grown(space: Space, table: Table, seeds: Pairs, layers: np.ndarray) -> tuple[Table, np.ndarray]:
    """The table with the seeds, and with each seed's phase at the nodes within that seed's ``layers`` of it; and
    the new place of each of its entries. Collective."""
    growth, (nodes, phases) = Growth(space.stencil, table), seeds
    growth.add(nodes, phases)
    front = nodes[:0], phases[:0]
    for left in range(int(largest(space.comm, layers)), 0, -1):
        starting = layers == left
        front = growth.advance(*(np.concatenate([old, new[starting]]) for old, new in zip(front, seeds)))
        if space.comm.size > 1:
            own = front[0] < space.size
            arrived = growth.add(*space.halo.to_owners(front[0][~own] - space.size, front[1][~own]))
            front = np.concatenate([front[0][own], arrived[0]]), np.concatenate([front[1][own], arrived[1]])
    return growth.result() if growth.added else (table, np.arange(table.size))


class Band:
    """The entries that may change, and the Hessian on them. The table's values are a state with these ``volumes``.

    An active set is a mask on the entries, so one band serves many of them.
    """

    @logged("PDASBand")
    def __init__(self, step: Step, table: Table, volumes: np.ndarray, is_anchor: bool = False) -> None:
        """``is_anchor`` tells that the table's values are those of the step's anchor."""
        self.step, self.space, self.comm, self.volumes = step, step.space, step.comm, volumes
        self.table, self.halo = self.space.with_ghosts(table)
        self._is_anchor = is_anchor

    @cached_property
    @logged("PDASBand")
    def hessian(self) -> Hessian:
        step, model = self.step, self.step.model
        remainder = model.interaction.remainder
        return Hessian(self.space.stencil, self.table, model.epsilon**2, step.inertia, remainder, step.drag)

    @cached_property
    def operator(self) -> Hessian | PairHessian:
        tensions = self.step.model.tensions
        return self.hessian if tensions is None else PairHessian(self.hessian, tensions, self.proximal)

    @cached_property
    def mass(self) -> np.ndarray:
        """This, ``proximal`` and ``scale`` are for each mixed node."""
        return np.asarray(self.hessian.mass)

    @cached_property
    def proximal(self) -> np.ndarray:
        proximal = self.step.proximal
        return np.zeros(len(self.mass)) if proximal is None else self.mass * proximal[self.table.nodes]

    @cached_property
    def scale(self) -> np.ndarray:
        scale, norm = np.asarray(self.hessian.diagonal), self.step.model.interaction.remainder_norm
        return scale + norm * self.mass + self.proximal if norm or self.step.proximal is not None else scale

    @cached_property
    def load(self) -> np.ndarray:
        """The linear term of the objective."""
        step, table, model = self.step, self.table, self.step.model
        pulled = self._anchor_term(table.own if self._is_anchor else sampled(step.anchor.table, table))
        return load(table, self.mass, pulled, step.pull, model.uniform_force, model.nodal_force, 1 / model.unit)

    def shed(self) -> None:
        """Give up the memory of all that can be made again without the other ranks."""
        for name in ("hessian", "operator", "mass", "brace", "scale", "load", "strides", "entry_mass", "entry_scale"):
            vars(self).pop(name, None)

    def _anchor_term(self, anchor: np.ndarray) -> np.ndarray:
        """What the anchor adds to the load, over m and the step's pull."""
        step, table, tensions = self.step, self.table, self.step.model.tensions
        term = anchor if tensions is None else overlapped(step.anchor.table, table, tensions)
        if step.drag is not None:
            term = term * table.on_entries(1 + step.drag[table.nodes] / step.pull)
        if step.proximal is not None:
            term = term + anchor * table.on_entries(step.proximal[table.nodes] / step.pull)
        if step.wetting is not None:
            term = term - step.wetting.slopes_at(table.on_entries(table.nodes), self.phase, anchor) / step.pull
        return term

    def load_with(self, lam: np.ndarray) -> np.ndarray:
        """The load plus m·λ."""
        return plus_multipliers(self.table, self.mass, self.load, lam) if lam.any() else self.load

    @cached_property
    def strides(self) -> tuple[np.ndarray, np.ndarray]:
        """For over-relaxation: ω over the scale at each mixed node, and the mixed nodes that have ghosts for neighbours."""
        step = self.step
        held = self.mass if step.proximal is None else self.mass + self.proximal / step.pull
        if step.drag is not None:
            held = held + self.mass * step.drag[self.table.nodes] / step.pull
        stride = over_relaxation(held, self.scale, step.pull)
        mixed_ids = self.table.row[self.space.cut_nodes] - (self.table.phases + 1)
        cut = mixed_ids[mixed_ids >= 0]
        # Ranks sweep side by side, which converges only for ω < 2/(1 + the ghosts' share).
        stride[cut] /= 1 + self.space.cut_shares[mixed_ids >= 0]
        return stride, cut

    def linked(self, u: np.ndarray) -> np.ndarray:
        """A copy of u, followed by all that the Hessian's links can point at. Collective."""
        whole = np.concatenate([u, self.table.value[len(u) :]])
        self.halo.update(whole)
        return whole

    def gradient(self, u: np.ndarray) -> np.ndarray:
        return self.operator.gradient(self.linked(u), self.load)

    def product(self, change: np.ndarray) -> np.ndarray:
        """The Hessian times a change of u."""
        whole = self.linked(change)
        whole[-self.table.phases - 1 :] = 0.0
        return self.operator.gradient(whole, np.zeros_like(change))

    def missing_volume(self, u: np.ndarray) -> np.ndarray:
        """How much each conserved phase lacks."""
        model, gained = self.step.model, total(self.comm, phase_sums(self.table, self.mass, u, self.table.own))
        return (model.volumes - self.volumes - gained) * model.conserved

    def state(self, u: np.ndarray, lowest: float) -> State:
        """The state with the values u, of which those up to ``lowest`` count as zero."""
        return State(self.space, without_zeros(self.table, u, lowest))

    def rows(self, entries: np.ndarray, first: int, width: int) -> sp.csr_matrix:
        """The Hessian's rows and columns of some entries, which this rank numbers from ``first``. Collective."""
        number = np.full(len(self.table.value), -1, dtype=np.int64)
        number[entries] = first + np.arange(len(entries))
        self.halo.update(number)
        if self.operator is self.hessian:
            arrays = self.hessian.rows(entries, number, self.step.model.interaction.centred_remainder)
        else:
            arrays = self.operator.rows(entries, number)
        return sp.csr_matrix(arrays, shape=(len(entries), width))

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        """The Hessian on some entries."""
        size = len(entries)
        return to_mat(self.rows(entries, offset(self.comm, size), self.comm.allreduce(size)), size, self.comm)

    @cached_property
    def bound(self) -> float:
        """A bound on the Hessian's eigenvalues, relative to the scale. Collective."""
        widest = 1.0 if self.operator is self.hessian else largest(self.comm, self.operator.widest_row())
        return self.space.stiffness_bound * widest

    @cached_property
    def entry_mass(self) -> np.ndarray:
        return self.table.on_entries(self.mass)

    @cached_property
    def entry_scale(self) -> np.ndarray:
        return self.table.on_entries(self.scale)

    @property
    def phase(self) -> np.ndarray:
        return self.table.phase[: self.table.size]

    def destroy(self) -> None:
        self.shed()
        self.halo.destroy()
