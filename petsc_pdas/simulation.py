"""The Python interface: set a problem up, and step it."""

import itertools
import math
import shlex
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from .errors import InputError, Interrupted, SolveError
from .mesh.space import Space
from .output.checkpoint import Resumption, read_checkpoint
from .output.export import export_system
from .output.folder import check_available
from .output.recorder import Recorder
from .output.run import dense
from .parallel import from_root, largest, machines, on_root
from .petsc_tools import default_options, petsc_message
from .problems.physics import driving_force
from .problems.setup import Problem, build_problem
from .restart import resumed_settings
from .settings import Settings, check_combination, converted, parse_options
from .solver.flow import COLUMNS, COUNTS, LONGEST_STEP, Flow, Progress
from .solver.iterate import Controls
from .solver.methods import make_method, solver_options
from .solver.model import Interaction, Model
from .solver.state import State

_STEADY_ITERATIONS = 100_000
_prefixes = (f"simulation{k}_" for k in itertools.count(1))


class Simulation:
    """One run. The keywords are the command line's options, without the dash. Every call is collective.

    ``petsc_options``, a string or a dict, are for this simulation's linear solver alone. Without them it
    reads PETSc's global, unprefixed options.
    """

    def __init__(
        self,
        *,
        comm: MPI.Comm | None = None,
        petsc_options: str | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        comm = comm or MPI.COMM_WORLD
        self._comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
        self._cleanup = ExitStack()
        # While one object lives on a communicator, PETSc need not duplicate it for each of the others.
        self._cleanup.callback(PETSc.Vec().create(self._comm).destroy)
        self._recorder: Recorder | None = None
        self._stop_wanted = self._closed = False
        self._saved_at: tuple[int, str] | None = None
        try:
            self._set_up(converted(options), petsc_options)
            self._open_output()
        except BaseException:
            self._cleanup.close()
            raise

    def _set_up(self, given: dict[str, Any], petsc_options: str | Mapping[str, Any] | None) -> None:
        comm, hosts = self._comm, machines(self._comm)
        check_combination(given)
        problem, resumed, older = on_root(comm, lambda: _prepare(given, hosts)) or (None, None, None)
        self._mesh: Any = getattr(problem, "mesh", None)  # on rank 0 only
        shared, self._resumed = comm.bcast((problem and problem.without_nodal_data(), resumed))
        self._settings: Settings = shared.settings
        self._matrix, resumed, settings = shared.matrix, self._resumed, self._settings
        self.names: list[str] = shared.names

        if isinstance(petsc_options, str):
            petsc_options = parse_options(shlex.split(petsc_options))
        self._prefix = "" if petsc_options is None else next(_prefixes)
        wanted = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        self._cleanup.enter_context(default_options(self._prefix, wanted))
        if resumed and not solver_options(self._prefix, shaping=True):
            self._cleanup.enter_context(default_options(self._prefix, resumed.record["petsc_options"]))
        method, linear = make_method(settings.pdas_method, self._prefix, comm)

        same_ranks = resumed is not None and len(resumed.cuts) == comm.size + 1
        space = Space.distribute(comm, self._mesh, resumed.cuts if same_ranks else None)
        state = State.from_rows(space, space.scatter(problem and problem.fractions))
        interaction = Interaction() if self._matrix is None else Interaction.from_matrix(self._matrix)
        volumes = state.volumes if shared.volumes is None else shared.volumes
        force = _shared_force(space, problem and problem.force)
        model = Model(shared.settings.epsilon, interaction, volumes, shared.conserved, force)
        self._tau_max = settings.dt_max or max(LONGEST_STEP * model.epsilon**2, settings.dt or 0)
        progress = Progress(**{k:v for k,v in resumed.record["progress"].items() if k!="layers"}) if resumed else Progress(model.epsilon**2)
        progress.tau = min(given.get("dt", progress.tau), self._tau_max)
        self._flow = Flow(model, method, Controls(linear, settings.pdas_kkt_tol, self._poll), state, progress)
        self._cleanup.callback(lambda: self._flow.state.space.destroy())
        self._rows: list[tuple] = list(zip(*(resumed.history[name] for name in COLUMNS))) if resumed else []
        if resumed:
            self._flow.lam = resumed.lam
            self._flow.older = State.from_rows(space, space.scatter(older)) if resumed.has_older else None
        if settings.export_systems is not None:
            folder = Path(settings.export_systems)
            self._flow.watch = lambda face, u: export_system(folder / f"step_{progress.steps + 1:06d}.petsc", face, u)

    def _open_output(self) -> None:
        if self._settings.output is not None:
            self._recorder = Recorder(
                self._settings, self._flow, self._mesh, self.names, self._matrix,
                solver_options(self._prefix, shaping=True), self.history, self._resumed,
            )  # fmt: skip
            self._cleanup.callback(self._recorder.close)

    @property
    def points(self) -> np.ndarray:
        return from_root(self._comm, lambda: self._mesh.points.copy())

    @property
    def cells(self) -> np.ndarray:
        return from_root(self._comm, lambda: self._mesh.cells.copy())

    @property
    def sparse_u(self) -> sp.csr_matrix:
        """The whole state, nodes × phases, gathered on every rank."""
        whole = self._flow.state.gathered()
        return from_root(self._comm, lambda: whole[self._mesh.site])

    @property
    def u(self) -> np.ndarray:
        return dense(self.sparse_u)

    @property
    def volumes(self) -> np.ndarray:
        """Each phase's fraction of the domain."""
        return self._flow.state.volumes.copy()

    @property
    def history(self) -> dict[str, np.ndarray]:
        table = np.array(self._rows, dtype=float).reshape(-1, len(COLUMNS))
        return {name: column.astype(int if name in COUNTS else float) for name, column in zip(COLUMNS, table.T)}

    @property
    def finished(self) -> bool:
        """Whether the run has reached one of its limits, or its steady state."""
        settings, progress = self._settings, self._flow.progress
        if settings.steady:
            limit = _STEADY_ITERATIONS if settings.max_steps is None else settings.max_steps
            return self.converged or progress.steps >= limit
        return self._done() >= 1 - 1e-12

    @property
    def converged(self) -> bool:
        """Whether a steady run has found its local minimum."""
        return self._settings.steady and self._flow.progress.stationarity <= self._settings.steady_tol

    def _done(self) -> float:
        """The share of the run that is behind it, by the nearest limit."""
        settings, progress = self._settings, self._flow.progress
        limits = settings.max_steps, settings.max_time, settings.max_physical_time
        pairs = zip((progress.steps, progress.time, progress.physical_time), limits)
        return max((now / limit if limit else 1.0 for now, limit in pairs if limit is not None), default=0.0)

    def set_force(self, force: Any) -> None:
        """Change the driving force: one value per phase, or nodes × phases. Rank 0's is used."""
        whole = on_root(self._comm, lambda: driving_force(force, self._mesh, self.names))
        self._flow.set_force(_shared_force(self._flow.state.space, whole))

    def step(self, dt: float | None = None) -> dict[str, float]:
        """Take one step, of exactly ``dt`` if that is given, and return its row of the history."""
        if self._closed:
            raise InputError("this simulation is closed")
        settings, flow, progress = self._settings, self._flow, self._flow.progress
        frames_before = self._frames_due()
        try:
            if settings.steady:
                check_combination({"steady": True} | converted({"dt": dt}))
                row = flow.relax(settings.steady_tol)
            elif dt is not None:
                row = flow.advance(converted({"dt": dt})["dt"])
            else:
                row = flow.advance(
                    self._longest_step(), controlled=True, adapt=settings.dt_adapt, tau_max=self._tau_max
                )
        except SolveError as error:
            raise SolveError(f"step {progress.steps + 1} failed: {error}") from None
        except PETSc.Error as error:
            raise SolveError(f"step {progress.steps + 1} failed in PETSc: {petsc_message(error)}") from error
        self._rows.append(tuple(row[name] for name in COLUMNS))
        if self._recorder is not None:
            self._recorder.row(row)
            if self._frames_due() > frames_before:
                self._recorder.frame()
            if progress.steps % settings.checkpoint_every == 0:
                self._recorder.checkpoint(self.history, "running")
        return row

    def _frames_due(self) -> int:
        settings, progress = self._settings, self._flow.progress
        if settings.output_interval is None:
            return progress.steps // (settings.output_every or 10)
        return math.floor(progress.physical_time / settings.output_interval + 1e-9)

    def _longest_step(self) -> float:
        """The τ that lands on the next limit or output time."""
        settings, progress, model = self._settings, self._flow.progress, self._flow.model
        marks = [
            settings.max_physical_time,
            settings.output_interval and settings.output_interval * (self._frames_due() + 1),
        ]
        steps = [
            model.paper_step(mark - progress.physical_time)
            for mark in marks
            if mark and mark * (1 - 1e-12) > progress.physical_time
        ]
        if settings.max_time and settings.max_time * (1 - 1e-12) > progress.time:
            steps.append(settings.max_time - progress.time)
        return min(steps, default=math.inf)

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Step until the run is finished, yielding each row of the history."""
        while not self.finished:
            self._poll()
            yield self.step()
        if self._settings.steady and not self.converged and self._flow.progress.steps:
            raise SolveError(
                f"no steady state after {self._flow.progress.steps} iterations: the stationarity residual is "
                f"{self._flow.progress.stationarity:.2g}, above -steady_tol {self._settings.steady_tol:g}"
            )

    def run(self) -> "Simulation":
        """Step to the end, and complete the run folder."""
        try:
            for _ in self:
                pass
        except BaseException as error:
            self._save_after(error)
            raise
        self._save()
        return self

    def _poll(self) -> None:
        if largest(self._comm, self._stop_wanted):
            raise Interrupted

    def _save(self, status: str = "") -> None:
        steady = self._settings.steady
        status = status or (
            "local minimum" if self.converged else "finished" if self.finished and not steady else "stopped"
        )
        if self._recorder is None or self._saved_at == (self._flow.progress.steps, status):
            return
        if status != "interrupted":  # a signal leaves little time, and the checkpoint comes first
            self._recorder.frame()
        self._recorder.checkpoint(self.history, status)
        self._saved_at = self._flow.progress.steps, status
        if (self._settings.pictures or self._settings.animate) and status not in ("interrupted", "failed"):
            self._recorder.draw()

    def _save_after(self, error: BaseException) -> None:
        """Keep the last good step, unless other ranks may not have seen the error."""
        if isinstance(error, (Interrupted, SolveError)) or self._comm.size == 1:
            with suppress(OSError) if not isinstance(error, Interrupted) else ExitStack():
                self._save("interrupted" if isinstance(error, KeyboardInterrupt) else "failed")

    def close(self) -> None:
        """Complete the run folder with a last frame, checkpoint and pictures, and release it."""
        self.__exit__(None, None, None)

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._closed:
            return
        self._closed = True
        with self._cleanup:
            if error is not None:
                self._save_after(error)
            elif self._saved_at is None or self._saved_at[0] != self._flow.progress.steps:
                self._save()


def _prepare(given: dict[str, Any], hosts: int) -> tuple[Problem, Resumption | None, sp.csr_matrix | None]:
    """On rank 0: the problem, new or from a checkpoint."""
    output, restart = given.get("output"), given.get("restart")
    if output is not None and (restart is None or Path(output).resolve() != Path(restart).resolve()):
        check_available(Path(output), given.get("overwrite", False))
    if restart is None:
        return build_problem(Settings(**given), hosts), None, None
    problem, resumed, older = read_checkpoint(Path(restart))
    return replace(problem, settings=resumed_settings(problem.settings, given)), resumed, older


def _shared_force(space: Space, force: np.ndarray | None) -> np.ndarray:
    """Rank 0's force: the same on every rank if it is per phase, and otherwise each rank's rows."""
    per_phase = space.comm.bcast(force if force is not None and force.ndim == 1 else None)
    return space.scatter(force) if per_phase is None else per_phase
