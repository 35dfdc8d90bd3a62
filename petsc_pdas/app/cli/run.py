"""Carry out one command line, once PETSc has started."""

import logging
import signal
import sys
import traceback
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...errors import LOGGER, InputError, Interrupted, Notice, Remark, notify
from ...options import FLAG, OPTIONS, Options, convert_option, convert_options, find_closest_name
from ...parallel.collectives import global_max, on_root
from ...parallel.failure import end_all_ranks, explain_error
from ...parallel.messages import broadcast
from ...parallel.petsc_tools import all_options
from ...parallel.plug_ins import option_was_read
from ..progress import ProgressDisplay
from ..report import redraw
from ..runner import Runner
from .arguments import KNOWN_OPTIONS, Arguments, check_spelling
from .heap import map_large_arrays
from .summary import format_try, print_start, print_summary

_COMM = MPI.COMM_WORLD

# PETSc may read the options that start with these only as it ends, so it says nothing that they are unread.
_READ_LATE = ("log_", "options_", "malloc", "memory_", "citations", "objects_", "no_signal_handler")


def run(options: Arguments | InputError, early_warnings: list[str]) -> int:
    """Simulate, or redraw with ``-plot``, and return the exit status.

    ``options`` and ``early_warnings`` are what came of reading the command line. The status is 2 for bad input, 1 for a
    run that failed, and 128 plus the signal's number for one that was stopped.
    """
    map_large_arrays()
    _redirect_warnings()
    try:
        for message in early_warnings:
            notify(message)
        if isinstance(options, InputError):
            raise options

        given = _collect_own_options(options)
        if "plot" in options:
            step = int(str(options["frame"])) if "frame" in options else None
            on_root(_COMM, lambda: redraw(Path(str(options["plot"])), convert_options(given), step))
            return 0

        with_counts = convert_option("pdas_monitor", FLAG, options.get("pdas_monitor", "false") or "true")
        return _simulate(given, with_counts)
    except BaseException as error:
        return _handle_error(error)


def _print_to_stderr(message: str) -> None:
    if _COMM.rank == 0:
        print(f"petsc-pdas: {message}", file=sys.stderr, flush=True)


def _redirect_warnings() -> None:
    """Have rank 0 print notices as plain warnings, and remarks as ordinary output. The log goes there too."""
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *location: Any) -> None:
        if category is Notice:
            _print_to_stderr(f"warning: {message}")
        elif category is Remark:
            if _COMM.rank == 0:
                print(message, flush=True)
        else:
            show_as_usual(message, category, *location)

    warnings.showwarning = show  # type: ignore[assignment]  # Python passes the location by position.
    LOGGER.addHandler(logging.StreamHandler(sys.stdout))


def _collect_own_options(options: Arguments) -> Options:
    """Return this program's options from the command line, over any from PETSC_OPTIONS. A bare flag is "true"."""
    database = PETSc.Options()
    from_environment = {name: database.getString(name) or None for name in all_options() if name in OPTIONS}
    merged = from_environment | options
    return {name: "true" if value is None else value for name, value in merged.items() if name in OPTIONS}


def _handle_error(error: BaseException) -> int:
    """Print the error that is being handled, end the job if other ranks may not have met it, and return the status."""
    explanation = explain_error(error)
    if explanation is None:
        traceback.print_exc()
        status = 1
    else:
        message, status = explanation
        _print_to_stderr(f"error: {message}")

    may_be_local = explanation is None or isinstance(error, (MemoryError, KeyboardInterrupt))
    if _COMM.size > 1 and may_be_local:
        end_all_ranks(_COMM, status)
    return status


def _simulate(given: Options, with_counts: bool) -> int:
    """Set the run up, take it to its end or to a signal, and return the exit status."""
    start_time = perf_counter()
    runner = Runner(
        given,
        _COMM,
        petsc_options=None,
        always_write=True,
        before_output=lambda: check_spelling(_list_unread_options()),
        on_try=_print_try,
    )
    received_signal = 0

    def request_stop(signal_number: int, _: object) -> None:
        nonlocal received_signal
        runner.stop_requested = True
        received_signal = signal_number

    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, request_stop)

    print_start(runner)
    display = ProgressDisplay(runner, with_counts=with_counts)
    try:
        with runner:
            _step_to_end(runner, display)
    except Interrupted:
        _print_interruption(runner)
        return 128 + int(global_max(_COMM, received_signal))

    print_summary(runner, perf_counter() - start_time, with_counts)
    return 0


def _step_to_end(runner: Runner, display: ProgressDisplay) -> None:
    """Take and show the steps. Warn of unread options once the solver has had its chance to read them."""
    has_checked_options = False
    try:
        for row in runner:
            display.update(row)
            if (row["linear_solves"] or runner.flow.solver.sweeps_first) and not has_checked_options:
                has_checked_options = True
                for name in _list_unread_options():
                    advice = _advise_on_unread_option(name, has_solved_a_system=row["linear_solves"] > 0)
                    notify(f"nothing has read the option -{name}{advice}")
    finally:
        display.close()


def _print_try(row: dict) -> None:
    if _COMM.rank == 0:
        print(format_try(row), flush=True)


def _print_interruption(runner: Runner) -> None:
    folder = runner.settings.output
    outcome = f", which is saved: go on with -restart {folder}" if runner.is_saved else f"; {folder} is as it was"
    _print_to_stderr(f"stopped after step {runner.flow.progress.steps}{outcome}")


def _list_unread_options() -> list[str]:
    """Return the names of PETSc's options that rank 0 has not read so far. It is collective."""
    names = [name for name in all_options() if not name.startswith(_READ_LATE) and name not in OPTIONS]
    return broadcast(_COMM, [name for name in names if not option_was_read(name)])


def _advise_on_unread_option(name: str, has_solved_a_system: bool) -> str:
    """Return the end of the warning that nothing has read this option, which may be empty."""
    if name not in KNOWN_OPTIONS:
        match = find_closest_name(name, KNOWN_OPTIONS)
        if match:
            return f"; did you mean -{match}?"
    if name.startswith("ksp_") and not has_solved_a_system:
        return ": the vector engine solves no linear system, and -pdas_engine band does"
    return ""
