"""Track how many mesh cells lie across the interfaces, at the worst place and time of a run."""

from typing import cast

import numpy as np

from ..errors import notify
from ..mesh.mesh import compute_local_spacing
from ..mesh.parts import MeshPart
from ..parallel.collectives import global_max, on_root
from .inspection import Inspection
from .problem.problem import Problem
from .problem.resolution import MIN_INTERFACE_CELLS, min_interface_width

STEPS_BETWEEN_CHECKS = 10  # An interface moves by about a cell in a step at most.
# On an unstructured mesh, slow fronts keep their speed only with this many cells across an interface.
UNSTRUCTURED_INTERFACE_CELLS = 6

# In a mesh that is meant to be uniform, the sizes exceed their median by up to the first factor. At a few nodes, such
# as the poles of a sphere, they exceed it by up to the second.
_USUAL_SCATTER = 1.2
_MAX_SCATTER = 1.4


class ResolutionWatch:
    """A watch warns when the interfaces reach cells that are too coarse for them.

    The set-up has judged the mesh by its median size. On a graded mesh, that says little about the interfaces.
    ``coarsest_size`` is the largest mesh size that they have met so far.
    """

    def __init__(self, inspection: Inspection, problem: Problem, coarsest_size: float = 0.0) -> None:
        """Check the initial state. A restart passes the ``coarsest_size`` that it has stored. It is collective."""
        space = inspection.flow.state.space
        self._inspection = inspection
        self._comm = space.comm
        # A steady run with -adapt starts with wider interfaces and cells, which do not matter to its result.
        self._median_size = space.outline.spacing if problem.roots is None else problem.roots.spacing
        self._epsilon = cast(float, problem.settings.epsilon)
        self._interface_width = min_interface_width(self._epsilon, problem.matrix)
        # If even the median size is too large, the set-up has warned already.
        self._has_warned = self._interface_width < MIN_INTERFACE_CELLS * self._median_size

        if isinstance(space.part, MeshPart):
            self._node_sizes = compute_local_spacing(space.part.points, space.part.cells) * space.part.owned
            self._largest_size = global_max(self._comm, self._node_sizes)
            self._candidate_cells = space.part.cells  # those that may yet be the coarsest at an interface
            self.coarsest_size = coarsest_size
        else:
            self._largest_size = self._median_size
            self.coarsest_size = self._median_size

        self.check_interfaces(margin=1.0)

    def has_had_fewer_cells(self, n_cells: int) -> bool:
        """Return whether an interface has been thinner than ``n_cells``, beyond the usual scatter of a uniform mesh."""
        size = self.coarsest_size
        if size <= _MAX_SCATTER * self._median_size:
            size = max(size / _USUAL_SCATTER, min(size, self._median_size))
        return self._interface_width < n_cells * size

    def check_interfaces(self, margin: float = _USUAL_SCATTER) -> None:
        """Find the mesh size at the interfaces as they are now, and warn once if it is too large. It is collective.

        The search needs the whole state, so it is skipped if no part of the mesh is ``margin`` times coarser than the
        coarsest so far.
        """
        if self._largest_size > margin * self.coarsest_size:
            size_now = global_max(self._comm, self._find_sizes_at_interfaces())
            self.coarsest_size = max(self.coarsest_size, size_now)

        if self.has_had_fewer_cells(MIN_INTERFACE_CELLS) and not self._has_warned:
            self._has_warned = True
            on_root(self._comm, self._warn)

    def _find_sizes_at_interfaces(self) -> np.ndarray:
        """Return the mesh sizes at the corners of the cells in which two moving phases lead.

        Cells with no corner above ``coarsest_size`` cannot raise it, so they are left out, now and in later calls.
        """
        view = self._inspection.make_view()
        has_coarser_corner = (self._node_sizes > self.coarsest_size)[self._candidate_cells].any(axis=1)
        self._candidate_cells = self._candidate_cells[has_coarser_corner]
        del has_coarser_corner  # It can be as large as the mesh.

        cells = self._candidate_cells
        leaders = view.leading_phases(cells)
        is_moving = ~view.fixed[leaders]
        highest_leader = leaders.max(axis=1, where=is_moving, initial=-1)
        is_cut = np.any(is_moving & (leaders != highest_leader[:, None]), axis=1)
        return self._node_sizes[cells[is_cut]]

    def _warn(self) -> None:
        n_cells = self._interface_width / self.coarsest_size
        step = self._inspection.flow.progress.steps
        place = f"it lies at step {step}" if step else "it starts"
        better_epsilon = self._epsilon * UNSTRUCTURED_INTERFACE_CELLS / n_cells
        notify(
            f"the mesh cannot resolve the interface where {place}: the mesh size there is up to "
            f"{self.coarsest_size:.2g}, so it is {n_cells:.3g} cells wide, and may stick. Refine the mesh there, or "
            f"use -epsilon {better_epsilon:.2g}, for {UNSTRUCTURED_INTERFACE_CELLS} cells"
        )
