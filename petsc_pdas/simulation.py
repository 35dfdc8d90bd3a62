"""The Python interface: set a problem up, and step it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .driver.model import shared_force
from .driver.runner import Runner
from .inputs.physics import driving_force
from .parallel import from_root, on_root
from .storage.run import dense


class Simulation:
    """One run. The keywords are the command line's options, without the dash. Every call is collective.

    ``petsc_options``, a string or a dict, are for this simulation's linear solver alone. Without them it
    reads PETSc's global, unprefixed options.
    """

    def __init__(
        self, *, comm: MPI.Comm | None = None, petsc_options: str | Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        comm = comm or MPI.COMM_WORLD
        self._comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        self._runner = Runner(options, self._comm, petsc_options)
        self.names: list[str] = self._runner.names

    @property
    def points(self) -> np.ndarray:
        return from_root(self._comm, lambda: self._runner.mesh.points.copy())

    @property
    def cells(self) -> np.ndarray:
        return from_root(self._comm, lambda: self._runner.mesh.cells.copy())

    @property
    def sparse_u(self) -> sp.csr_matrix:
        """The whole state, nodes × phases, gathered on every rank."""
        whole = self._runner.flow.state.gathered()
        return from_root(self._comm, lambda: whole[self._runner.mesh.site])

    @property
    def u(self) -> np.ndarray:
        return dense(self.sparse_u)

    @property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        return self._runner.flow.state.volumes.copy()

    @property
    def history(self) -> dict[str, np.ndarray]:
        return self._runner.history

    @property
    def finished(self) -> bool:
        """Whether the run has reached one of its limits, or its steady state."""
        return self._runner.schedule.finished

    @property
    def converged(self) -> bool:
        """Whether a steady run has found its local minimum."""
        return self._runner.schedule.converged

    def set_force(self, force: Any) -> None:
        """Change the driving force: one value per phase, or nodes × phases. Rank 0's is used."""
        flow = self._runner.flow
        whole = on_root(self._comm, lambda: driving_force(force, self._runner.mesh, self.names))
        flow.set_force(shared_force(flow.state.space, whole))

    def step(self, dt: float | None = None) -> dict[str, float]:
        """Take one step, of exactly ``dt`` if that is given, and return its row of the history."""
        return self._runner.step(dt)

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Step until the run is finished, yielding each row of the history."""
        return iter(self._runner)

    def run(self) -> "Simulation":
        """Step to the end, and complete the run folder."""
        self._runner.run()
        return self

    def close(self) -> None:
        """Complete the run folder with a last frame, checkpoint and pictures, and release it."""
        self._runner.close()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._runner.close(error)
