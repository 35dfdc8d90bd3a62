"""``load``: a run folder, as Python users see it."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from ..io.export.write import export
from ..io.run_folder.record import StoredRun, open_run
from ..post import results
from ..post.rendering import scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run:
    """A run as of its last checkpoint. Arrays are in the mesh's node order."""

    def __init__(self, stored: StoredRun) -> None:
        self._stored = stored
        self.names, self.options, self.status, self.tries = stored.names, stored.options, stored.status, stored.tries
        self.history, self.frame_steps = stored.history, stored.frame_steps
        self.epsilon: float = self.options["epsilon"]

    def __repr__(self) -> str:
        mesh = self._stored.mesh
        return (
            f"<Run in {self._stored.folder}: {len(self.names)} phases on {mesh.node_count:,} nodes in {mesh.dim}D, "
            f"{len(self.history['step'])} steps, {self.status}>"
        )

    @property
    def points(self) -> np.ndarray:
        return self._stored.mesh.points

    @property
    def cells(self) -> np.ndarray:
        return self._stored.mesh.cells

    @cached_property
    def sparse_u(self) -> sp.csr_matrix:
        """The last state, nodes × phases."""
        return self._stored.fractions()

    @cached_property
    def u(self) -> np.ndarray:
        return results.dense(self.sparse_u)

    def frame(self, step: int) -> sp.csr_matrix:
        """The state at one of ``frame_steps``, as a sparse array of nodes × phases."""
        return self._stored.fractions(step)

    @property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        return self._stored.measures.volumes / self._stored.mesh.measure

    @cached_property
    def interfaces(self) -> dict[tuple[str, str], float]:
        """The sharp length or area between each pair of phases that touch."""
        results.warn_of_own_images(self._stored.measures, self.names)
        return results.interfaces(self._stored.measures, self.names)

    @property
    def grains(self) -> dict[str, np.ndarray]:
        """Columns with a row for each connected region in which one phase leads."""
        return results.grains(self._stored.measures, self.names, self._stored.mesh.dim)

    @property
    def boundaries(self) -> dict[str, np.ndarray]:
        """Columns with a row for each pair of phases that touch."""
        return self._stored.boundary_table(self._stored.measures)

    def export(self, path: str | os.PathLike, overwrite: bool = False) -> None:
        """Write the grains, with their orientations and true size, in the format that the suffix names."""
        export(Path(path), self._stored.microstructure(), overwrite)

    @property
    def pressures(self) -> np.ndarray:
        """For kept volumes. A jump is the tension times the curvature."""
        physics = self._stored.physics
        return results.pressures(
            lam=physics["lambda"],
            force=physics.get("force", np.zeros((0, 0))),
            volumes=self.volumes,
            conserved=physics["conserved"] & bool(len(self.history["step"])),
            boundaries=self._stored.boundaries,
            matrix=self._stored.matrix,
            stored_energy=self._stored.annealing.stored_energy,
            options=self.options,
        )

    def plot(self) -> "Figure":
        """The last state, as a Matplotlib figure."""
        from ..post.figures.phases import state_figure

        stored = self._stored
        pixels = scene(stored.view(), len(stored.measures.phase))
        return state_figure(pixels, self.names, stored.boundaries, self.options, stored.row())


def load(folder: str | os.PathLike) -> Run:
    """Open a run folder, finished or not."""
    return Run(open_run(Path(folder)))
