"""Measure all the frames of a run folder, and draw its figures. It runs in one process.

Matplotlib is imported inside the functions that draw, so that a program that only reads results need not load it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..io.run_folder.record import Record, StoredRun
from ..post.metallography import summarise_metallography
from ..post.rendering import Scene
from ..post.sharp_measures import SharpMeasures, compute_sharp_measures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Survey:
    """A survey has a stored run's measures, which it reads or computes on first use.

    ``with_shapes`` adds the aspect ratios, and with them the metallography.
    """

    def __init__(self, record: Record, with_shapes: bool) -> None:
        self.record = record
        self.with_shapes = with_shapes

    @cached_property
    def run(self) -> StoredRun:
        """Return the run with its states. That may read the whole mesh, so it is used only if need be."""
        return self.record if isinstance(self.record, StoredRun) else StoredRun(self.record.folder)

    def _measure(self, step: int | None) -> SharpMeasures:
        """Return the measures of this step's frame, or for None those of the checkpoint."""
        stored = None if step is None else self.record.read_measures(step, self.with_shapes)
        return stored or compute_sharp_measures(self.run.view(step), self.with_shapes)

    @cached_property
    def frame_measures(self) -> list[SharpMeasures]:
        """Return the measures of each frame."""
        return [self._measure(step) for step in self.record.frame_steps]

    @cached_property
    def last_measures(self) -> SharpMeasures:
        """Return the measures of the last state."""
        step = len(self.record.history["step"])
        return self._measure(step if step in self.record.frame_steps else None)

    def summarise(self, measures: SharpMeasures) -> dict[str, float]:
        """Return the metallography of one of the run's states."""
        record = self.record
        is_periodic = bool(record.options["periodic"])
        return summarise_metallography(
            measures, record.boundaries, record.options["dim"], record.length_unit, is_periodic
        )

    @cached_property
    def metallography(self) -> dict[str, np.ndarray]:
        """Return named columns, with a row for each frame."""
        rows = [self.summarise(measures) for measures in self.frame_measures]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def list_figures(self) -> list[str]:
        """Return the names of the figures that the run has the data for."""
        has_orientations = self.record.boundaries.orientations is not None
        is_possible = {
            "phases": True,
            "boundaries": has_orientations and self.record.options["dim"] > 1,
            "iterations": True,
            "statistics": True,
            "metallography": self.with_shapes,
            "pole_figures": self.with_shapes and has_orientations,
        }
        return [name for name in is_possible if is_possible[name]]

    def plot(self, name: str, render_last_state: Callable[[], Scene]) -> "Figure":
        """Return one of the figures that ``list_figures`` names."""
        from ..post.figures.histories import plot_iterations, plot_statistics

        record = self.record
        if name in ("phases", "boundaries"):
            return self.plot_state(render_last_state(), by_misorientation=name == "boundaries")
        if name == "iterations":
            return plot_iterations(record)
        if name == "statistics":
            return plot_statistics(record, self.frame_measures)

        from ..post.figures.metallography import plot_metallography, plot_pole_figures

        if name == "metallography":
            return plot_metallography(record, self.metallography, self.frame_measures[-1])
        return plot_pole_figures(record, self._measure(record.frame_steps[0]), self.last_measures)

    def plot_state(self, scene: Scene, step: int | None = None, by_misorientation: bool = False) -> "Figure":
        """Return the figure of the scene of this step's frame, or by default of the last state."""
        from ..post.figures.phases import plot_state

        record = self.record
        row = record.history_row(step)
        return plot_state(
            scene, record.names, record.boundaries, record.options, record.length_unit, row, by_misorientation
        )
