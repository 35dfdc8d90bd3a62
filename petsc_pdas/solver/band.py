"""The step's quadratic programme, restricted to a band around the interface."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..kernels.hessian import Hessian, load, over_relaxation, phase_sums
from ..kernels.layout import Table
from ..kernels.meetings import overlapped
from ..kernels.pair_hessian import PairHessian
from ..kernels.reach import Growth
from ..kernels.tables import sampled, without_zeros
from ..mesh.space import Space
from ..parallel import largest, offset, total
from ..petsc_tools import logged, to_mat
from .state import State
from .step import Pairs, Step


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
    def __init__(self, step: Step, table: Table, volumes: np.ndarray, anchor: np.ndarray | None = None) -> None:
        """``anchor`` is the step's anchor on the entries, if the caller has it."""
        self.step, self.space, self.comm, self.volumes = step, step.space, step.comm, volumes
        model = step.model
        self.table, self.halo = table, _ = self.space.with_ghosts(table)
        stencil, remainder = self.space.stencil, model.interaction.remainder
        self.hessian = Hessian(stencil, table, model.epsilon**2, step.inertia, remainder, step.drag)
        self.mass = np.asarray(self.hessian.mass)  # these three are for each slot
        self.brace = np.zeros(len(self.mass)) if step.brace is None else self.mass * step.brace[table.nodes]
        self.scale = np.asarray(self.hessian.diagonal) + model.interaction.remainder_norm * self.mass + self.brace
        self.operator = (
            self.hessian if model.tensions is None else PairHessian(self.hessian, model.tensions, self.brace)
        )
        self._pulled = self._anchor_term(sampled(step.anchor.table, table) if anchor is None else anchor)
        self.load = self._load(model.uniform_force)  # the linear term of the objective

    def _anchor_term(self, anchor: np.ndarray) -> np.ndarray:
        """What the anchor adds to the load, over m and the step's pull."""
        step, table, tensions = self.step, self.table, self.step.model.tensions
        term = anchor if tensions is None else overlapped(step.anchor.table, table, tensions)
        if step.drag is not None:
            term = term * table.on_entries(1 + step.drag[table.nodes] / step.pull)
        if step.brace is not None:
            term = term + anchor * table.on_entries(step.brace[table.nodes] / step.pull)
        return term if step.wetting is None else term - step.wetting.slopes(table, anchor) / step.pull

    def _load(self, per_phase: np.ndarray) -> np.ndarray:
        model = self.step.model
        return load(self.table, self.mass, self._pulled, self.step.pull, per_phase, model.nodal_force, 1 / model.unit)

    def load_with(self, lam: np.ndarray) -> np.ndarray:
        """The load plus m·λ."""
        return self._load(self.step.model.uniform_force + lam) if lam.any() else self.load

    @cached_property
    def strides(self) -> tuple[np.ndarray, np.ndarray]:
        """For over-relaxation: ω over the scale at each slot, and the slots that have ghosts for neighbours."""
        step, held = self.step, self.mass + self.brace / self.step.pull
        if step.drag is not None:
            held += self.mass * step.drag[self.table.nodes] / step.pull
        stride = over_relaxation(held, self.scale, step.pull)
        slots = self.table.row[self.space.cut_nodes] - (self.table.phases + 1)
        cut = slots[slots >= 0]
        # Ranks sweep side by side, which converges only for ω < 2/(1 + the ghosts' share).
        stride[cut] /= 1 + self.space.cut_shares[slots >= 0]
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
        self.halo.destroy()
