"""Track how well the mesh resolves the grains, over the whole of a run."""

from dataclasses import asdict, dataclass
from math import pi
from typing import cast

import numpy as np

from ..mesh.mesh import Mesh
from ..parallel.collectives import on_root
from ..parallel.messages import broadcast
from .inspection import Inspection
from .problem.problem import Problem
from .problem.resolution import advise_finer_mesh, find_grid_spacing

# A grain's width is the side of the cube of its volume. Below so many interface widths, its junctions overlap.
RESOLVED_WIDTH = 2
FIRST_STEPS = 3  # A grain that is gone after so many steps has dissolved while its interfaces formed.

_MIN_GRAINS = 10  # With fewer, one small grain is a large share, and the user knows of it.
# Small grains spoil the result if they fill more than the first share of the domain. The advice aims at the second.
_MAX_SMALL_SHARE = 0.03
_ADVISED_SMALL_SHARE = 0.02


@dataclass
class GrainRecord:
    """This is what the watch has seen. A checkpoint stores the fields by name, so the names must stay."""

    count: int  # of the grains at the start
    small: int  # of those that were not resolved
    lost: int  # of those that were gone after the first steps
    min_mean_width: float  # the least width that the mean grain has had
    advice: str  # on the options that would resolve the first grains, or empty if they are resolved
    phases: int  # the number that were present at the start


class GrainWatch:
    """A watch takes each phase for a grain, which costs nothing. Every method is collective.

    If the user's data has only a few phases, each of those may be many grains, so the first state is measured.
    """

    def __init__(self, inspection: Inspection, problem: Problem, mesh: Mesh | None, stored: dict | None) -> None:
        """Look at the first state, unless a restart has ``stored`` the record. Only rank 0 has the ``mesh``."""
        self._flow = inspection.flow
        if stored is not None:
            self.record = GrainRecord(**stored)
            return

        comm = self._flow.state.space.comm
        volumes = self._find_volumes()
        if self._flow.progress.steps:  # An earlier release has begun the run, so its first grains are not known.
            self.record = GrainRecord(0, 0, 0, float(self._to_widths(volumes.mean())), "", 0)
            return
        n_phases = len(volumes)
        mean_width = float(self._to_widths(volumes.mean()))

        # Nuclei are meant to be small, and the set-up has said what their size costs.
        is_nucleus = problem.annealing.mark_nuclei(self._flow.model.phases)
        volumes = self._find_volumes(~is_nucleus)
        if len(volumes) < _MIN_GRAINS and problem.settings.initial is not None:
            measures = inspection.measure()
            volumes = broadcast(comm, on_root(comm, lambda: measures.volume[~is_nucleus[measures.phase]]))
        epsilon = cast(float, problem.settings.epsilon)
        widths = self._to_widths(volumes) / (RESOLVED_WIDTH * pi * epsilon)

        def advise() -> str:
            assert mesh is not None
            if len(widths) < _MIN_GRAINS or volumes[widths < 1].sum() <= _MAX_SMALL_SHARE * volumes.sum():
                return ""
            n_small = np.searchsorted(np.cumsum(np.sort(volumes)), _ADVISED_SMALL_SHARE * volumes.sum())
            factor = 1 / np.sort(widths)[n_small]
            if problem.settings.adapt or find_grid_spacing(mesh):
                return advise_finer_mesh(problem.settings, mesh, factor)
            return f"use -adapt -epsilon {0.99 * epsilon / factor:.3g}"

        advice = broadcast(comm, on_root(comm, advise))
        if len(volumes):
            mean_width = min(mean_width, float(self._to_widths(volumes.mean())))
        self.record = GrainRecord(len(widths), int(np.sum(widths < 1)), 0, mean_width, advice, n_phases)

    def _find_volumes(self, counts: np.ndarray | bool = True) -> np.ndarray:
        """Return the length, area or volume of each moving phase that is present, and that ``counts``."""
        state = self._flow.state
        return state.volumes[(state.volumes > 0) & ~self._flow.model.constraints.fixed & counts] * state.space.measure

    def _to_widths(self, volumes: np.ndarray) -> np.ndarray:
        return volumes ** (1 / self._flow.state.space.outline.dim)

    def check(self) -> None:
        """Take note of the grains after a step."""
        progress = self._flow.progress
        volumes = self._find_volumes()
        record = self.record
        record.min_mean_width = min(record.min_mean_width, float(self._to_widths(volumes.mean())))
        if progress.steps <= FIRST_STEPS and record.count:
            n_first_nuclei = self._flow.model.nucleation.at_start if self._flow.model.nucleation else 0
            record.lost = max(record.lost, record.phases + progress.nuclei - n_first_nuclei - len(volumes))

    def to_stored(self) -> dict:
        """Return the record as a checkpoint stores it. This is not collective."""
        return asdict(self.record)

    def describe(self) -> list[str]:
        """Return the lines on the first grains, or none if all were resolved. This is not collective."""
        record = self.record
        if not (record.small or record.lost) or record.count < 2:
            return []
        small, lost = (f"{count:,} ({count / record.count:.0%})" for count in (record.small, record.lost))
        line = (
            f"of the {record.count:,} grains at the start, {small} were less than {RESOLVED_WIDTH} interfaces wide, "
            f"and {lost} vanished in the first {FIRST_STEPS} steps"
        )
        if not record.advice:
            return [line]
        return [line, f"warning: so many unresolved grains spoil the result. To resolve them, {record.advice}"]
