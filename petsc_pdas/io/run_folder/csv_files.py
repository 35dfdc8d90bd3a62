"""Write the CSV files of a run's phases, grains, boundaries, metallography and tries."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...post.results import tabulate_grains
from ...post.sharp_measures import SharpMeasures
from ..names import escape_formula
from .files import open_atomically
from .ownership import may_write
from .record import Record

Columns = dict[str, np.ndarray]
Batch = Iterable[Iterable]  # rows that are written together

_CLOCK_COLUMNS = ("step", "time", "physical_time")


def write_tables(run: Record, measured: list[SharpMeasures], last: SharpMeasures, folder: Path) -> None:
    """Write phases.csv, grains.csv and boundaries.csv, and tries.csv if the run made tries.

    ``measured`` has the measures of each of the run's frames, and ``last`` those of its last state.
    """
    names = [_quote(escape_formula(name)) for name in run.names]
    clocks = _format_clocks(run)

    phases_by_frame = (_phase_columns(measures, names) for measures in measured)
    _write_csv(folder / "phases.csv", _batches_by_frame(clocks, phases_by_frame))

    # The angles come with the aspect ratios, since a program that expects the usual columns must still find just them.
    orientations = None if last.aspect_ratio is None else run.boundaries.orientations
    grains_by_frame = (tabulate_grains(measures, names, run.options["dim"], orientations) for measures in measured)
    _write_csv(folder / "grains.csv", _batches_by_frame(clocks, grains_by_frame))

    boundaries = run.boundary_table(last, names)
    _write_csv(folder / "boundaries.csv", [[boundaries.keys()], _to_rows(boundaries)])

    if run.tries:
        _write_csv(folder / "tries.csv", [[run.tries[0].keys()], (attempt.values() for attempt in run.tries)])


def write_metallography(run: Record, table: Columns, folder: Path) -> None:
    """Write metallography.csv, from columns with a row for each of the run's frames."""
    rows = ([*clock, *row] for clock, row in zip(_format_clocks(run), _to_rows(table)))
    _write_csv(folder / "metallography.csv", [[[*_CLOCK_COLUMNS, *table]], rows])


def _format_clocks(run: Record) -> list[list]:
    """Return the step, the time and the physical time of each frame. A steady run has NaN for both times."""
    clocks = []
    for step, *times in run.frames:
        if run.options["steady"]:
            times = [np.nan, np.nan]
        clocks.append([step, *map(str, times)])
    return clocks


def _phase_columns(measures: SharpMeasures, names: list[str]) -> Columns:
    return {
        "phase": np.arange(len(names)),
        "name": np.array(names),
        "volume": measures.volumes,
        "grains": np.bincount(measures.phase, minlength=len(names)),
        "interface": measures.sum_by_phase(measures.measures),
        "grain_boundary": measures.sum_by_phase(measures.grain_boundaries),
        "contact": measures.sum_by_phase(measures.contacts),
    }


def _batches_by_frame(clocks: list[list], columns_by_frame: Iterable[Columns]) -> Iterator[Batch]:
    """Yield the header, and then the rows of each frame, each of which starts with the frame's clock."""
    for frame, (clock, columns) in enumerate(zip(clocks, columns_by_frame)):
        if frame == 0:
            yield [[*_CLOCK_COLUMNS, *columns]]
        yield ([*clock, *row] for row in _to_rows(columns))


def _to_rows(columns: Columns) -> Iterator[tuple]:
    return zip(*(column.tolist() for column in columns.values()))


def _quote(name: str) -> str:
    """Return the name as a cell of a CSV file, in quotes if it needs them."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow([name])
    return text.getvalue()[:-1]


def _write_csv(path: Path, batches: Iterable[Batch]) -> None:
    """Write the rows, unless the path holds a user's file.

    Only names can need quotes, and they have them. The ``csv`` module would spend half its time searching the numbers.
    """
    if not may_write(path):
        return
    with open_atomically(path) as file:
        for rows in batches:
            lines = (",".join(map(str, row)) + "\n" for row in rows)
            file.write("".join(lines).encode())
