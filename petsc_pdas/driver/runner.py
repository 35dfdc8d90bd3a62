"""One run from its start to its end: it takes the steps, keeps their history, and has them saved."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, Interrupted, SolveError
from ..output.export import export_system
from ..output.recorder import Recorder
from ..parallel import largest
from ..petsc_tools import petsc_message
from ..settings import check_combination, converted
from ..solver.flow import COLUMNS, COUNTS
from .schedule import Schedule, longest_tau
from .start import PetscOptions, start


class Runner:
    """What the command line and ``Simulation`` both drive. Every method is collective."""

    def __init__(
        self, options: dict[str, Any], comm: MPI.Comm, petsc_options: PetscOptions,
        before_output: Callable[[], None] = lambda: None,
    ) -> None:  # fmt: skip
        self.comm = comm
        self.stop_wanted = self._closed = False
        self._recorder: Recorder | None = None
        self._saved_at: tuple[int, str] | None = None
        with ExitStack() as cleanup:
            # While one object lives on a communicator, PETSc need not duplicate it for each of the others.
            cleanup.callback(PETSc.Vec().create(comm).destroy)
            begun = start(converted(options), comm, petsc_options, self._poll, cleanup)
            self.settings, self.names = settings, _ = begun.problem.settings, begun.problem.names
            self.flow, self.mesh = flow, _ = begun.flow, begun.mesh
            self.schedule = Schedule(settings, flow.model, flow.progress)
            self._rows = list(zip(*(begun.resumed.history[name] for name in COLUMNS))) if begun.resumed else []
            if settings.export_systems is not None:
                folder, progress = Path(settings.export_systems), flow.progress
                flow.watch = lambda face, u: export_system(folder / f"step_{progress.steps + 1:06d}.petsc", face, u)
            before_output()
            if settings.output is not None:
                self._recorder = Recorder(
                    settings, flow, self.mesh, self.names, begun.problem.matrix, begun.solver_options, self.history,
                    begun.resumed,
                )  # fmt: skip
                cleanup.callback(self._recorder.close)
            self._cleanup = cleanup.pop_all()

    @property
    def history(self) -> dict[str, np.ndarray]:
        table = np.array(self._rows, dtype=float).reshape(-1, len(COLUMNS))
        return {name: column.astype(int if name in COUNTS else float) for name, column in zip(COLUMNS, table.T)}

    def step(self, dt: float | None = None) -> dict[str, float]:
        if self._closed:
            raise InputError("this simulation is closed")
        frames_before, progress = self.schedule.frames_due(), self.flow.progress
        try:
            row = self._advance(converted({"dt": dt}))
        except SolveError as error:
            raise SolveError(f"step {progress.steps + 1} failed: {error}") from None
        except PETSc.Error as error:
            raise SolveError(f"step {progress.steps + 1} failed in PETSc: {petsc_message(error)}") from error
        self._rows.append(tuple(row[name] for name in COLUMNS))
        if self._recorder is not None:
            self._recorder.row(row)
            if self.schedule.frames_due() > frames_before:
                self._recorder.frame()
            if progress.steps % self.settings.checkpoint_every == 0:
                self._recorder.checkpoint(self.history, "running")
        return row

    def _advance(self, given: dict[str, float]) -> dict[str, float]:
        settings = self.settings
        if settings.steady:
            check_combination({"steady": True} | given)
            return self.flow.relax(settings.steady_tol)
        if "dt" in given:
            return self.flow.advance(given["dt"])
        longest = self.schedule.tau_to_next_mark()
        return self.flow.advance(longest, controlled=True, adapt=settings.dt_adapt, tau_max=longest_tau(settings))

    def __iter__(self) -> Iterator[dict[str, float]]:
        progress = self.flow.progress
        while not self.schedule.finished:
            self._poll()
            yield self.step()
        if self.settings.steady and not self.schedule.converged and progress.steps:
            raise SolveError(
                f"no steady state after {progress.steps} iterations: the stationarity residual is "
                f"{progress.stationarity:.2g}, above -steady_tol {self.settings.steady_tol:g}"
            )

    def run(self) -> None:
        try:
            for _ in self:
                pass
        except BaseException as error:
            self._save_after(error)
            raise
        self._save()

    def _poll(self) -> None:
        if largest(self.comm, self.stop_wanted):
            raise Interrupted

    def _save(self, status: str = "") -> None:
        finished = self.schedule.finished and not self.settings.steady
        status = status or ("local minimum" if self.schedule.converged else "finished" if finished else "stopped")
        if self._recorder is None or self._saved_at == (self.flow.progress.steps, status):
            return
        if status != "interrupted":  # a signal leaves little time, and the checkpoint comes first
            self._recorder.frame()
        self._recorder.checkpoint(self.history, status)
        self._saved_at = self.flow.progress.steps, status
        if (self.settings.pictures or self.settings.animate) and status not in ("interrupted", "failed"):
            self._recorder.draw()

    def _save_after(self, error: BaseException) -> None:
        """Keep the last good step, unless other ranks may not have seen the error."""
        if isinstance(error, (Interrupted, SolveError)) or self.comm.size == 1:
            with suppress(OSError) if not isinstance(error, Interrupted) else ExitStack():
                self._save("interrupted" if isinstance(error, KeyboardInterrupt) else "failed")

    def close(self, error: BaseException | None = None) -> None:
        if self._closed:
            return
        self._closed = True
        with self._cleanup:
            if error is not None:
                self._save_after(error)
            elif self._saved_at is None or self._saved_at[0] != self.flow.progress.steps:
                self._save()

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)
