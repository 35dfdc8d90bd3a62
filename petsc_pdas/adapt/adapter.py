"""Move a flow to another mesh whenever its interfaces need one."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import scipy.sparse as sp

from ..flow.flow import Flow
from ..flow.model import Model
from ..flow.state import State
from ..flow.volumes import move_interfaces
from ..kernels.rows import free_fraction, split_off_fixed, table_to_csr
from ..kernels.solver.vectors import project_onto_simplex
from ..kernels.tables import drop_zeros
from ..mesh.mesh import Mesh
from ..mesh.nodal_fields import NodalFields
from ..parallel.collectives import allreduce_sum, global_count
from ..parallel.petsc_tools import logged
from ..physics.boundaries import FLAT_ENERGY
from ..physics.wall_classes import WallClasses, scale_wall_energies
from .marking import Request, find_details, find_labels
from .remesh import find_probing_lag, remesh
from .roots import Roots
from .space import AdaptedSpace

# So many layers of the finest cells lie around the interfaces of a new mesh, by dimension. An interface may cross all
# but one before the mesh changes again. More layers make changes rarer, and steps a little dearer.
_LAYERS = {1: 16, 2: 8, 3: 3}
_STEADY_LAYERS = {1: 8, 2: 4, 3: 2}

_SHRINKAGE = 0.5  # The mesh also changes once the interfaces have only this share of the nodes that they had.


def count_layers(dim: int, steady: bool) -> int:
    """Return the number of layers of the finest cells that a new mesh has around the interfaces."""
    return (_STEADY_LAYERS if steady else _LAYERS)[dim]


@dataclass
class Adapter:
    """An adapter keeps the interfaces of a flow on the finest cells. Every method is collective.

    The flow's ε may be a power of two times ``epsilon``. Its cells are then larger than those of ``roots`` by as much.
    """

    flow: Flow
    roots: Roots
    epsilon: float
    layers: int
    walls: WallClasses | None
    peak_nodes: int = 0  # the most nodes that the interfaces have had on this mesh

    def __post_init__(self) -> None:
        self._spaces = [self.space]  # The flow may still be put back on any of these.
        self._step_of_last_change = -1
        self.flow.follow = self.follow

    @property
    def space(self) -> AdaptedSpace:
        """Return the flow's current space."""
        return cast(AdaptedSpace, self.flow.state.space)

    def prepare_step(self, steady_tolerance: float) -> None:
        """Halve a wide ε once its state is steady, and coarsen the mesh if the interfaces have shrunk."""
        flow = self.flow
        self.release_old_spaces()
        if flow.model.epsilon > self.epsilon and flow.progress.stationarity <= steady_tolerance:
            self._halve_epsilon()
        n_nodes = int(allreduce_sum(self.space.comm, len(flow.state.table.nodes))[0])
        if n_nodes < _SHRINKAGE * self.peak_nodes:
            self._adapt_to([])
        self.peak_nodes = max(self.peak_nodes, n_nodes)

    def release_old_spaces(self) -> None:
        """Destroy the spaces that the flow has left."""
        for space in self._spaces:
            if space is not self.space:
                space.destroy()
        self._spaces = [self.space]

    def leave_borrowed_space(self) -> None:
        """Move the flow off a space that is another flow's, and that may have other finest levels."""
        self._spaces = []
        self._adapt_to([], always=True)

    def destroy(self) -> None:
        """Destroy all the flow's spaces."""
        self.release_old_spaces()
        self.space.destroy()

    def follow(self, trial: State) -> bool:
        """Adapt the mesh if the flow's next state would come too near to coarse cells, and return whether it did."""
        rim = self.space.rim
        rows = trial.table.row[rim]
        has_changed = (rows != self.flow.state.table.row[rim]) | (rows >= trial.phases)
        return global_count(self.space.comm, has_changed) > 0 and self._adapt_to([trial])

    def _halve_epsilon(self) -> None:
        """Halve the flow's ε, make its interfaces steeper, and refine the mesh for them."""
        flow = self.flow
        table = flow.state.table
        values = 2 * table.owned_values
        project_onto_simplex(table.bounds, values)
        steeper = State(self.space, drop_zeros(table, values, 0.0))
        flow.move_to(replace(flow.model, epsilon=flow.model.epsilon / 2), steeper, previous=None)
        flow.lam = flow.lam / 2  # It is ε times a pressure.
        flow.progress.stationarity = np.inf
        flow.progress.run_up = 0
        self._step_of_last_change = -1
        self._adapt_to([], always=True)
        self._restore_volumes()

    def resolve_fields(self) -> bool:
        """Refine the mesh by a level wherever it does not resolve a nodal field, and return whether it has changed."""
        return self._adapt_to([], only_fields=True)

    @logged("PDASAdapt")
    def _adapt_to(self, trials: list[State], always: bool = False, only_fields: bool = False) -> bool:
        """Move the flow to a mesh for its own states and these, and return whether that is a new one.

        With ``always``, the space and the model are rebuilt even on the same mesh. With ``only_fields``, the mesh is
        only refined, as the nodal fields ask. Within a step, the mesh is coarsened at most once, so a step that is
        taken again and again comes to an end.
        """
        flow = self.flow
        old = self.space
        states = [state for state in (flow.state, flow.previous, *trials) if state is not None]
        tables = [old.rows_on_part(state.table) for state in states]
        fields = {name: old.rows_on_part(rows) for name, rows in flow.model.nodal.items() if name != "walls"}
        with_fixed = [] if old.frozen is None else [old.rows_on_part(flow.state.fractions())]
        request = Request(
            labels=find_labels(tables + with_fixed),
            layers=0 if only_fields else self.layers,
            details=find_details(old.leaves, fields.values()),
            coarsens=flow.progress.steps != self._step_of_last_change and not only_fields,
            everywhere=self.roots.shift_levels(-find_probing_lag(self.roots)).levels if only_fields else 0,
        )
        halvings = round(np.log2(flow.model.epsilon / self.epsilon))
        leaves, carry = remesh(old.leaves, self.roots, halvings, request)
        if not only_fields:
            self.peak_nodes = 0
        if leaves is old.leaves and not always:
            return False

        was_feasible = flow.is_feasible
        space = AdaptedSpace(leaves, None if old.frozen is None else carry(old.rows_on_part(old.frozen)))
        self._spaces.append(space)
        self._step_of_last_change = flow.progress.steps
        model = fit_model(flow.model, space, {name: carry(rows) for name, rows in fields.items()}, self.walls)
        state = _carry_state(space, carry(table_to_csr(tables[0])), model)
        previous = None if flow.previous is None else _carry_state(space, carry(table_to_csr(tables[1])), model)
        flow.move_to(model, state, previous)
        if was_feasible:
            self._restore_volumes()
        return True

    def _restore_volumes(self) -> None:
        """Shift the interfaces to give the state its kept volumes again, if it has lost them.

        That happens since a finer mesh has a little more or less of a curved domain, and where ε has changed.
        """
        flow = self.flow
        if not flow.is_feasible:
            state = move_interfaces(flow.state, partial(flow.step_programme, tau=np.inf), flow.controls.poll)
            flow.move_to(flow.model, state, flow.previous)


def _carry_state(space: AdaptedSpace, rows: sp.csr_matrix, model: Model) -> State:
    """Return the state with rows that were carried over to a space.

    A node that the fixed phases fill holds one of them. If their surfaces have been refined, that has spread to new
    nodes, from which it is removed again.
    """
    if space.frozen is not None:
        fixed = model.constraints.fixed
        has_fixed_phase = rows @ fixed.astype(float) > 0
        if np.any(has_fixed_phase & (np.diff(rows.indptr) > 1)):
            moving = split_off_fixed(rows, fixed)[0]
            rows = split_off_fixed(sp.diags(free_fraction(space.frozen)) @ moving + space.frozen, fixed)[0]
    return State.from_rows(space, rows)


def fit_model(model: Model, space: AdaptedSpace, fields: dict[str, np.ndarray], walls: WallClasses | None) -> Model:
    """Return the model with these nodal fields, and with a space's walls and fixed volumes. It is collective."""
    nodal = NodalFields(fields)
    wall_constant = 0.0
    wall_kind = None
    if walls is not None:
        constant, rows = _integrate_walls(walls, space)
        wall_constant = FLAT_ENERGY * constant
        wall_kind = walls.find_phase_kinds(model.constraints.fixed)
        if wall_kind is not None:
            volumes = space.mass * space.measure
            nodal["walls"] = scale_wall_energies(rows, volumes, model.epsilon, model.pairs.largest_tension)

    constraints = model.constraints
    if space.frozen_volumes is not None:
        moving = np.where(constraints.fixed, 0.0, constraints.volumes)
        volumes = space.frozen_volumes + moving * (1 - space.frozen_volumes.sum()) / moving.sum()
        constraints = replace(constraints, volumes=volumes)
    return replace(model, nodal=nodal, wall_kind=wall_kind, wall_constant=wall_constant, constraints=constraints)


def _integrate_walls(walls: WallClasses, space: AdaptedSpace) -> tuple[float, sp.csr_matrix]:
    """Return ``WallClasses.integrate`` for the whole mesh, with this rank's rows. It is collective."""
    leaves = space.leaves
    outer_cells, root_facets = leaves.outer_cells
    wall = leaves.trees.roots.wall_of_facet[root_facets]
    has_class = (wall >= 0) & (wall < len(walls.facet_class))
    frozen = None if space.frozen is None else space.rows_on_part(space.frozen)
    part = Mesh(leaves.points, leaves.cells)
    constant, rows = walls.integrate(part, outer_cells[has_class, :-1], walls.facet_class[wall[has_class]], frozen)
    return float(allreduce_sum(space.comm, constant)[0]), sp.csr_matrix(leaves.sum_to_sites(rows.toarray()))
