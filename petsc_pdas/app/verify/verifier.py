"""Keep what ``-verify`` needs from the start of a run, and estimate the errors at its end."""

import warnings
from contextlib import ExitStack
from dataclasses import replace
from math import pi
from pathlib import Path
from typing import cast

import numpy as np
import scipy.sparse as sp

from ...errors import InputError, Notice, SolveError
from ...flow.state import State
from ...io.run_folder.files import adapted_mesh_name, frame_name, open_for_reading
from ...io.run_folder.states import read_state
from ...kernels.rows import split_off_fixed, table_to_csr
from ...mesh.box import Box, recognise_box
from ...mesh.mesh import Mesh
from ...parallel.collectives import on_root
from ...parallel.messages import broadcast
from ...physics.boundaries import Boundaries
from ..adaptive_start import read_adapted_state
from ..inspection import Inspection
from ..problem.problem import Problem
from ..problem.resolution import MIN_INTERFACE_CELLS, count_cells_across
from ..start import Start
from .companions import Origin, Resolution, choose_box, choose_resolutions, run_companion
from .estimate import Error, advise_resolution, allow_for_counting, allow_for_scatter, estimate_error
from .figures import Figure, find_values, measure_figures

_DEFAULT_ACCURACY = 0.01


class Verifier:
    """A verifier belongs to one run. Every method is collective."""

    def __init__(self, start: Start, inspection: Inspection, boundaries: Boundaries) -> None:
        """Raise if the run cannot be verified, and keep its first state. ``boundaries`` are whole on rank 0."""
        self._problem = start.problem
        self._inspection = inspection
        self._boundaries = boundaries
        flow = start.flow
        self._flow = flow
        comm = flow.state.space.comm
        self._box = broadcast(comm, on_root(comm, lambda: _find_box(start.problem, cast(Mesh, start.mesh))))
        self._first_fields = self._find_fields()
        self._first_state = None if start.problem.settings.steady else flow.state.as_table()
        self._obstacle = ""  # why the run cannot be repeated, if it cannot
        if self._first_state is not None and start.resumed and flow.progress.steps:
            self._read_first_frame(start.resumed.record)
            if "force_has_changed" in start.resumed.record:
                self.note_new_force()

    def note_new_force(self) -> None:
        """Take note that the force has changed. Only one that is set before the first step can be repeated."""
        if self._flow.progress.steps:
            self._obstacle = "set_force has changed the force on the way"
        else:
            self._first_fields = self._find_fields()
            self._first_state = self._flow.state.as_table()

    def _find_fields(self) -> dict[str, np.ndarray]:
        return {name: rows for name, rows in self._flow.model.nodal.items() if name != "walls"}

    def _read_first_frame(self, record: dict) -> None:
        """Take the first state of a run that has been restarted from its first frame."""
        problem = self._problem
        space = self._flow.state.space
        folder = Path(problem.settings.restart)
        path = folder / frame_name(0)
        if self._box is None:
            if self._first_fields:
                self._obstacle = "a restart does not have the first mesh's -force"
            _, _, _, number, _, _ = record["frames"][0]
            epsilon = cast(float, problem.settings.epsilon)
            mesh_path = folder / adapted_mesh_name(number)
            self._first_state = read_adapted_state(space.comm, problem, mesh_path, path, epsilon)[0]
            self._first_state.space.destroy()  # A companion only reads it.
            return

        def read() -> sp.csr_matrix:
            box = cast(Box, self._box)
            with open_for_reading(path) as store:
                mesh = box.to_explicit_mesh() if space.outline.shape is None else box
                return table_to_csr(read_state(path, store, "state", mesh, len(problem.names)))

        rows = space.scatter(on_root(space.comm, read))
        if problem.boundaries.fixed is not None:
            rows = split_off_fixed(rows, problem.boundaries.fixed)[0]
        self._first_state = State.from_rows(space, rows)

    def verify(self) -> dict:
        """Run the companions, and return the record of the errors, which docs/resolution.md describes."""
        problem = self._problem
        settings = problem.settings
        flow = self._flow
        figures = measure_figures(self._inspection, problem)
        cells = count_cells_across(flow.state.space.outline.spacing, flow.model.epsilon)
        factor = 2.0 if settings.verify == "coarser" else 0.5
        if self._box is not None:
            factor = float(np.prod(choose_box(self._box, factor).steps / self._box.steps) ** (1 / self._box.dim))
        resolutions = choose_resolutions(problem, cells, factor)

        obstacle = self._find_obstacle(cells, figures["mean_radius"].value, factor)
        errors: dict[str, Error | None] = dict.fromkeys(figures)
        values: list[dict[str, float]] = []
        if not obstacle:
            try:
                values = [self._measure_companion(resolution, figures) for resolution in resolutions]
                for name, figure in figures.items():
                    errors[name] = estimate_error(figure, [run[name] for run in values], resolutions)
            except (InputError, SolveError) as error:
                obstacle = f"the {settings.verify} run failed: {str(error).partition(': use ')[0]}"
        allow_for_scatter(errors)

        # The advice comes before the allowance for counting, which no resolution removes.
        accuracy = settings.verify_accuracy or _DEFAULT_ACCURACY
        relative = {
            name: Error(*np.divide(error, figures[name].scale or 1.0))
            for name, error in errors.items()
            if error is not None
        }
        advice = None
        if len(relative) == len(errors):
            advice = advise_resolution(list(relative.values()), accuracy, settings, cells, self._box)
        if not flow.model.constraints.conserved.any():
            allow_for_counting(errors, figures, flow.state.space.outline.dim)
        return {
            "figures": {
                name: {
                    "value": figures[name].value,
                    "error": error and error.total,
                    "repeated": [None if np.isnan(run[name]) else run[name] for run in values],
                }
                for name, error in errors.items()
            },
            "repeats": [
                {"epsilon": flow.model.epsilon * resolution.epsilon, "mesh_size_ratio": resolution.mesh_size}
                for resolution in resolutions
            ],
            "obstacle": obstacle or None,
            "accuracy": accuracy,
            "advice": advice,
            "least_certain": max(relative, key=lambda name: relative[name].total, default=None),
        }

    def _find_obstacle(self, cells: float, mean_radius: float, factor: float) -> str:
        """Return why runs with ``factor`` times the ε would tell nothing, or "" if there is no such reason."""
        if cells < 0.99 * MIN_INTERFACE_CELLS:
            return f"an interface has fewer than {MIN_INTERFACE_CELLS} cells, so all the runs may stick"
        if 2 * mean_radius < pi * self._flow.model.epsilon * max(factor, 1):  # Such runs can agree by chance.
            return "the runs are too far apart: a mean grain is narrower than the coarser one's interfaces"
        return self._obstacle

    def _measure_companion(self, resolution: Resolution, figures: dict[str, Figure]) -> dict[str, float]:
        """Run a companion, and return its values of these figures."""
        flow = self._flow
        boundaries = self._boundaries.copy_for_repeat()
        problem = replace(self._problem, boundaries=boundaries.without_nodal_data())
        if self._first_state is None:
            origin = Origin(problem, boundaries, flow, self._box, flow.state, self._find_fields())
        else:
            origin = Origin(problem, boundaries, flow, self._box, self._first_state, self._first_fields)
        with warnings.catch_warnings(), ExitStack() as cleanup:
            warnings.simplefilter("ignore", Notice)  # They would be about a resolution that the user has not chosen.
            companion, problem = run_companion(origin, resolution, flow.controls, cleanup)
            return find_values(Inspection(companion, problem.names, None), problem, figures)


def _find_box(problem: Problem, mesh: Mesh) -> Box | None:
    """Return the run's mesh as a box, or None if it is adapted. Raise if it has no other resolution."""
    if problem.roots is not None:
        if problem.settings.verify == "coarser" and not problem.roots.levels.any():
            raise InputError(
                "-verify finds no coarser mesh, since the given one needs no refinement: use -verify finer"
            )
        return None
    box = mesh.without_caches() if isinstance(mesh, Box) else recognise_box(mesh)
    if box is None:
        raise InputError(
            "-verify repeats the run on another mesh, so it needs a grid (-mesh_nodes without -domain), or -adapt"
        )
    return box
