"""Open a run folder from Python, without PETSc or MPI."""

import os
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..io.export.write import export
from ..io.run_folder.record import StoredRun, open_run
from ..post import results
from ..post.rendering import Scene, render_scene
from ..post.sharp_measures import compute_sharp_measures
from .survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME_TOLERANCE = 1e-3  # A time may be this share past the run's end, as a rounded one is.


class Run:
    """A run folder as of its last checkpoint, which ``petsc_pdas.load`` returns.

    Arrays are in the mesh's node order. The properties describe the last state, and ``at`` gives earlier ones.
    There are also these attributes:

        names        the phases' names, in the order of the columns of ``u``
        epsilon      the interface parameter ε; interfaces are π·ε wide
        options      the run's options, as a dict
        status       "running", "finished", "local minimum", "stopped", "interrupted" or "failed"
        history      a dict from each column's name to an array with a value for each step
        frame_steps  the steps at which the state was stored
        tries        a dict for each of the random starts that the option ``tries`` compared
        errors       what the option ``verify`` found for the last state, or None
    """

    def __init__(self, stored: StoredRun, whole: StoredRun | None = None) -> None:
        """``whole`` is the run to its end, if ``stored`` stops at an earlier frame."""
        self._stored = stored
        self._whole = whole or stored
        self._survey = Survey(stored, with_shapes=True)
        self.names = stored.names
        self.options = stored.options
        self.status = stored.status
        self.tries = stored.tries
        self.errors = stored.errors
        self.history = stored.history
        self.frame_steps = stored.frame_steps
        self.epsilon: float = self.options["epsilon"]

    def __repr__(self) -> str:
        mesh = self._stored.mesh
        return (
            f"<Run in {self._stored.folder}: {len(self.names)} phases on {mesh.node_count:,} nodes in {mesh.dim}D, "
            f"{len(self.history['step'])} steps, {self.status}>"
        )

    def at(self, step: int | None = None, *, physical_time: float | None = None) -> "Run":
        """Return the run as it was at one of ``frame_steps``, or at the frame that is nearest to a physical time.

        The result has all the members of this run, and its ``history`` and ``frame_steps`` end at that frame. A frame
        stores no multipliers, so its ``pressures`` are NaN.
        """
        if (step is None) == (physical_time is None):
            raise InputError("at() takes either a step or a physical_time")
        if physical_time is not None:
            step = self._find_nearest_step(physical_time)
        if not isinstance(step, Integral):
            raise InputError(f"a step is a whole number, and not {step!r}. For a time, use at(physical_time=...)")
        return Run(self._whole.at(int(step)), self._whole)

    def _find_nearest_step(self, physical_time: float) -> int:
        """Return the step of the frame, or of the last state, that is nearest to this time."""
        whole = self._whole
        if self.options["steady"]:
            raise InputError("a steady run has no time axis: give at() one of frame_steps")
        times = np.r_[0, whole.history["physical_time"]]
        if not 0 <= physical_time <= times[-1] * (1 + _TIME_TOLERANCE):
            raise InputError(f"the run's physical time goes from 0 to {times[-1]:.6g}, and so not to {physical_time:g}")
        steps = [*whole.frame_steps, len(times) - 1]
        return steps[np.abs(times[steps] - physical_time).argmin()]

    @property
    def physical_time(self) -> float:
        """Return the physical time of the state, or NaN for a steady run."""
        return np.nan if self.options["steady"] else float(self.history["physical_time"][-1:].sum())

    @property
    def points(self) -> np.ndarray:
        """Return the coordinates of the mesh's nodes, with a row for each node."""
        return self._stored.mesh.points

    @property
    def cells(self) -> np.ndarray:
        """Return the corners of each segment, triangle or tetrahedron, as a row of indices into ``points``."""
        return self._stored.mesh.cells

    @cached_property
    def sparse_u(self) -> sp.csr_matrix:
        """Return the phase fractions as a SciPy CSR matrix of shape (n_nodes, n_phases)."""
        return self._stored.fractions()

    @cached_property
    def u(self) -> np.ndarray:
        """Return the phase fractions as an array of shape (n_nodes, n_phases).

        It is made on first use. With many phases, ``sparse_u`` is far smaller.
        """
        return results.to_dense_array(self.sparse_u)

    def frame(self, step: int) -> sp.csr_matrix:
        """Return the phase fractions at one of ``frame_steps``, as a CSR matrix of shape (n_nodes, n_phases)."""
        return self._stored.fractions(step)

    def frame_mesh(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and the cells of one of ``frame_steps``, which differ from the last only with ``adapt``."""
        mesh = self._stored.load_mesh(step)
        return mesh.points, mesh.cells

    @property
    def volumes(self) -> np.ndarray:
        """Return each phase's fraction of the domain."""
        return self._stored.measures.volumes / self._stored.mesh.measure

    @cached_property
    def interfaces(self) -> dict[tuple[str, str], float]:
        """Return the length or area of the sharp interface between each pair of phases that touch.

        The keys are pairs of names, and either order finds a pair.
        """
        results.warn_of_own_images(self._stored.measures, self.names)
        return results.tabulate_interfaces(self._stored.measures, self.names)

    @property
    def grains(self) -> dict[str, np.ndarray]:
        """Return a dict of columns, with a row for each grain.

        A grain is a connected region in which one moving phase has the largest fraction. The columns are phase, name,
        volume, radius, the centroid's x, y and z as far as there are axes, neighbours, contact and on_wall. Grains with
        orientations also have phi1, Phi and phi2, and with the option ``metallography`` all have aspect_ratio.
        """
        stored = self._stored
        return results.tabulate_grains(stored.measures, self.names, stored.mesh.dim, stored.boundaries.orientations)

    @property
    def metallography(self) -> dict:
        """Return the state's row of metallography.csv as a dict, whatever the run's options were.

        It also has "aspect_ratios", an array with a value for each row of ``grains``.
        """
        measures = compute_sharp_measures(self._stored.view(), with_shapes=True)
        return self._survey.summarise(measures) | {"aspect_ratios": measures.aspect_ratio}

    @property
    def boundaries(self) -> dict[str, np.ndarray]:
        """Return a dict of columns, with a row for each pair of phases that touch.

        The columns are phase_a, phase_b, name_a, name_b, size, tension and mobility. Grains with orientations also
        have misorientation, and cubic ones sigma3.
        """
        return self._stored.boundary_table(self._stored.measures)

    def export(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the grains, with their orientations and true size, for another program.

        The suffix of ``path`` names the format: .vti, .tesr, .inp, .tif, .npy, .vtu, .xdmf or .msh. An existing file is
        replaced only with ``overwrite``.
        """
        export(Path(path), self._stored.microstructure(), overwrite)

    @property
    def pressures(self) -> np.ndarray:
        """Return each phase's pressure, from the multipliers of the conserved volumes.

        Only differences have a meaning: the jump across an interface is its tension times its curvature. The value is
        NaN for an absent or fixed phase, and for all phases if no volume is conserved or no step has been taken.
        """
        physics = self._stored.physics
        has_stepped = len(self.history["step"]) > 0
        return results.compute_relative_pressures(
            lam=physics["lambda"],
            force=physics.get("force", np.zeros((0, 0))),
            volumes=self.volumes,
            conserved=physics["conserved"] & has_stepped,
            boundaries=self._stored.boundaries,
            matrix=self._stored.interaction,
            stored_energy=self._stored.annealing.stored_energy,
            options=self.options | {"epsilon": self._stored.epsilon_at()},
        )

    def plot(self, figure: str = "phases") -> "Figure":
        """Return a Matplotlib figure, by default that of the last state.

        The others are "boundaries", "statistics", "iterations", "metallography" and "pole_figures".
        """
        stored = self._stored
        possible = self._survey.list_figures()
        if figure not in possible:
            raise InputError(f"this run has no figure '{figure}', but has {', '.join(possible)}")

        def render() -> Scene:
            return render_scene(stored.view(), len(stored.measures.phase), dpi=self.options.get("figure_dpi"))

        # Frames that were stored without their aspect ratios would all be measured again for them.
        survey = self._survey if figure == "metallography" else Survey(stored, with_shapes=False)
        return survey.plot(figure, render)


def load(folder: str | os.PathLike) -> Run:
    """Open a run folder, finished or not, and return the run as of its last checkpoint.

    This needs neither PETSc nor MPI. ``help`` on the result lists what it holds.
    """
    return Run(open_run(Path(folder)))
