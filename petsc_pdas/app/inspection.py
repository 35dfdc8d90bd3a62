"""Connect a flow's state to the post-processing, which measures and draws it."""

from weakref import ref

from ..flow.flow import Flow
from ..flow.state import State
from ..kernels.structures import Table
from ..mesh.mesh import Mesh
from ..parallel.messages import Ranks
from ..post.results import warn_of_own_images
from ..post.sharp_measures import SharpMeasures, compute_sharp_measures
from ..post.view import View


class Inspection:
    """An inspection gives a flow's whole mesh, its view and its sharp measures. Every method is collective."""

    def __init__(self, flow: Flow, names: list[str], mesh: Mesh | None) -> None:
        """Keep the whole ``mesh``, which only rank 0 has, until ``release_mesh`` is called."""
        self.flow = flow
        self.names = names
        self.team = Ranks(flow.state.space.comm)
        self.threads = flow.solver.vector.threads
        self._mesh = mesh
        self._root_has_mesh = True
        self._cached_measures: tuple[ref[Table], SharpMeasures] | None = None
        self._cache_has_shapes = False
        self._has_warned = False

    def release_mesh(self) -> None:
        """Free rank 0's copy of the whole mesh."""
        self._mesh = None
        self._root_has_mesh = False

    def gather_mesh(self, keep: bool = True) -> Mesh | None:
        """Return the whole mesh on rank 0, and keep it for later calls if ``keep`` is set.

        If it was released, the ranks put it together again from their parts.
        """
        if self.flow.state.space.is_adapted:
            return self.flow.state.space.gather_mesh()
        mesh = self._mesh if self._root_has_mesh else self.flow.state.space.gather_mesh()
        if keep:
            self._mesh = mesh
            self._root_has_mesh = True
        return mesh

    def make_view(self, state: State | None = None) -> View:
        """Return this rank's part of ``state``, or of the current state, as the post-processing reads it."""
        state = state or self.flow.state
        space = state.space
        fixed = self.flow.model.constraints.fixed
        table = space.rows_on_part(state.fractions())
        return View(space.outline, space.part, table, fixed, self.flow.model.epsilon, self.team, self.threads.count)

    def measure(self, state: State | None = None, view: View | None = None, with_shapes: bool = False) -> SharpMeasures:
        """Return, on rank 0, the sharp measures of ``state``, or of the current state.

        The last result is cached. A caller that already has the state's ``view`` may pass it. ``with_shapes`` asks
        for the aspect ratios too.
        """
        state = state or self.flow.state
        is_cached = self._cached_measures is not None and self._cached_measures[0]() is state.table
        if not is_cached or (with_shapes and not self._cache_has_shapes):
            with self.threads.working():  # This notices if other programs have taken the cores.
                measures = compute_sharp_measures(view or self.make_view(state), with_shapes)
            self._cached_measures = (ref(state.table), measures)
            self._cache_has_shapes = with_shapes
        assert self._cached_measures is not None
        return self._cached_measures[1]

    def count_grains(self) -> int:
        """Return the number of grains in the current state, on every rank."""
        measures = self.measure()
        return self.team.broadcast(len(measures.phase) if self.team.is_root else 0)

    def check_periodic_images(self) -> None:
        """Warn, once in a run, if a grain touches its own periodic image."""
        outline = self.flow.state.space.outline
        is_periodic = outline.sites < outline.nodes
        if is_periodic and not self._has_warned:
            measures = self.measure()
            has_warned = self.team.stream([], lambda _: warn_of_own_images(measures, self.names))
            self._has_warned = self.team.broadcast(has_warned)
