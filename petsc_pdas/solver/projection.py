"""Feasible points: the projection onto all constraints, and a first state with the target volumes."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..errors import SolveError
from ..flow.state import State
from ..flow.step import Step
from ..kernels.solver.hessian import onto_simplex
from ..parallel.collectives import largest
from ..physics.model import Model
from .band import Band
from .face import Face
from .phase_graph import VOLUME_TOLERANCE

_MOST_STALLS = 10
_LARGEST_SHIFT = 0.3  # of a fraction, in one move of the interfaces
_SWEEPS = 4  # between two moves


def project(band: Band, point: np.ndarray, poll: Callable[[], None] = lambda: None) -> tuple[np.ndarray, np.ndarray]:
    """The feasible point of the band nearest to ``point`` in the norm of ``band.scale``, and its λ.

    For a given λ each node is projected onto its simplex. λ maximises a concave dual function, whose
    gradient is the missing volume; a regularised Newton method with a line search finds it.
    """
    response = band.entry_mass / band.entry_scale
    lam = np.zeros(band.table.phases)

    def attempt(trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        u = point + response * trial[band.phase]
        onto_simplex(band.table.bounds, u)
        return u, band.missing_volume(u)

    u, missing = attempt(lam)
    rows = np.flatnonzero(band.step.model.conserved)
    goal = VOLUME_TOLERANCE / 20 / max(len(rows) / 10, 1)  # the smaller the phases, the more an error shows in u
    stalls = 0
    for count in range(1, 501):
        size = np.abs(missing).max()
        if size < goal:
            break
        if count % 8 == 0:
            poll()
        graph = Face(band, u > 0).graph
        assert graph is not None
        damping = size / (band.step.pull + 1) + 1e-13 * graph.laplacian.diagonal()[rows].max()
        direction = graph.without_idle_part(graph.solver(rows, damping)(missing), missing)
        length = _line_search(lambda t: attempt(lam + t * direction)[1] @ direction, missing @ direction)  # noqa: B023
        lam = lam + length * direction
        u, missing = attempt(lam)
        stalls += size < VOLUME_TOLERANCE / 2 and np.abs(missing).max() > size / 2
        if stalls > (0 if size < 10 * goal else _MOST_STALLS):  # only rounding is left
            break
    else:
        raise SolveError("no state with the target volumes was found")
    return u, lam


def _line_search(slope_at: Callable[[float], float], first_slope: float) -> float:
    """A length at which a concave function's slope has lost most of its first value."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(60):
        slope = slope_at(length)
        if -1e-3 * first_slope <= slope <= 0.7 * first_slope:
            return length
        low, high = (length, high) if slope > 0 else (low, length)
        if high == np.inf and length > 1e6:
            break
        length = 4 * length if high == np.inf else (low + high) / 2
    return low


def with_moved_interfaces(state: State, model: Model, poll: Callable[[], None]) -> State:
    """A state that meets the volume constraints because its interfaces have moved; or as near to one as that leads.

    Each move shifts all the interfaces by a part of what the volumes lack, so that volume passes from cell to cell.
    Sweeps in between keep the interfaces' profile, and only they bring a phase to further nodes: a shift that did so
    would let it run ahead along the interfaces of others. Collective.
    """
    outline = state.space.outline
    for move in range(int(10 * np.linalg.norm(outline.sides) / outline.spacing) + 10):  # enough to cross the domain
        poll()
        band = Band(Step(model, state, np.inf), state.support[0], state.volumes)
        try:
            u, missing = _swept(band, _SWEEPS if move else 0), band.missing_volume(band.table.own)
            face = Face(band, (u > 0) | (band.table.own > 0.5) | (move == 0), u)
            assert face.graph is not None
            if not face.graph.can_supply(missing):  # a phase that must grow touches no other
                break
            shift = np.zeros_like(u)
            face.unknowns.add_response(shift, face.flow, face.graph.solve(missing))
            share = _LARGEST_SHIFT / max(largest(band.comm, np.abs(shift)), _LARGEST_SHIFT)
            # What the sweeps have changed is given back in full, so that no small cell vanishes meanwhile.
            face.unknowns.add_response(u, face.flow, face.graph.solve(band.missing_volume(u) - (1 - share) * missing))
            if share == 1:
                return band.state(project(band, u, poll)[0], 0.0)
            onto_simplex(band.table.bounds, u)
            state = band.state(u, 0.0)
        finally:
            band.destroy()
    return state


def _swept(band: Band, sweeps: int) -> np.ndarray:
    """The band's values after so many sweeps that heed no volume."""
    u, mixed_ids = band.linked(band.table.own), np.arange(len(band.mass), dtype=np.int32)
    for _ in range(sweeps):
        band.operator.sweep(u, band.load, band.strides[0], mixed_ids, 0.0)
        band.halo.update(u)
    return u[: band.table.size]


def with_target_volumes(state: State, model: Model) -> State:
    """A state that meets the volume constraints: phases that have too much give a share of it away."""
    have = state.volumes
    want = np.where(model.conserved, model.volumes, have)
    loose = ~model.conserved & ~model.fixed
    if loose.any():
        weights = have[loose] if have[loose].sum() > 0 else np.ones(loose.sum())
        want[loose] = max(1 - want[~loose].sum(), 0.0) * weights / weights.sum()
    # Lay the surpluses and the deficits along one line each, and match what overlaps.
    surplus, deficit = np.cumsum(np.maximum(have - want, 0)), np.cumsum(np.maximum(want - have, 0))
    marks = np.unique(np.minimum(np.r_[0.0, surplus, deficit], min(surplus[-1], deficit[-1])))
    giver, taker = np.searchsorted(surplus, marks[1:]), np.searchsorted(deficit, marks[1:])
    given = sp.csr_matrix((np.diff(marks) / have[giver], (giver, taker)), shape=(model.phases,) * 2)
    return state.mapped((given + sp.diags(np.maximum(1 - given @ np.ones(model.phases), 0))).tocsr())
