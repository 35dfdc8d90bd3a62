"""The history has a row for each step. A new column goes at the end of ``COLUMNS``, and into ``build_step_row``."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..solver.iterate import Solution, Work
from .energy import DiffuseMeasures
from .model import Model

Row = dict[str, float]

COLUMNS = (
    "step", "time", "physical_time", "dt", "energy", "pdas_its", "ksp_its_max", "ksp_its_mean",
    "interface_fraction", "mass_error", "kkt_residual", "stationarity", "interface_measure", "phases_present",
    "unknowns", "linear_solves", "rejections", "safeguarded", "imbalance", "seconds", "temperature",
    "recrystallised_fraction",
)  # fmt: skip
ADAPTIVE_COLUMNS = (*COLUMNS, "nodes", "epsilon")

# These columns hold whole numbers.
INTEGER_COLUMNS = frozenset(
    ("step", "pdas_its", "ksp_its_max", "phases_present", "unknowns", "linear_solves", "rejections", "safeguarded")
) | {"nodes"}


def choose_columns(options: Mapping[str, object]) -> tuple[str, ...]:
    """Return the columns of a run with these options."""
    return ADAPTIVE_COLUMNS if options.get("adapt") else COLUMNS


def build_step_row(model: Model, solution: Solution, measures: DiffuseMeasures, work: Work) -> Row:
    """Return the columns that describe a step's result and its cost.

    The flow adds the times, and the runner adds the seconds.
    """
    volumes = solution.point.volumes
    return {
        "pdas_its": work.active_sets,
        "ksp_its_max": max(work.krylov_iterations, default=0),
        "ksp_its_mean": sum(work.krylov_iterations) / max(len(work.krylov_iterations), 1),
        "mass_error": model.constraints.volume_error(volumes),
        "kkt_residual": solution.certificate.residual,
        "phases_present": int(np.count_nonzero(volumes)),
        "linear_solves": work.linear_solves,
        "safeguarded": int(work.safeguarded),
        "recrystallised_fraction": model.annealing.recrystallised_fraction(volumes, model.constraints.fixed),
        **vars(measures),
    }


def columns_to_rows(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> list[tuple[float, ...]]:
    """Convert a stored history to rows in the order of ``names``. A column that its release did not have is NaN."""
    missing = np.full(len(columns["step"]), np.nan)
    ordered = [columns.get(name, missing) for name in names]
    return list(zip(*ordered))


def rows_to_columns(rows: Sequence[tuple[float, ...]], names: Sequence[str]) -> dict[str, np.ndarray]:
    """Convert rows in the order of ``names`` to an array for each column."""
    values = np.array(rows, dtype=float).reshape(-1, len(names))
    return {name: column.astype(int if name in INTEGER_COLUMNS else float) for name, column in zip(names, values.T)}
