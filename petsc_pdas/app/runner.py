"""Take one run from its start to its end: make the steps, keep their history, and have them saved."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import InputError, Interrupted, SolveError
from ..flow.history import Row, choose_columns, columns_to_rows, rows_to_columns
from ..flow.load_balance import rebalance
from ..flow.pace import set_pace
from ..flow.time_stepping import advance, prepare_step
from ..io.petsc_systems import export_system
from ..io.run_folder.lock import FolderLock
from ..options import LIMITS, Options, check_combination, convert_options
from ..parallel.collectives import global_max, on_root
from ..parallel.failure import ErrorBarrier, first_cause, is_about_options
from ..parallel.petsc_tools import petsc_message
from .exporter import Exporter
from .grain_watch import GrainWatch
from .inspection import Inspection
from .problem.problem import Attempt
from .recorder import Recorder
from .resolution_watch import STEPS_BETWEEN_CHECKS, ResolutionWatch
from .schedule import Schedule, take_scheduled_step
from .search import complete_search_options, count_draws, run_tries
from .start import PetscOptions, Start, lock_run_folder, start_flow
from .verify.figures import compute_pressures
from .verify.verifier import Verifier


class Runner:
    """A runner is what the command line and ``Simulation`` both drive. Every method is collective."""

    def __init__(
        self,
        options: Options,
        comm: MPI.Comm,
        petsc_options: PetscOptions,
        always_write: bool = False,
        before_output: Callable[[], None] = lambda: None,
        on_try: Callable[[dict], None] = lambda row: None,
        attempt: Attempt | None = None,
    ) -> None:
        """Set the run up, so that it is ready for its next step.

        With ``always_write``, a run without ``-output`` gets a new folder. ``before_output`` is called once the solver
        has read its options, and before anything is written. For each of the ``-tries``, the runner makes another
        runner with an ``attempt``, and passes that try's row to ``on_try``.
        """
        self.comm = comm
        self.stop_requested = False  # A signal handler sets this.
        self.tries: list[dict] = []
        self.errors: dict | None = None  # what -verify has found for the current state
        self._is_closed = False
        self._has_solved_a_system = False
        self._last_step_failed = False
        self._petsc_refused_options = False
        self._recorder: Recorder | None = None
        self._last_saved: tuple[int, str] | None = None  # the step and the status

        self._cleanup = ExitStack()
        self._barrier = ErrorBarrier(comm)
        self._cleanup.callback(self._barrier.close)
        try:
            # While one object lives on a communicator, PETSc need not duplicate it for each of the others.
            self._cleanup.callback(PETSc.Vec().create(comm).destroy)

            given, lock = lock_run_folder(convert_options(options), comm, self._cleanup, always_write)
            if given.get("tries", 1) > 1 and "restart" not in given:
                given, attempt = self._find_best_try(given, petsc_options, on_try)
            start = start_flow(given, comm, petsc_options, self._poll_signals, self._cleanup, attempt or Attempt())

            self.flow = start.flow
            self.adapter = start.adapter
            self.problem = start.problem
            self.settings = start.problem.settings
            self.names = start.problem.names
            self.whole_boundaries = replace(start.boundaries, walls=None, frozen=None)  # on rank 0

            coarsest_size = 0.0
            if start.resumed:
                self.tries = start.resumed.record.get("tries", [])
                coarsest_size = start.resumed.record.get("coarsest_mesh_size", 0.0)

            self.inspection = Inspection(self.flow, self.names, start.mesh)
            self.resolution = ResolutionWatch(self.inspection, self.problem, coarsest_size)
            stored_grains = start.resumed.record.get("grain_watch") if start.resumed else None
            self.grains = GrainWatch(self.inspection, self.problem, start.mesh, stored_grains)
            self._verifier = Verifier(start, self.inspection, self.whole_boundaries) if self.settings.verify else None
            self.exporter = Exporter(self.inspection, self.problem)
            self._columns = choose_columns(vars(self.settings))
            self._rows = columns_to_rows(start.resumed.history, self._columns) if start.resumed else []
            self._steps_at_start = len(self._rows)

            if not self.settings.steady:
                set_pace(self.flow, self.schedule.ends_in_physical_time)
            on_root(comm, self.schedule.warn_if_limit_is_far)
            before_output()
            self._open_output(start, lock)
            self.inspection.release_mesh()
        except BaseException as error:
            self._barrier.wait(error)
            self._cleanup.close()
            raise

    def _find_best_try(
        self, given: Options, petsc_options: PetscOptions, on_try: Callable[[dict], None]
    ) -> tuple[Options, Attempt]:
        """Run all the tries, and return the options and the attempt that repeat the best of them."""
        options = complete_search_options(given)
        first_attempt = Attempt()  # Its copies share its list of meshes, so the mesh is made once.

        def make_attempt(number: int) -> Attempt:
            return replace(first_attempt, number=number, draws=count_draws(given, number))

        def make_runner(try_options: Options, number: int) -> Runner:
            return Runner(try_options, self.comm, petsc_options, attempt=replace(make_attempt(number), is_trial=True))

        self.tries = run_tries(options, make_runner, on_try)
        best_number = next(row["try"] for row in self.tries if row["best"])
        return options, make_attempt(best_number)

    def _open_output(self, start: Start, lock: FolderLock | None) -> None:
        """Arrange for ``-export_systems`` and ``-output``, where they are given."""
        settings = self.settings
        flow = self.flow
        if settings.export_systems is not None:
            folder = Path(settings.export_systems)
            flow.solver.watch = lambda face, u: export_system(
                folder / f"step_{flow.progress.steps + 1:06d}.petsc", face, u
            )
        if settings.output is None:
            return

        metadata: dict = {
            "names": self.names,
            "options": vars(settings),
            "petsc_options": start.solver_options,
            "tries": self.tries,
            "input": start.problem.input_summary,
            "mesh_unit": start.problem.mesh_unit,
            "marks_pictures": True,
            "columns": self._columns,
        }
        frames = []
        stored_mesh = None
        if start.resumed:
            record = start.resumed.record
            metadata["marks_pictures"] = record.get("marks_pictures", False)
            metadata["columns"] = record["columns"]  # A folder's columns never change.
            if "force_has_changed" in record:
                metadata["force_has_changed"] = True
            frames = record["frames"]
            stored_mesh = record.get("adaptation", {}).get("mesh")

        physics = (start.problem.matrix, start.boundaries, start.problem.annealing)
        self._recorder = Recorder(
            lock,
            self.inspection,
            (self.resolution, self.grains),
            physics,
            metadata,
            self._rows,
            frames,
            self.adapter,
            stored_mesh,
        )

    @property
    def schedule(self) -> Schedule:
        """Return the schedule, with the flow's current model."""
        return Schedule(self.settings, self.flow.model, self.flow.progress)

    @property
    def history(self) -> dict[str, np.ndarray]:
        """Return each column of the history by its name."""
        return rows_to_columns(self._rows, self._columns)

    @property
    def is_saved(self) -> bool:
        """Return whether an ending of this run has been saved to its folder."""
        return self._last_saved is not None

    @property
    def _has_ended(self) -> bool:
        """Return whether the run has reached its end, so that an error of the caller's does not make it fail."""
        if not self.schedule.finished or self._last_step_failed:
            return False
        return self.schedule.converged or not self.settings.steady

    def compute_pressures(self) -> np.ndarray:
        """Return each phase's pressure, or NaN where it has none."""
        return compute_pressures(self.flow, self.problem)

    def note_new_force(self) -> None:
        """Take note that the caller has changed the driving force."""
        self._set_errors(None)
        if self._recorder is not None and self.flow.progress.steps:
            self._recorder.metadata["force_has_changed"] = True
        if self._verifier is not None and not self.settings.steady:
            self._verifier.note_new_force()

    def _set_errors(self, errors: dict | None) -> None:
        self.errors = errors
        if errors is not None:
            self._last_saved = None  # The folder does not have them yet.
        if self._recorder is not None:
            self._recorder.errors = errors

    def set_limits(self, limits: Options) -> None:
        """Change when the run ends. A new limit replaces all the old ones, and None changes nothing."""
        given = convert_options(limits)
        check_combination(given | {"steady": self.settings.steady})
        if given.keys() & set(LIMITS):
            given = dict.fromkeys(LIMITS) | given
        vars(self.settings).update(given)

    def step(self, dt: float | None = None) -> Row:
        """Take one step, write whatever is then due, and return the step's row of the history."""
        if self._is_closed:
            raise InputError("this simulation is closed")

        try:
            frames_before = self.schedule.count_frames_due()
            row = self._step_atomically(convert_options({"dt": dt}))
            self._set_errors(None)
            self.grains.check()
            if self.flow.progress.steps % STEPS_BETWEEN_CHECKS == 0 or self.schedule.finished:
                self.resolution.check_interfaces()

            if self._recorder is not None:
                self._recorder.save_rows()
                if self.schedule.count_frames_due() > frames_before:
                    self._recorder.save_frame()
                if self.flow.progress.steps % self.settings.checkpoint_every == 0:
                    self._recorder.save_checkpoint("running")
            return row
        except BaseException as error:
            self._barrier.wait(error)
            raise

    def _step_atomically(self, given: dict[str, float]) -> Row:
        """Take a step such that the flow and the history both have it afterwards, or neither has."""
        start_time = perf_counter()
        rebalance(self.flow)
        restore_flow = self.flow.make_undo()
        steps_before = len(self._rows)

        try:
            if self.adapter is not None:
                self.adapter.prepare_step(self.settings.steady_tol)
            row = self._advance(given) | {"seconds": perf_counter() - start_time}
            if self.adapter is not None:
                row |= {"nodes": self.flow.state.space.outline.nodes, "epsilon": self.flow.model.epsilon}
            if row["linear_solves"] > 0:
                self._has_solved_a_system = True
            self._last_step_failed = False
            self._rows.append(tuple(row[name] for name in self._columns))
            return row
        except BaseException as error:
            restore_flow()
            del self._rows[steps_before:]
            self._last_step_failed = True
            if isinstance(error, PETSc.Error):
                raise self._translate_error(error, steps_before + 1) from error
            if isinstance(error, (SolveError, FloatingPointError)):
                raise self._translate_error(error, steps_before + 1) from None
            raise

    def _translate_error(self, error: Exception, step: int) -> BaseException:
        """Return a step's error as users should see it."""
        if isinstance(first_cause(error), KeyboardInterrupt):
            return KeyboardInterrupt()
        if isinstance(error, FloatingPointError):
            return SolveError(
                f"step {step} failed: {error}, since the forces or tensions are too far apart for rounding"
            )
        if isinstance(error, SolveError):
            return SolveError(f"step {step} failed: {error}")

        # Inner solvers read their options only in the first solve, so bad options can show as late as that.
        if is_about_options(error) and not self._has_solved_a_system:
            self._petsc_refused_options = True
            return InputError(f"PETSc refuses the options: {petsc_message(error)}")
        return SolveError(f"step {step} failed in PETSc: {petsc_message(error)}")

    def _advance(self, given: dict[str, float]) -> Row:
        """Take a steady iteration, a step of the given ``dt``, or a step under the step control."""
        if "dt" in given:
            check_combination({"steady": self.settings.steady} | given)
            prepare_step(self.flow, may_lengthen=False)
            return advance(self.flow, given["dt"])
        return take_scheduled_step(self.flow, self.schedule)

    def __iter__(self) -> Iterator[Row]:
        """Step to the end, and yield each row of the history. Raise if a steady run ends without converging."""
        progress = self.flow.progress
        has_stalled = False
        while not (self.schedule.finished or has_stalled):
            self._poll_signals()
            yield self.step()
            has_stalled = self.schedule.has_stalled(self._rows)

        settings = self.settings
        if settings.steady and not self.schedule.converged and progress.steps:
            if self.flow.model.epsilon != settings.epsilon:
                raise SolveError(
                    f"no steady state after {progress.steps} iterations: epsilon is still "
                    f"{self.flow.model.epsilon:.4g}, and the stationarity residual there is {progress.stationarity:.2g}"
                )
            verb = "has stalled at" if has_stalled else "is"
            raise SolveError(
                f"no steady state after {progress.steps} iterations: the stationarity residual {verb} "
                f"{progress.stationarity:.2g}, above -steady_tol {settings.steady_tol:g}"
            )

        draws_pictures = settings.output is not None and settings.pictures
        if self.flow.model.constraints.conserved.any() or draws_pictures:
            self.inspection.check_periodic_images()
        self.verify_if_due()

    def verify_if_due(self) -> None:
        """Estimate the errors, if ``-verify`` asks for that and the run has ended, unless they are known."""
        if self._verifier is not None and self.errors is None and self.flow.progress.steps and self._has_ended:
            self._set_errors(self._verifier.verify())

    def run(self, on_step: Callable[[Row], None] = lambda row: None) -> None:
        """Step to the end, save, and leave the folder free for other runs. ``on_step`` gets each row of the history."""
        try:
            for row in self:
                on_step(row)
        except BaseException as error:
            self._finish(error)
            raise
        self._finish(None)

    def _poll_signals(self) -> None:
        """Raise on all ranks if a signal has reached any."""
        if global_max(self.comm, self.stop_requested):
            raise Interrupted

    def _find_status(self) -> str:
        """Return the status of a run that ends now, without an error."""
        if self.schedule.converged:
            return "local minimum"
        if self.schedule.finished and not self.settings.steady:
            return "finished"
        return "stopped"

    def _save(self, recorder: Recorder, status: str) -> None:
        """Write the last frame, the checkpoint and the report, unless this step is already saved with this status."""
        if self._last_saved == (self.flow.progress.steps, status):
            return

        if status != "interrupted":  # A signal leaves little time, and the checkpoint comes first.
            recorder.save_frame()
        recorder.save_checkpoint(status)
        self._last_saved = (self.flow.progress.steps, status)

        settings = self.settings
        wants_report = settings.pictures or settings.animate or settings.stl or settings.metallography
        if wants_report and status not in ("interrupted", "failed"):
            recorder.save_report(settings.animate, settings.stl)

    def _finish(self, error: BaseException | None, skip_if_saved: bool = False) -> None:
        """Save as the ending calls for, let other runs have the folder, and export a finished run.

        ``error`` is this rank's, if it has one. With ``skip_if_saved``, a step that is saved is not saved again.
        """
        any_rank_failed = self._barrier.wait(error)
        if self._recorder is not None:
            self._finish_folder(self._recorder, error, any_rank_failed, skip_if_saved)
        if self._has_ended and not any_rank_failed:
            self.exporter.export_if_requested()

    def _finish_folder(
        self, recorder: Recorder, error: BaseException | None, any_rank_failed: bool, skip_if_saved: bool
    ) -> None:
        """Leave the folder with the last good step, and a status that says how the run ended."""
        has_stepped = len(self._rows) > self._steps_at_start
        has_error = any_rank_failed or self._last_step_failed
        step_is_saved = self._last_saved is not None and self._last_saved[0] == self.flow.progress.steps

        try:
            if self._petsc_refused_options and not has_stepped:
                recorder.discard_output()
                return
            if has_error and not (has_stepped or recorder.has_written):
                pass  # A run that failed before its first step replaces no other.
            elif any_rank_failed and not self._has_ended:
                self._save_after_error(recorder, error)
            elif not (skip_if_saved and step_is_saved):
                self._save(recorder, self._find_status())
        except BaseException as further_error:
            self._barrier.wait(further_error)
            raise
        recorder.release_folder()

    def _save_after_error(self, recorder: Recorder, error: BaseException | None) -> None:
        """Save the last good step as interrupted or failed."""
        was_interrupted = global_max(self.comm, isinstance(error, KeyboardInterrupt))
        status = "interrupted" if was_interrupted else "failed"
        if isinstance(error, Interrupted):
            self._save(recorder, status)
        else:
            with suppress(OSError, InputError):  # A failure to save must not hide the error that ended the run.
                self._save(recorder, status)

    def close(self, error: BaseException | None = None) -> None:
        """Save what is not saved yet, and free the folder and PETSc's objects. ``error`` is what ended the run."""
        if not self._is_closed:
            self._is_closed = True
            with self._cleanup:
                try:
                    if self._verifier is not None and not self._barrier.wait(error):
                        self.verify_if_due()
                finally:
                    self._verifier = None
                    self._finish(error, skip_if_saved=True)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, error_type: object, error: BaseException | None, traceback: object) -> None:
        self.close(error)
