"""One time step as a strictly convex quadratic programme, and the check of its KKT conditions.

With A = a·I − R, the step minimises, over the simplex and under the volume constraints,

    Σ_i ½ u_iᵀ K u_i + ½ Σ_j m_j u_jᵀ R u_j − (ε²/τ + a)·(v, u) − (force, u),     K = ε²/τ·M + ε²·L,

where the anchor v is the last state. For A = I this is the paper's step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..parallel import largest
from ..petsc_tools import logged
from .entries import Entries
from .model import Model
from .state import State, pairs, sample

_VALUES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Certificate:
    residual: float
    wanted: sp.csr_matrix  # pairs whose multiplier μ is negative


class Step:
    def __init__(self, model: Model, anchor: State, tau: float) -> None:
        self.model, self.anchor, self.space = model, anchor, anchor.space
        self.comm = self.space.comm
        self.inertia = model.epsilon**2 / tau
        self.pull = self.inertia + model.interaction.concavity

    @cached_property
    def resolution(self) -> float:
        """About how many cells the step's influence reaches across; for long steps, an interface's width."""
        return float(np.pi * self.model.epsilon / np.sqrt(self.pull) / self.space.spacing)

    def scale(self, node: np.ndarray) -> np.ndarray:
        """The Hessian's diagonal at these nodes. A gradient divided by it is a change of u."""
        nodal = self.inertia + self.model.interaction.remainder_norm
        return nodal * self.space.mass[node] + self.model.epsilon**2 * self.space.diagonal[node]

    def gradient(self, state: State, entries: Entries, u: np.ndarray) -> np.ndarray:
        """The objective's gradient on the entries, where the state has the values u. Collective."""
        node, phase, remainder = entries.node, entries.phase, self.model.interaction.remainder
        anchor = u if state is self.anchor else self.anchor.at(node, phase)
        nodal = self.inertia * u - self.pull * anchor - self.model.force_at(node, phase)
        if remainder is not None:
            nodal += state.mixed_at(node, phase, remainder)
        return entries.mass * nodal + self.model.epsilon**2 * sample(state.stiffness_product, node, phase)

    @logged("PDASCertify")
    def certify(self, state: State, lam: np.ndarray, tolerance: float) -> Certificate:
        """The KKT residual over every node and phase, computed afresh from the state and λ alone.

        It is the largest of |min(u, μ/K_jj)|, the error of a nodal sum and the error of a volume.
        """
        entries = Entries(self.space, state.reach + self.anchor.support)
        u = state.at(entries.node, entries.phase)
        slope = self.gradient(state, entries, u) - entries.mass * lam[entries.phase]
        present = 1.0 * (u > 0)
        level = entries.node_sums(present * slope) / entries.node_sums(present)
        mu = (slope - entries.spread(level)) / entries.spread(self.scale(entries.nodes))
        far = self.far_violations(entries, state, level, lam, tolerance)
        errors = np.abs(np.minimum(u, mu)), np.abs(entries.node_sums(u) - 1), far.data
        residual = largest(self.comm, [np.max(error, initial=0.0) for error in errors])
        residual = max(residual, self.model.volume_error(state.volumes))
        negative = (mu < -tolerance) & (u == 0)
        wanted = pairs(entries.node[negative], entries.phase[negative], far.shape) + far.astype(bool)
        return Certificate(residual, wanted)

    def far_violations(
        self, entries: Entries, state: State, level: np.ndarray, lam: np.ndarray, tolerance: float
    ) -> sp.csr_matrix:
        """−μ/K_jj of the phase that most wants to appear at each node, among those outside the pattern.

        The pattern must hold the reach of the state and the support of the anchor. Then a phase outside it
        has μ/m = (R·u) − force − λ − Λ, which one bound per node clears for all phases almost everywhere.
        The rest is looked at in small dense pieces. ``level`` is m·Λ at the entries' nodes.
        """
        model, space, pattern = self.model, self.space, entries.pattern
        interaction, remainder = model.interaction, model.interaction.remainder
        wish = lam + interaction.bias + (model.force if model.force.ndim == 1 else 0.0)
        wish[model.conserved & (model.volumes == 0)] = -np.inf  # λ is free to be that low

        found = sp.csr_matrix(pattern.shape)
        at_entries = -level / space.mass[entries.nodes]
        if remainder is None and model.force.ndim == 1:  # the usual case is settled without a look at the bulk
            if at_entries.min(initial=interaction.concavity + wish[np.isfinite(wish)].min()) >= wish.max():
                return found

        # −Λ at every node; the first formula holds where the pattern has a single phase.
        only = pattern.indices[pattern.indptr[:-1]]
        resistance = interaction.concavity + wish[only]
        if model.force.ndim == 2:
            resistance += model.force[np.arange(space.size), only]
        resistance[entries.nodes] = at_entries

        slack = resistance - model.force.max(axis=1) if model.force.ndim == 2 else resistance
        if remainder is not None:
            slack = slack - state.weighted((-remainder).max(axis=1))
        suspects = np.flatnonzero(slack < wish.max())
        if not len(suspects):
            return found
        phases = np.flatnonzero(wish > slack[suspects].min())
        coupling = None if remainder is None else remainder[:, phases]
        parts = []
        for nodes in np.array_split(suspects, 1 + len(suspects) * len(phases) // _VALUES_AT_ONCE):
            excess = wish[phases] - resistance[nodes, None]
            if model.force.ndim == 2:
                excess += model.force[np.ix_(nodes, phases)]
            if coupling is not None:
                excess -= state.weighted_rows(nodes, coupling)
            excess[pattern[nodes][:, phases].nonzero()] = 0.0
            best = excess.argmax(axis=1)
            size = excess[np.arange(len(nodes)), best] * space.mass[nodes] / self.scale(nodes)
            parts.append([values[size > tolerance] for values in (size, nodes, phases[best])])
        size, node, phase = map(np.concatenate, zip(*parts))
        return sp.csr_matrix((size, (node, phase)), shape=pattern.shape)


class Stationarity(Step):
    """The energy itself in place of a step's objective, with μ in its natural units, where it is about 1
    inside a phase. Its KKT residual does not depend on the mesh size."""

    def __init__(self, model: Model, state: State) -> None:
        super().__init__(model, state, np.inf)

    def scale(self, node: np.ndarray) -> np.ndarray:
        return self.space.mass[node]
